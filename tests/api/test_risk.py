"""A book's risk, held against plain loops."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.evaluation import gaps, paths, scenarios
from jaxvol.evaluation.risk_tests import traffic_light
from tests.cases import market

DATA = market(4, 600)
RETURNS = DATA["returns"]
BOOK = pd.Series({"S01": 1e6, "S02": 5e5, "S04": -7e5})
HELD = list(BOOK.index)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), RETURNS)


def tail(losses, level, es_level):
    """The value at risk at rank (n + 1) level, and the mean of the worst n es_level losses."""
    worst, count = np.sort(losses)[::-1], len(losses)
    at_risk = np.interp((count + 1) * level, np.arange(1, count + 1), worst)
    whole, mass = int(count * es_level), count * es_level
    return at_risk, (worst[:whole].sum() + (mass - whole) * worst[whole]) / mass


def plain_path(fit, shocks):
    """GARCH(1, 1) after the fit's last row, on (days, assets) shocks."""
    mu, omega, alpha, beta = fit.params.to_numpy().T
    variance = omega + alpha * fit.residuals.iloc[-1] ** 2 + beta * fit.variance.iloc[-1]
    variance, returns = variance.to_numpy(), []
    for z in shocks:
        returns.append(mu + np.sqrt(variance) * z)
        variance = omega + (alpha * z**2 + beta) * variance
    return np.array(returns)


def plain_sum(fit, pool, shocks):
    """The return over all the days: centred, and with no feedback from beyond 5."""
    bounded, drift = shocks.clip(-5, 5), pool.clip(-5, 5).mean(axis=0)
    excess = (shocks - bounded) * fit.forecast().volatility.to_numpy()
    return (plain_path(fit, bounded - drift) + excess).sum(axis=0)


def test_one_day_equals_a_plain_loop(fit):
    risk = jv.risk(fit, BOOK.to_dict(), horizons=1, filter="assets")
    values = BOOK.reindex(RETURNS.columns, fill_value=0).to_numpy()
    by_asset = pd.DataFrame(
        [-values * (np.exp(plain_path(fit, [z])[0]) - 1) for z in fit.std_residuals.to_numpy()],
        RETURNS.index,
        RETURNS.columns,
    )
    losses = by_asset.sum(axis=1)
    assert_allclose(risk.summary().iloc[0], [*tail(losses, 0.01, 0.025), 600], rtol=1e-9)
    assert_allclose(risk.contributions[1], by_asset.loc[losses.nlargest(15).index, HELD].mean())
    assert list(risk.scenarios["date"][:3]) == list(losses.nlargest(3).index)
    assert risk.as_of == RETURNS.index[-1] and not risk.notes


def test_ten_days_follow_the_drawn_dates(fit):
    risk = jv.risk(fit, BOOK, paths=500, seed=4, filter="assets")
    assert_allclose(risk.contributions.sum(), risk.expected_shortfall)
    assert_allclose(risk.summary().iloc[1, :2], tail(risk.scenarios.loc[10, "loss"], 0.01, 0.025))
    for row in risk.worst(3).loc[10].itertuples():
        shocks = fit.std_residuals.loc[row.dates.split()]
        returns = plain_sum(fit, fit.std_residuals.to_numpy(), shocks.to_numpy())
        assert row.loss == pytest.approx(-np.expm1(returns)[[0, 1, 3]] @ BOOK)
        assert row.date in shocks.index
    again, other = (
        jv.risk(fit, BOOK[::-1], paths=500, seed=x, filter="assets").value_at_risk for x in (4, 5)
    )
    assert again.equals(risk.value_at_risk) and other[1] == again[1] and other[10] != again[10]
    assert json.loads(json.dumps(risk.to_dict()))["value_at_risk"]["10"] == again[10]


@pytest.mark.slow
def test_own_shocks(fit):
    later = fit.update(RETURNS[-3:].set_axis(pd.bdate_range(RETURNS.index[-1], periods=4)[1:]))
    shocks = fit.std_residuals.iloc[100:105]
    found = later.simulate(shocks=shocks.iloc[:, ::-1])
    assert_allclose(found, plain_path(later, shocks.to_numpy()))
    assert found.index.equals(shocks.index)
    both = later.simulate(5, shocks=np.stack([shocks, -shocks], axis=-1))
    assert_allclose(both[..., 1], plain_path(later, -shocks.to_numpy()))
    for bad, message in [(shocks[["S01"]], "differ in S02"), (shocks * np.nan, "is missing")]:
        with pytest.raises(jv.InputError, match=message):
            fit.simulate(shocks=bad)


@pytest.mark.slow
def test_under_normal_returns_the_methods_agree(tmp_path):
    covariance = 1e-4 * (0.5 + 0.5 * np.eye(3))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 8000)
    fit, values = jv.fit(jv.EWMACovariance(0.9995), draws), np.array([2e3, 1e3, -1e3])
    found = {x: jv.risk(fit, values, method=x, paths=6000) for x in ("normal", "t")}
    found["historical"] = jv.risk(fit, values, paths=6000, filter="assets")
    spread = np.sqrt(values @ fit.forecast().covariance.to_numpy() @ values * np.array([1, 10]))
    assert_allclose(found["normal"].value_at_risk[1], 2.3263 * spread[0], rtol=0.015)
    for risk in found.values():
        assert_allclose(risk.summary().iloc[:, :2], found["normal"].summary().iloc[:, :2], 0.07)
    assert "degrees of freedom" in found["t"].report(tmp_path / "t.html").read_text()
    assert json.dumps(found["normal"].to_dict(), allow_nan=False)
    heavy = jv.risk(fit, values, 1, method="t", nu=4).value_at_risk[1]
    assert heavy == pytest.approx(stats.t.ppf(0.99, 4) * 0.5**0.5 * spread[0], rel=0.02)

    forecast = fit.forecast(10, paths=6000)
    assert_allclose(forecast.cumulative_covariance.loc[10], 10 * forecast.covariance.loc[1])
    for method, rtol in (("parametric", 1e-4), ("t", 0.01), ("historical", 0.07)):
        at_risk = forecast.value_at_risk(cumulative=True, weights=values, method=method)
        assert_allclose(at_risk[[1, 10]], 2.3263 * spread, rtol=rtol)


def test_a_filled_listing_keeps_its_spread_and_its_ties():
    rng = np.random.default_rng(0)
    z = 0.7 * rng.standard_normal((4000, 1)) + 0.51**0.5 * rng.standard_normal((4000, 12))
    z[:, 11] = 0.95 * z[:, 10] + 0.31 * rng.standard_normal(4000)
    gappy = z.copy()
    gappy[:3000, 10:] = gappy[::9, 0] = np.nan
    filled, mirrored = gappy.copy(), gappy[:, ::-1].copy()
    gaps.fill([filled], [0, 10, 11], {}, 0)
    gaps.fill([mirrored], [11, 1, 0], {}, 0)
    assert_allclose(filled[~np.isnan(gappy)], z[~np.isnan(gappy)])
    assert_allclose(np.cov(filled[:3000].T), np.cov(z.T), atol=0.1)
    assert_allclose(mirrored[:, ::-1], filled, atol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
def test_what_the_model_cannot_speak_for_is_named_and_adds_risk(sign):
    returns = RETURNS.copy()
    returns.iloc[:-10, 1] = returns.iloc[:300, 2] = np.nan
    returns.iloc[-30:, 3] = 0.0
    fit, rest = jv.fit(jv.GARCH(), returns), {"S01": 1e6, "S03": 1e6}
    without = jv.risk(fit, rest, paths=500)
    with pytest.warns(jv.JaxvolWarning, match=r"(?s)history, S02.*stale.*S04.*S03 \(300 of 600\)"):
        risk = jv.risk(fit, rest | {"S02": sign * 1e6, "S04": sign * 1e6}, paths=500)
    assert list(risk.stand_ins) == ["S02", "S04"]
    assert (risk.value_at_risk > 1.5 * without.value_at_risk).all()
    assert (risk.contributions > 0).all(axis=None)
    assert (jv.risk(fit, {"S02": sign}, paths=500).value_at_risk > 0.02).all()


@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
def test_bad_books(fit):
    for options, message in [
        ({"positions": {"S01": 1, "XYZ": 1}}, "not in the data: XYZ"),
        ({"positions": {"S01": np.nan}}, "none for S01"),
        ({"positions": {"S01": 0}}, "holds nothing"),
        ({"method": "normal"}, "needs method='historical'"),
        ({"level": 0.99}, "0.01 for a 99%"),
        ({"horizons": (0,)}, "a horizon"),
        ({"nu": 5}, "nu is for"),
        ({"fit": jv.fit(jv.GARCH(), 100 * RETURNS)}, "look like per cent"),
        ({"fit": jv.fit(jv.GARCH(), RETURNS.mul(np.arange(600) < 590, axis=0))}, "a move in the"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            jv.risk(**{"fit": fit, "positions": BOOK, **options})
    twice = jv.risk(fit, pd.concat([BOOK, BOOK[:1]]), 1)
    assert twice.positions["S01"] == 2e6 and "added up: S01" in twice.notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
@pytest.mark.parametrize(
    ("model", "inputs", "refusal"),
    [
        (jv.DCC(), (), None),
        (jv.LogARCH(), (), None),
        (jv.HAR(), ("realized",), "realized variance, which cannot be simulated"),
    ],
    ids=["dcc", "logarch", "har"],
)
def test_other_families(fit, model, inputs, refusal):
    other = jv.fit(model, RETURNS, **{name: DATA[name] for name in inputs})
    horizons = (1,) if refusal else (1, 10)
    found, usual = (jv.risk(x, BOOK, horizons, paths=500).value_at_risk for x in (other, fit))
    assert_allclose(found, usual, rtol=1e-5 if isinstance(model, jv.DCC) else 0.5)
    if refusal:
        with pytest.raises(jv.InputError, match=refusal):
            jv.risk(other, BOOK)


@given(st.integers(50, 3000), st.floats(0.005, 0.2), st.integers(0, 99))
def test_tails_are_those_of_the_sorted_losses(count, level, seed):
    losses = np.random.default_rng(seed).standard_t(3, count).round(2)
    found = scenarios.tail(losses, level, level)
    assert scenarios.tail_shares(losses, level) @ losses == pytest.approx(found[1])
    assert_allclose(found, tail(losses, level, level))


def test_the_traffic_light_has_basels_zones():
    counts = [0, 4, 5, 9, 10]
    returns = pd.DataFrame(np.where(np.arange(300)[::-1, None] < counts, -2.0, 0.0))
    returns[:50] = -2.0
    light = traffic_light(returns * 0 + 1, returns)
    assert list(light["exceptions"]) == counts
    assert list(light["zone"]) == ["green", "green", "yellow", "yellow", "red"]


# Backtests.

WEIGHTS = {"S01": 0.8, "S02": 0.5, "S04": -0.3}


@pytest.fixture(scope="module")
def run():
    return jv.backtest(jv.GARCH(), RETURNS[:400], window=250, refit_every=50)


@pytest.mark.slow
def test_a_backtest_repeats_the_nightly_job(run):
    options = {"method": "historical", "weights": WEIGHTS}
    daily = run.value_at_risk("garch", **options)
    tens = run.value_at_risk("garch", 0.05, 10, cumulative=True, **options)
    assert daily.index.equals(RETURNS.index[250:400]) and tens.index.equals(daily.index[9:])
    fit = jv.fit(jv.GARCH(), RETURNS[50:300])
    later, w = fit.update(RETURNS[300:317]), pd.Series(WEIGHTS).reindex(RETURNS.columns).fillna(0)
    pool = fit.std_residuals.to_numpy()
    losses = [-plain_path(later, [z])[0] @ w for z in pool]
    assert daily.iloc[67] == pytest.approx(tail(losses, 0.01, 0.01)[0], rel=1e-3)
    draws = paths.drawn_dates(250, 1000, 10, 0)
    losses = [-plain_sum(later, pool, pool[rows]) @ w for rows in draws]
    assert tens[RETURNS.index[326]] == pytest.approx(tail(losses, 0.05, 0.05)[0], rel=1e-3)

    alone = run.value_at_risk("garch", method="historical", weights={"S03": 1})
    assert_allclose(alone, run.value_at_risk("garch", method="historical")["S03"])
    periods = run.portfolio_risk("garch", WEIGHTS, 0.05, 10)
    assert_allclose(periods["value_at_risk"], tens[::10])
    assert_allclose(periods["return"], (RETURNS[250:400] @ w).to_numpy().reshape(-1, 10).sum(1))
    with warnings.catch_warnings(action="ignore"):
        assert run.risk_tests("garch", horizon=10, **options)["observations"].item() == 15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
@pytest.mark.parametrize("model", [jv.GARCH(), jv.EWMACovariance()], ids=["own", "joint"])
def test_ragged_portfolios_never_look_ahead_or_go_missing(model):
    returns = RETURNS[:400].copy()
    returns.iloc[:270, 1] = returns.iloc[::17, 0] = np.nan
    changed = returns.copy()
    changed[330:] *= 3
    runs = [jv.backtest({"m": model}, x, window=250, refit_every=50) for x in (returns, changed)]
    for method in ["historical", *["normal", "t"] * model.joint]:
        for days in (1, 10):
            options = {"method": method, "weights": WEIGHTS, "cumulative": True}
            with pytest.warns(jv.JaxvolWarning, match="without a forecast, .*S02"):
                first, second = (x.value_at_risk("m", 0.01, days, **options) for x in runs)
            assert (first > 0).all()
            moved = first.index[~np.isclose(first, second, rtol=1e-9)]
            assert moved[0] == returns.index[330 + days]
    if model.joint:
        one, ten = (
            runs[0].portfolio_risk("m", [0, 0, 1, 1], 0.01, x, method="normal") for x in (1, 10)
        )
        assert_allclose(ten["value_at_risk"], 10**0.5 * one["value_at_risk"][::10])
