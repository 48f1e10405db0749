import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.test_sizes import STUDIES
from jaxvol import evaluation as ev
from jaxvol.errors import InputError, JaxvolWarning


@pytest.mark.parametrize("name", STUDIES)
def test_size_under_the_null(name):
    runs = 300
    pvalues = STUDIES[name](np.random.default_rng(1), runs)
    assert pvalues.notna().all()
    low, high = stats.binom.interval(0.999, runs, 0.1)
    assert low <= (pvalues < 0.1).sum() <= high


@pytest.mark.parametrize(("horizon", "lags"), [(1, None), (1, 0), (4, 6)])
def test_diebold_mariano_equals_statsmodels(panel, horizon, lags):
    oracle = getattr(sm.tsa, "diebold_mariano_test", None) or pytest.skip("needs statsmodels 0.15")
    y, a, b = panel(0, ragged=True), panel(1), panel(2)
    result = ev.diebold_mariano((y - a) ** 2, (y - b) ** 2, horizon=horizon, lags=lags)
    for asset in y:
        series = [table[asset][y[asset].notna()] for table in (y, a, b)]
        expected = oracle(*series, lags=lags, harvey_adj=True, horizon=horizon)
        assert_allclose(
            result.loc[asset, ["statistic", "pvalue"]], [expected.statistic, expected.pvalue]
        )


def hac_t(values, lags):
    fit = sm.OLS(values, np.ones(len(values))).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    return fit.tvalues.iloc[0] * np.sqrt(1 - 1 / len(values))


def test_daily_average_and_one_sided(panel):
    a, b = panel(0, ragged=True), panel(1, ragged=True) + 0.1
    row = ev.diebold_mariano(a, b, lags=5, by_asset=False, alternative="less").loc["average"]
    assert_allclose(row["statistic"], hac_t((a - b).mean(axis=1), 5))
    assert_allclose(row["pvalue"], stats.t.cdf(row["statistic"], 299))


def test_clark_west(panel):
    large, small = panel(0), 0.1 * panel(1)
    y = 0.5 * large + panel(2)
    result = ev.clark_west(large, small, y, lags=3)
    adjusted = (y - small) ** 2 - (y - large) ** 2 + (small - large) ** 2
    assert_allclose(result["statistic"], [hac_t(adjusted[asset], 3) for asset in y])
    assert (result["pvalue"] < 1e-4).all()


def test_degenerate_differences(panel):
    a = panel(0)
    assert (ev.diebold_mariano(a, a * (1 + 1e-15))["pvalue"] == 1).all()
    assert (ev.diebold_mariano(a, a + 1)["pvalue"] < 1e-12).all()
    a.iloc[2:, 0] = np.nan
    with pytest.warns(JaxvolWarning, match="NaN for A"):
        assert ev.diebold_mariano(a, 2 * a)["pvalue"].isna().tolist() == [True, False, False]
    with pytest.raises(InputError, match="at least horizon - 1"):
        ev.diebold_mariano(a, a, horizon=5, lags=2)


def test_compare_counts_significant_wins(panel):
    noise = panel(1) - panel(1).mean()
    losses = {"base": panel(0), "new": panel(0) + noise + [-1, -0.01, 0.5]}
    row = ev.compare(losses, "base").loc["new"]
    assert_allclose(row[["share_won", "significant_wins", "significant_losses"]], [2 / 3, 0.5, 1])
    assert_allclose(row["difference"], -0.17)
    with pytest.raises(InputError, match="benchmark must be one of 'base', 'new'"):
        ev.compare(losses, "garch")


@pytest.fixture
def losses():
    values = np.random.default_rng(3).standard_normal((400, 5))
    return pd.DataFrame(values - values.mean(axis=0) + [0, 0.05, 0.1, 0.16, 0.5], None, [*"abcde"])


@pytest.mark.parametrize(
    ("statistic", "bootstrap", "theirs"),
    [("range", "stationary", ("r", "stationary")), ("max", "block", ("max", "circular"))],
)
def test_confidence_set_equals_arch(losses, statistic, bootstrap, theirs):
    oracle = MCS(losses, 0.1, 4000, 10, *theirs, seed=0)
    oracle.compute()
    result = ev.model_confidence_set(
        losses,
        statistic=statistic,
        bootstrap=bootstrap,
        block_size=10,
        studentize=False,
        draws=20000,
    )
    expected = oracle.pvalues["Pvalue"]
    assert list(result.sort_values("eliminated").index) == list(expected.index)
    assert_allclose(result["pvalue"][expected.index], expected, atol=0.025)
    assert result["rank"].tolist() == [1, 2, 3, 4, 5]
    assert result["included"].equals(result["pvalue"] >= 0.1)


@pytest.mark.parametrize("statistic", ["range", "max"])
def test_identical_and_shifted_models(losses, statistic):
    alone = ev.model_confidence_set(losses, statistic=statistic)
    twins = ev.model_confidence_set(losses.assign(twin=losses["a"]), statistic=statistic)
    assert twins.loc["twin"].equals(twins.loc["a"])
    assert_allclose(twins["pvalue"].drop("twin"), alone["pvalue"])
    a = losses["a"]
    shifted = ev.model_confidence_set({"x": a, "y": a, "z": a + 1}, statistic=statistic)
    assert shifted["pvalue"].to_dict() == {"x": 1, "y": 1, "z": 0}


def test_confidence_set_is_seeded_and_ignores_order_and_units(losses):
    first = ev.model_confidence_set(losses)["pvalue"]
    assert first.equals(ev.model_confidence_set(1e-9 * losses.iloc[:, ::-1])["pvalue"])
    assert not first.equals(ev.model_confidence_set(losses, seed=1)["pvalue"])


def test_confidence_sets_of_a_panel(panel):
    losses = {name: panel(seed, ragged=True) for seed, name in enumerate("xyz")}
    averaged = pd.DataFrame({name: table.mean(axis=1) for name, table in losses.items()})
    pd.testing.assert_frame_equal(
        ev.model_confidence_set(losses), ev.model_confidence_set(averaged)
    )
    alone = ev.model_confidence_set({name: table["C"] for name, table in losses.items()})
    each = ev.model_confidence_set(losses, by_asset=True)
    pd.testing.assert_frame_equal(each.loc["C"], alone, check_names=False)
    with pytest.raises(InputError, match="two blocks"):
        ev.model_confidence_set(averaged[:3])
