import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxvol as jv
from jaxvol.report.assembly import write_report
from tests.cases import market

DATA = market(3, 1000)
RETURNS = DATA["returns"]
MODELS = {"garch": jv.GARCH(), "gjr-t": jv.GJR(dist="t"), "ewma": jv.EWMA()}


@pytest.fixture(scope="module")
def run():
    return jv.backtest(MODELS, RETURNS, window=250, refit_every=2, horizons=(1, 3))


@pytest.mark.parametrize(("expanding", "window"), [(False, 800), (True, 780)])
def test_a_ragged_panel_equals_fits_made_one_by_one(expanding, window):
    panel = RETURNS.assign(tiny=RETURNS["S01"][:100])
    panel.iloc[:90, 0] = panel.iloc[950:, 1] = panel.iloc[3::17, 2] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="too short for one window: tiny"):
        run = jv.backtest(jv.GARCH(), panel, window=window, refit_every=60, expanding=expanding)
    assert (run.status("garch")["tiny"] == "too_short").all()
    for asset in RETURNS:
        own, expected = panel[asset].dropna(), []
        for stop in range(window, len(own), 60):
            fit = jv.fit(jv.GARCH(), own.iloc[0 if expanding else stop - window : stop])
            expected.append(
                fit.update(own.iloc[stop : stop + 60]).variance[asset][own.index[stop] :]
            )
            found = run.params("garch").loc[(own.index[stop], asset)]
            assert_allclose(found, fit.params.loc[asset], rtol=2e-3)
        found = run.forecasts("garch")[asset].dropna()
        assert found.index.equals(own.index[window:])
        assert_allclose(found, pd.concat(expected), rtol=1e-4)


def test_scores_and_comparisons(run):
    h = run.forecasts("ewma", horizon=3)
    assert_allclose(run.scores("qlike", 3)["ewma"], (np.log(h) + RETURNS**2 / h).mean())
    ranking = run.ranking()
    assert ranking.index[0] == run.scores().mean().idxmin()
    assert ranking["in_set"].iloc[0]
    assert_allclose(
        run.compare("ewma")["difference"], (run.scores().mean() - run.scores().mean()["ewma"])[:2]
    )
    assert run.confidence_set(draws=200)["pvalue"].max() == 1
    assert_allclose(run.combine("equal"), sum(map(run.forecasts, MODELS)) / 3)


def test_the_tests_of_two_models_know_which_is_which(run):
    squares, garch, gjr = RETURNS[250:] ** 2, run.forecasts("garch"), run.forecasts("gjr-t")
    gain = np.log(gjr / garch) + squares / gjr - squares / garch
    found = run.diebold_mariano("gjr-t", "garch", alternative="less")
    assert_allclose(found["difference"], gain.mean())
    assert ((found["pvalue"] < 0.5) == (gain.mean() < 0)).all()
    overall = run.diebold_mariano("gjr-t", "garch", by_asset=False)
    assert_allclose(overall["difference"], gain.mean(axis=None))

    adjusted = (squares - garch) ** 2 - (squares - gjr) ** 2 + (garch - gjr) ** 2
    assert_allclose(run.clark_west("gjr-t", "garch")["difference"], adjusted.mean())
    overall = run.clark_west("gjr-t", "garch", by_asset=False, lags=4)
    assert_allclose(overall[["difference", "lags"]].iloc[0], [adjusted.mean(axis=None), 4])


@pytest.mark.parametrize(
    ("method", "function"),
    [
        ("diebold_mariano", jv.evaluation.diebold_mariano),
        ("clark_west", jv.evaluation.clark_west),
        ("compare", jv.evaluation.compare),
        ("confidence_set", jv.evaluation.model_confidence_set),
        ("combine", jv.evaluation.combine),
        ("risk_tests", jv.evaluation.risk_backtest),
        ("report", write_report),
    ],
)
def test_a_method_shows_the_options_of_the_function_behind_it(method, function):
    own = inspect.signature(getattr(jv.Backtest, method)).parameters
    assert not any(p.kind == p.VAR_KEYWORD for p in own.values())
    for name, p in inspect.signature(function).parameters.items():
        if p.kind == p.KEYWORD_ONLY and name != "expected_shortfall":
            assert own[name].default == p.default


def test_a_loss_function_gets_its_own_keywords(run):
    def power(proxy, variance, k, level=1.0):
        return level * np.abs(proxy - variance) ** k

    assert_allclose(run.scores(power, k=2, level=3), 3 * run.scores("mse"))
    found = run.diebold_mariano("garch", "ewma", loss=power, k=1, by_asset=False)
    assert_frame_equal(found, run.diebold_mariano("garch", "ewma", "mae", by_asset=False))
    with pytest.raises(jv.InputError, match="nor its loss takes q="):
        run.ranking(power, q=2)


def test_realized_variance_is_the_outcome():
    run = jv.backtest(jv.EWMA(), **DATA, window=250, refit_every=2, horizons=(1, 3))
    assert_allclose(
        run.scores("mse")["ewma"], ((DATA["realized"] - run.forecasts("ewma")) ** 2).mean()
    )


def test_risk(run):
    nu = run.params("gjr-t")["nu"].unstack().reindex(RETURNS.index[250:]).ffill()
    sd = np.sqrt(run.forecasts("gjr-t") * (nu - 2) / nu)
    expected = -stats.t.ppf(0.01, nu, run.forecasts("gjr-t", "mean"), sd)
    assert_allclose(run.value_at_risk("gjr-t", 0.01), expected)
    assert (run.expected_shortfall("gjr-t", 0.01) > expected).all(axis=None)
    assert run.risk_tests("gjr-t", 0.05)["rate"].between(0.025, 0.08).all()
    assert run.scores("fz0", level=0.025).notna().all(axis=None)


def test_targets_derived_from_the_window(run):
    fit = jv.fit(jv.EWMA(), RETURNS[:250])
    h, squares = run.forecasts("ewma").iloc[0], RETURNS[:250] ** 2
    quantile = np.quantile(fit.std_residuals, 0.05, axis=0, method="weibull")
    assert_allclose(
        run.value_at_risk("ewma", 0.05, method="historical").iloc[0], -quantile * h**0.5
    )
    lowest = np.sort(fit.std_residuals, axis=0)[:10].mean(axis=0)
    assert_allclose(
        run.expected_shortfall("ewma", 0.04, method="historical").iloc[0], -lowest * h**0.5
    )
    offset = np.log(squares.clip(lower=squares.quantile(0.01), axis=1) / fit.variance).mean()
    assert_allclose(run.forecasts("ewma", "log_square").iloc[0], np.log(h) + offset)
    unfloored = np.log(h) + np.log(squares / fit.variance).mean()
    assert_allclose(run.forecasts("ewma", "log_square", floor=0).iloc[0], unfloored)


def test_later_regressors_do_not_reach_a_forecast():
    x = pd.Series(np.random.default_rng(0).normal(size=270), RETURNS.index[:270])
    model = jv.EWMA(fixed={"x_mean[1]": 2.0})
    run = jv.backtest(model, RETURNS[:270], x_mean=x, window=250, horizons=(1, 3))
    assert_allclose(run.forecasts("ewma", "mean")["S01"], 2 * x[250:])
    assert_allclose(run.forecasts("ewma", "mean", 3)["S01"], 2 * x[250:-2])


def test_a_stale_stretch_spoils_only_its_own_windows(run):
    panel = RETURNS.copy()
    panel.iloc[300:600, 0] = 0.0
    with pytest.warns(jv.JaxvolWarning, match=r"constant: S01 \(26 of 375 windows\)"):
        found = jv.backtest(jv.GARCH(), panel, window=250, refit_every=2, horizons=(1, 3))
    assert found.forecasts("garch")["S01"].isna().sum() == 52
    assert_frame_equal(found.forecasts("garch").iloc[:, 1:], run.forecasts("garch").iloc[:, 1:])
    assert_allclose(found.loglik("garch").iloc[-20:], run.loglik("garch").iloc[-20:], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 1000}, "window=1000 leaves garch nothing.*1000 observations"),
        ({"window": 250.5}, "window must be a whole number"),
        ({"window": 250, "refit_every": 0}, "refit_every"),
        ({"window": 250, "horizons": (0,)}, "horizon"),
        ({"window": 250, "memberships": RETURNS * 0}, "none of the models uses memberships"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jv.InputError, match=message):
        jv.backtest(MODELS, RETURNS, **arguments)


def test_asking_for_what_a_run_lacks(run):
    for call, message in [
        (lambda: run.forecasts("har"), "must be one of 'garch'"),
        (lambda: run.forecasts("garch", horizon=2), r"horizons \(1, 3\)"),
        (lambda: run.forecasts("garch", "log_realized"), "does not forecast"),
        (lambda: run.scores("qlike", level=0.1), "level"),
        (lambda: run.summary(colour="red"), "takes colour="),
        (lambda: run.confidence_set("mse", floor=0.1), "no option floor"),
        (lambda: run.compare("ewma", method="historical"), "no option method"),
        (lambda: run.forecasts("garch", "mean", floor=0.2), "for the target 'log_square'"),
        (lambda: run.outcomes(floor=0.2), "for the target 'log_square'"),
        (lambda: run.combine(floor=0), "for the target 'log_square'"),
        (lambda: run.forecasts("garch", "log_square", floor=""), "must be a probability"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            call()


def test_a_ranking_is_made_once_and_still_warns(monkeypatch):
    returns = jv.log_returns(jv.data.simulated_prices(3, 301))
    returns.iloc[:200, 2] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="too short"):
        run = jv.backtest({"fast": jv.EWMA(0.9), "slow": jv.EWMA()}, returns, window=250)
    with pytest.warns(jv.JaxvolWarning) as first:
        table = run.ranking()
    expected = table.copy()
    table.iloc[0, 0] = 0
    monkeypatch.setattr(jv.evaluation, "model_confidence_set", None)
    with pytest.warns(jv.JaxvolWarning) as second:
        assert run.ranking().equals(expected)
    assert [str(x.message) for x in first] == [str(x.message) for x in second]
