"""Shapes repeat those of the invariant suite, so that its compiled kernels serve again."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.request import Request
from jaxvol.models.panel.features import Design
from jaxvol.models.panel.prior import prior_weights
from jaxvol.models.panel.tails import histogram, tail_of
from tests.cases import market
from tests.models.panel import plain

DATA = market(4, 262)
RETURNS = DATA["returns"].iloc[:250]
MODEL = jv.PanelVol()
NAMES = Design(2, False).names
PRIOR = jv.Params(weights=np.asarray(prior_weights(Design(2, False), 1, 4), float))
HORIZONS = (1, 3)

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")


@jax.jit
def variances(params, y):
    return MODEL.filter(params, y).variance


def ragged():
    y = RETURNS.copy()
    y.iloc[:60, 0] = y.iloc[[90, 91, 150], 1] = y.iloc[120:130, 2] = np.nan
    return y


@functools.cache
def plain_design(horizon, version=2):
    return plain.design(ragged().to_numpy(), horizon, version)


@pytest.mark.parametrize("version", [1, 2])
def test_the_filter_equals_a_plain_loop(x64, version):
    """The default model also takes the weights of version 1, and knows them by their number."""
    design = Design(version, False)
    weights = np.random.default_rng(0).normal(prior_weights(design, 1, 4), 0.05)
    (features, levels), y = plain_design(1, version), ragged().to_numpy()
    expected = np.where(np.isnan(y), np.nan, levels * np.exp(features @ weights))
    assert np.nanmax(features[..., design.names.index("echo")]) > 0
    # The first few forecasts rest on so little that they may meet the bounds.
    expected[:12] = expected[60:72, 0] = np.nan
    found = np.where(np.isnan(expected), np.nan, variances(jv.Params(weights=weights), y))
    assert_allclose(found, expected, rtol=1e-9)


def test_a_sum_of_days_interpolates_the_weights_between_fitted_horizons(x64):
    first, fourth = (np.asarray(prior_weights(Design(2, False), h, 4)) for h in (1, 4))
    params = jv.Params(**{"weights": first, "weights@4": fourth})
    request = Request((1, 4), ("variance", "cumulative_variance"))
    state = jax.jit(lambda y: MODEL.filter(params, y).state)(ragged().to_numpy()[:-1])
    found = jax.jit(lambda state: MODEL.forecast(params, state, request, {}))(state)
    daily = []
    for day in (1, 2, 3, 4):
        features, levels = plain_design(day)
        weights = first + np.log(day) / np.log(4) * (fourth - first)
        daily.append(levels[-1] * np.exp(features[-1] @ weights))
    assert_allclose(found["variance"], np.array(daily)[[0, 3]], rtol=1e-9)
    assert_allclose(found["cumulative_variance"], np.cumsum(daily, axis=0)[[0, 3]], rtol=1e-9)


def test_weekends_of_another_asset_leave_the_quarter_alone(x64):
    y = np.random.default_rng(0).standard_normal((250, 4))
    y[np.arange(250) % 7 > 4, 1:] = np.nan
    own_days = np.flatnonzero(~np.isnan(y[:, 1]))
    y[own_days[40], 1] = 12
    echo = jv.Params(weights=1.0 * (np.array(NAMES) == "echo"))
    ratio = (variances(echo, y) / variances(jv.Params(weights=np.zeros(22)), y))[own_days, 1]
    assert np.nanargmax(ratio) == 40 + 63


def test_a_bad_price_hardly_moves_the_other_assets():
    clean = RETURNS / RETURNS.std()
    bad = clean.copy()
    bad.iloc[[150, 151], 0] = 460, -460
    ratio = (jv.fit(MODEL, bad).variance / jv.fit(MODEL, clean).variance).iloc[:, 1:]
    assert np.abs(np.log(ratio.iloc[20:150])).max(axis=None) < 0.1
    assert np.abs(np.log(ratio.iloc[170:])).mean(axis=None) < 0.1


@pytest.mark.parametrize(("step", "said"), [("W", "7 days"), ("30min", "30 minutes")])
def test_rows_that_are_not_days_draw_a_notice(step, said):
    with pytest.warns(jv.JaxvolWarning, match=f"about {said} apart"):
        jv.fit(MODEL, RETURNS.set_axis(pd.date_range("2015-01-05", periods=250, freq=step)))


@given(st.integers(0, 1000), st.sampled_from(["crash", "bad price", "halt", "stale", "alone"]))
def test_no_forecast_is_wild(seed, trouble):
    draws = np.random.default_rng(seed)
    y, day = draws.standard_t(4, (250, 4)), draws.integers(30, 200)
    if trouble == "crash":
        y[day : day + 3] = -30
    elif trouble == "bad price":
        y[day : day + 2, 0] = 1e4, -1e4
    elif trouble == "halt":
        y[day : day + 45, 0] = 0
    elif trouble == "stale":
        y[day:, 0] *= draws.random(250 - day) < 0.2
    else:
        y[:, 1:] = np.nan
    with jax.enable_x64(True):
        ordinary = variances(PRIOR, y)[25:, 0]
        absurd = variances(jv.Params(weights=draws.normal(0, 50, 22)), y)[25:, 0]
    assert np.all((ordinary > 0.02) & (ordinary < 5e4))
    assert np.all((absurd > 1e-4) & (absurd < 1e7))


def test_the_tail_is_that_of_the_residuals(x64):
    z = np.random.default_rng(0).standard_t(4, 100_000)
    shares = np.asarray(histogram(z, z == z))[None]
    for level in (0.001, 0.01, 0.4):
        quantile = np.quantile(z, level)
        assert_allclose(np.ravel(tail_of(shares, level)), [quantile, z[z < quantile].mean()], 0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.PanelVol("range"), "proxy must be one of"),
        (lambda: jv.PanelCovariance(shrinkage=-1), "shrinkage"),
        (lambda: jv.fit(jv.PanelVol("realized"), RETURNS), "needs realized="),
        (lambda: MODEL.filter(jv.Params(weights=[1.0]), RETURNS.to_numpy()), "22 weights"),
        (lambda: jv.PanelVol(version=3), "version must be one of"),
        (lambda: MODEL.accepts("mae"), "loss must be"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(jv.InputError, match=message):
        build()


@pytest.mark.slow
def test_each_horizon_is_a_weighted_gamma_regression():
    y, weight = ragged(), np.linspace(0.5, 2, 250)
    fit = jv.fit(jv.PanelVol(shrinkage=0), y, horizons=HORIZONS, sample_weight=weight)
    for horizon, suffix in zip(HORIZONS, ("", "@3"), strict=True):
        features, levels = plain_design(horizon)
        squares = (y.shift(1 - horizon) ** 2).to_numpy()
        date, asset = np.nonzero(np.isfinite(squares * levels))
        x = features[date, asset]
        peer = sm.GLM(
            (squares / levels)[date, asset],
            x,
            sm.families.Gamma(sm.families.links.Log()),
            var_weights=weight[date + horizon - 1],
        )
        ours = fit.common[[name + suffix for name in NAMES]].to_numpy()
        best = peer.fit(ours, method="newton").params
        assert np.abs(x @ (ours - best)).max() < 0.01


@pytest.mark.slow
def test_weights_and_their_errors_are_recovered_from_a_simulation(x64):
    weights = PRIOR.weights * 0.6 - 0.08 * (np.array(NAMES) == "intercept")
    truth, model = jv.Params(weights=weights, left_out=np.zeros(30)), jv.PanelVol(shrinkage=0)
    fit = jv.fit(model, np.asarray(model.simulate(truth, jax.random.key(0), 2000)))
    # Nothing is missing, and the youth of a simulation has passed before its first row.
    errors = fit.std_errors(common=True).drop(["gap", "youth"])
    misses = ((fit.common - weights) / errors).dropna()
    assert len(misses) == 20 and errors["size_4"] < 0.2
    assert misses.abs().max() < 4 and misses.std() > 0.4
    breached = (fit.std_residuals < fit.model.tail(fit._solution.params, 0.01)[0][0]).stack()
    assert_allclose(breached.mean(), 0.01, atol=0.001)


@pytest.mark.slow
def test_a_listing_after_the_fit_and_a_panel_of_one():
    y = DATA["returns"].copy()
    y.iloc[:252, 0] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="no forecast, because the series is too short"):
        fit = jv.fit(MODEL, y[:250], horizons=HORIZONS)
    new = fit.update(y[250:]).variance.iloc[252:, 0]
    assert new[:5].isna().all()
    assert (new[5:] / y.iloc[:, 0].pow(2).mean()).between(0.1, 10).all()

    y.iloc[:, 2:] = np.nan
    alone = jv.fit(MODEL, y[:250], horizons=HORIZONS)
    assert alone.status.item() == "converged"
    assert 0.8 < alone.std_residuals.iloc[:, 1].std() < 1.2
    with pytest.raises(jv.InputError, match="horizons="):
        alone.forecast(5)


@pytest.mark.slow
def test_the_proxy_says_what_is_forecast():
    realized = 9 * DATA["realized"].iloc[:250]
    for proxy, outcome in (("auto", realized), ("returns", RETURNS**2)):
        assert jv.fit(jv.PanelVol(proxy), RETURNS, realized=realized).common["realized_8"] > 0
        # Only a free intercept matches the mean.
        fit = jv.fit(jv.PanelVol(proxy, shrinkage=0), RETURNS, realized=realized)
        assert_allclose((outcome / fit.variance).stack().mean(), 1, atol=0.01)


@pytest.mark.slow
def test_it_beats_gjr_on_the_dow_stocks(real):
    returns = jv.log_returns(real("dow29_adjclose")).iloc[-2000:]
    models = {"panel": MODEL, "gjr-t": jv.GJR(dist="t")}
    run = jv.backtest(models, returns, window=1000, refit_every=250, horizons=(1, 20))
    for horizon, target in ((1, "variance"), (20, "variance"), (20, "cumulative_variance")):
        scores = run.scores("qlike", horizon, target=target)
        assert (scores["panel"] < scores["gjr-t"]).mean() > 0.85
