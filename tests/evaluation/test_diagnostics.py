import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic

from jaxvol import evaluation as ev
from jaxvol.errors import InputError, JaxvolWarning


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("asset", "ABC")
def test_residual_tests_equal_statsmodels(panel, asset):
    table = panel(0, ragged=True)
    z = table[asset].dropna().to_numpy()
    expected = diagnostic.acorr_ljungbox(z, [8], model_df=2).iloc[0]
    assert_allclose(ev.ljung_box(table, 8, fitted=2).loc[asset], expected)
    assert_allclose(ev.arch_lm(table, 4).loc[asset], tuple(diagnostic.het_arch(z, nlags=4))[:2])
    assert_allclose(ev.jarque_bera(table).loc[asset, "statistic":], stats.jarque_bera(z))
    negative = z[:-1] < 0
    x = np.column_stack([negative, negative * z[:-1], ~negative * z[:-1]])
    fit = sm.OLS(z[1:] ** 2, sm.add_constant(x)).fit()
    joint = fit.nobs * fit.rsquared
    expected = [*fit.tvalues[1:], joint, stats.chi2.sf(joint, 3)]
    assert_allclose(ev.sign_bias(table).loc[asset], expected)


def test_stylized_facts(panel):
    table = panel(0, ragged=True)
    r, facts = table["C"].dropna().to_numpy(), ev.stylized_facts(table).loc["C"]
    assert_allclose(facts["skewness"], stats.skew(r))
    assert_allclose(facts["abs_autocorrelation[5]"], sm.tsa.acf(np.abs(r))[5])
    weekly = r[:255].reshape(-1, 5).sum(axis=1)
    assert_allclose(facts["kurtosis[5]"], stats.kurtosis(weekly, fisher=False))
    assert np.isnan(ev.stylized_facts(table[:10]).loc["A", "kurtosis[22]"])


def test_a_constant_or_empty_column_is_named_and_harms_no_other(panel):
    table = panel(0).assign(B=0.1, C=np.nan)
    with pytest.warns(JaxvolWarning, match="NaN for B, C"):
        result = ev.residual_diagnostics(table)
    assert result[1:].isna().all(axis=None)
    assert_allclose(result[:1], ev.residual_diagnostics(table["A"]))


def test_likelihood_ratio_and_criteria_equal_statsmodels(panel):
    data = panel(0)
    large, small = (sm.OLS(data["A"], data[list(columns)]).fit() for columns in ("BC", "B"))
    assert_allclose(
        ev.likelihood_ratio(large.llf, small.llf, 1).iloc[0], large.compare_lr_test(small)[:2]
    )
    assert_allclose(ev.information_criteria(large.llf, 2, 300).iloc[0], [large.aic, large.bic])


def test_likelihood_ratio_by_label():
    large, small = pd.Series({"A": -8.0, "B": -21.0}), pd.Series({"B": -20.0, "A": -10.0})
    with pytest.warns(JaxvolWarning, match="fits worse than the nested one for B"):
        result = ev.likelihood_ratio(large, small, 1, boundary=True)
    assert_allclose(result["pvalue"], [stats.norm.sf(2), 1])
    with pytest.raises(InputError, match="differ in assets: A"):
        ev.likelihood_ratio(large, small[:1], 1)
