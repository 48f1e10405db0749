import arch.univariate
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxvol import evaluation as ev
from jaxvol.errors import InputError, JaxvolWarning


def skewed_t(skew, nu=6):
    f = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    m1 = 2 * integrate.quad(lambda x: x * f.pdf(x), 0, np.inf)[0]
    sd = np.sqrt((1 - m1**2) * (skew**2 + skew**-2) + 2 * m1**2 - 1)

    def density(z):
        u = z * sd + m1 * (skew - 1 / skew)
        return 2 * sd / (skew + 1 / skew) * f.pdf(u / skew ** np.sign(u))

    return density


@pytest.mark.parametrize(
    ("options", "level", "density"),
    [
        ({}, 0.01, lambda: stats.norm.pdf),
        ({"dist": "t", "nu": 6}, 0.01, lambda: skewed_t(1.0)),
        ({"dist": "skewt", "nu": 6, "skew": 0.8}, 0.025, lambda: skewed_t(0.8)),
        ({"dist": "skewt", "nu": 6, "skew": 2.5}, 0.2, lambda: skewed_t(2.5)),
        (
            {"dist": "ged", "nu": 1.3},
            0.05,
            lambda: stats.gennorm(1.3, scale=1 / stats.gennorm.std(1.3)).pdf,
        ),
    ],
)
def test_parametric_risk_against_integration(options, level, density):
    pdf = density()
    risk = ev.parametric_risk(pd.Series([4.0]), level, mean=0.1, **options)
    quantile, tail_mean = ((-value.item() - 0.1) / 2 for value in risk)
    assert_allclose(integrate.quad(pdf, -np.inf, quantile)[0], level, rtol=1e-6)
    partial = integrate.quad(lambda z: z * pdf(z), -np.inf, quantile)[0]
    assert_allclose(partial / level, tail_mean, rtol=1e-6)


def test_shapes_are_matched_by_label(panel):
    h, mean = 1 + panel(0) ** 2, panel(1)
    nu = pd.Series({"C": 4, "B": 9, "A": 20})
    risk = ev.parametric_risk(h, 0.01, mean=mean.iloc[:, ::-1], dist="t", nu=nu)
    alone = ev.parametric_risk(h["C"], 0.01, mean=mean["C"], dist="t", nu=4)
    assert_allclose(risk.expected_shortfall["C"], alone.expected_shortfall)
    for message, options in {
        "needs nu": {"dist": "t"},
        "takes no nu": {"nu": 5},
        "not above 2": {"dist": "t", "nu": 2},
        "no value for A": {"dist": "t", "nu": nu[:2]},
    }.items():
        with pytest.raises(InputError, match=message):
            ev.parametric_risk(h, 0.01, **options)


@pytest.mark.parametrize(("window", "horizon"), [(None, 1), (25, 1), (90, 3)])
def test_filtered_historical_risk_against_a_loop(panel, window, horizon):
    returns, h = panel(0, ragged=True), 1 + panel(1) ** 2
    risk = ev.filtered_historical_risk(h, returns, 0.05, mean=0.1, window=window, horizon=horizon)
    for asset in returns:
        days = returns[asset].notna()
        scale = np.sqrt(h[asset][days].to_numpy())
        z = (returns[asset][days].to_numpy() - 0.1) / scale
        expected = np.full((2, len(z)), np.nan)
        for t in range(19 + horizon, len(z)):
            past = z[: t - horizon + 1][-(window or t) :]
            tail_mean = np.sort(np.repeat(past, 20))[: len(past)].mean()
            tail = np.array([np.quantile(past, 0.05, method="weibull"), tail_mean])
            expected[:, t] = -0.1 - scale[t] * tail
        assert_allclose([table[asset][days] for table in risk], expected)


def test_filtered_historical_risk_has_the_right_coverage():
    returns = np.random.default_rng(0).standard_t(4, (1250, 100))
    at_risk, _ = ev.filtered_historical_risk(np.ones_like(returns), returns, 0.01, window=250)
    assert (returns < -at_risk)[250:].mean(axis=None) == pytest.approx(0.01, abs=0.001)


@pytest.mark.parametrize("threshold", [0.3, 1.5, 9])
def test_coverage_tests_equal_arch(panel, threshold):
    if not hasattr(arch.univariate, "kupiec_pof"):
        pytest.skip("needs arch 9")
    returns = panel(0, ragged=True)
    returns.iloc[[0, 1, -1], 0] = -3
    at_risk = threshold + 0.1 * panel(1).abs()
    ours = [
        ev.kupiec(at_risk, returns, 0.05),
        ev.christoffersen(at_risk, returns, 0.05),
        ev.christoffersen(at_risk, returns, 0.05, independence_only=True),
    ]
    for asset in returns:
        pair = returns[asset].dropna(), at_risk[asset]
        theirs = [
            arch.univariate.kupiec_pof(*pair, 0.05),
            arch.univariate.christoffersen_conditional_coverage(*pair, 0.05),
            arch.univariate.christoffersen_independence(*pair),
        ]
        for table, test in zip(ours, theirs, strict=True):
            row = table.loc[asset, ["statistic", "chi2_pvalue"]]
            assert_allclose(row, [test.stat, test.pval], atol=1e-7)


@pytest.mark.parametrize(("threshold", "noise"), [(0.5, 0.2), (1.5, 0), (9, 0.2)])
@pytest.mark.parametrize("lags", [0, 4])
def test_dynamic_quantile_against_least_squares(panel, threshold, noise, lags):
    returns, at_risk = panel(0, ragged=True), threshold + noise * panel(1).abs()
    returns.iloc[[0, 2, -2, -1], 0] = -3
    result = ev.dynamic_quantile(at_risk, returns, 0.05, lags=lags, draws=10)
    for asset in returns:
        risk = at_risk[asset][returns[asset].notna()]
        hit = (returns[asset].dropna() < -risk) - 0.05
        x = np.column_stack([risk * 0 + 1, risk, *(hit.shift(k + 1) for k in range(lags))])[lags:]
        slopes, _, rank, _ = np.linalg.lstsq(x, hit[lags:])
        expected = ((x @ slopes) ** 2).sum() / (0.05 * 0.95)
        row = result.loc[asset, ["statistic", "chi2_pvalue"]]
        assert_allclose(row, [expected, stats.chi2.sf(expected, rank)], rtol=1e-6)


def test_simulated_kupiec_pvalue_is_the_binomial_one():
    returns = np.r_[np.full(6, -2.0), np.zeros(244)]
    result = ev.kupiec(np.ones(250), returns, 0.01, draws=20000)
    exact = stats.binom.sf(5, 250, 0.01) + stats.binom.pmf(0, 250, 0.01)
    assert result["pvalue"].item() == pytest.approx(exact, abs=0.01)


def test_a_pvalue_ignores_the_other_columns(panel):
    returns, at_risk = panel(0, ragged=True), 1.5 + 0.1 * panel(1).abs()
    together = ev.risk_backtest(at_risk, returns, 0.05, expected_shortfall=1.3 * at_risk)
    alone = ev.risk_backtest(at_risk["B"], returns["B"], 0.05, expected_shortfall=1.3 * at_risk.B)
    assert_allclose(together.loc[["B"]], alone)


def test_assets_share_their_draws_and_keep_the_released_pvalues(monkeypatch):
    rng = np.random.default_rng(0)
    returns = pd.DataFrame(rng.standard_normal((300, 40)))
    at_risk = pd.DataFrame(rng.uniform(1.4, 1.9, (300, 40)))
    returns.iloc[:100, 38] = np.nan
    seeded, make = [], np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: seeded.append(seed) or make(seed))
    table = ev.risk_backtest(at_risk, returns, 0.05, expected_shortfall=1.25 * at_risk, draws=999)
    released = [[419, 458, 512, 557, 8], [204, 769, 307, 410, 274], [494, 551, 715, 324, 262]]
    assert_allclose(1000 * table.loc[[0, 38, 39], "kupiec":], released)
    assert len(seeded) <= 1 + table["exceptions"].nunique()


def test_wrong_risk_is_rejected():
    rng = np.random.default_rng(0)
    returns = rng.standard_t(4, 4000) * np.repeat(np.tile([0.5, 2], 20), 100)
    at_risk, shortfall = ev.parametric_risk(np.full(4000, returns.var()), 0.01)
    table = ev.risk_backtest(at_risk, returns, 0.01, expected_shortfall=shortfall)
    assert (table.loc[0, "kupiec":].drop("independence") < 0.01).all()
    assert table.loc[0, "rate"] == (returns < -at_risk).mean()


def test_bad_risk_input(panel):
    returns, at_risk = panel(0), 9 + 0 * panel(0)
    with pytest.raises(InputError, match="positive number"):
        ev.kupiec(returns, at_risk, 0.01)
    with pytest.raises(InputError, match=r"0\.01 for a 99%"):
        ev.kupiec(at_risk, returns, 0.99)
    with pytest.raises(InputError, match="below the value at risk"):
        ev.expected_shortfall_test(at_risk, at_risk / 2, returns)
    with pytest.warns(JaxvolWarning, match="NaN for A, B, C: it needs 5 exceptions"):
        ev.expected_shortfall_test(at_risk, 2 * at_risk, returns)


def test_one_unlabelled_series_takes_its_mean_by_row():
    risk = ev.parametric_risk(pd.Series([1.0, 1.0]), 0.05, mean=pd.Series([0.0, 1.0]))
    assert_allclose(risk.value_at_risk, stats.norm.isf(0.05) - np.array([0, 1]))
