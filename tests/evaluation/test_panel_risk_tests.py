import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.test_sizes import panel_verdicts
from jaxvol import evaluation as ev
from jaxvol.evaluation.panel_risk_tests import panel_pvalues

LEVEL = 0.05
VAR, ES = stats.norm.isf(LEVEL), stats.norm.pdf(stats.norm.isf(LEVEL)) / LEVEL


def pvalues(returns, scale=1.0):
    returns = pd.DataFrame(returns)
    ones = 0 * returns + scale
    return panel_pvalues(VAR * ones, ES * ones, returns, LEVEL)


@pytest.mark.parametrize("options", [{"correlation": 0.9}, {"ragged": True}], ids=str)
def test_a_true_value_at_risk_is_rarely_faulted_when_assets_crash_together(options):
    runs = 100
    found = panel_verdicts(np.random.default_rng(0), runs, days=500, assets=20, **options)
    faults = (found.drop(columns="any") < 0.05).sum()
    assert faults.sum() > 0 and faults.max() <= stats.binom.ppf(0.999, runs, 0.05)


def test_copies_of_an_asset_add_no_evidence():
    one = 1.07 * np.random.default_rng(3).standard_normal((1000, 1))
    assert pvalues(np.tile(one, 40)) == pytest.approx(pvalues(np.tile(one, 2)))
    alone = ev.expected_shortfall_test(0 * one + VAR, 0 * one + ES, one, draws=999)
    assert pvalues(np.tile(one, 40)).expected_shortfall == alone["pvalue"].item()


def test_each_fault_is_found_by_its_own_test():
    returns = np.random.default_rng(0).standard_normal((1000, 20))
    assert min(pvalues(returns)) > 0.05
    assert pvalues(returns, 0.9).overall_rate < 0.01 > pvalues(returns, 1.1).overall_rate

    uneven = pvalues(returns, np.tile(stats.norm.isf([0.02, 0.08]), 10) / VAR)
    assert uneven.rate < 0.01 and uneven.overall_rate > 0.05

    runs = pvalues(np.repeat(returns[:500], 2, axis=0))
    assert runs.independence < 0.01 and runs.overall_rate > 0.05

    deep = pvalues(np.where(returns < -VAR, 1.2 * returns, returns))
    assert deep.expected_shortfall < 0.01 and deep.rate > 0.05
