"""Gaps, networks, losses, stability and bad input."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxvol as jv
from jaxvol.models.logarch.design import Terms
from jaxvol.models.logarch.dynamics import LogSquareRecursion
from tests.cases import market

RULE = jv.networks.Nearest(k=2)
MODEL = jv.NetworkLogARCH(RULE)
RETURNS = market(4, 262)["returns"]
FIRST = RETURNS.iloc[:250]
W = jv.networks.weight_matrix(RULE, FIRST, normalize="spectral").to_numpy()


def test_a_missing_day_is_filled_from_the_panels_recent_level():
    returns = FIRST.copy()
    returns.iloc[[30, 249], 1] = np.nan
    returns.iloc[:20, 2] = np.nan
    fit = jv.fit(MODEL, returns)
    weights = jv.networks.weight_matrix(RULE, returns, normalize="spectral").to_numpy()
    x = np.log((returns**2).clip(lower=(returns**2).quantile(0.01), axis=1))
    tally = (x - x.mean()).agg(["sum", "count"], axis=1).rolling(22, min_periods=1).sum().shift()
    drift = (tally["sum"] / tally["count"]).fillna(0).to_numpy()
    filled = np.where(x.isna(), x.mean().to_numpy() + drift[:, None], x)
    phi, gamma, smear = fit.params.to_numpy().T
    system = np.eye(4) - fit.common["rho"] * weights
    m = linalg.solve(system, (phi + gamma * filled).T).T
    assert_allclose(fit.forecast().log_square.iloc[0], m[-1])
    assert_allclose(smear, np.log(np.exp(x[1:] - m[:-1]).mean()))
    u = (filled[1:] @ system.T - phi - gamma * filled[:-1]) * x[1:].notna().to_numpy()
    assert_allclose([u.sum(axis=0), (u * filled[:-1]).sum(axis=0)], 0, atol=1e-7)
    assert_allclose(fit.fitted("log_square")[1:], np.where(x[1:].isna(), np.nan, m[:-1]))
    assert fit.variance.isna().equals(returns.isna())

    longer = pd.concat([returns, RETURNS[250:]])
    run = jv.backtest({"m": MODEL}, longer, window=250, refit_every=2, horizons=(1, 3))
    assert_allclose(run.forecasts("m", "log_square").iloc[0], m[-1])


@pytest.mark.slow
def test_markets_with_their_own_holidays_give_a_stable_fit(real):
    returns = jv.log_returns(real("world_indices_close"))
    fit = jv.fit(jv.NetworkLogARCH(jv.networks.Threshold(1), memory=(1, 5, 22, 66)), returns)
    assert 0.95 < fit.persistence.iloc[0] < 1


@pytest.mark.parametrize(
    "values", [0.0, np.nan, [0.01, -0.01] * 125, [np.nan] * 245 + [0.01, 0.02] * 2 + [0.03]]
)
def test_an_unusable_asset_is_left_out_and_named(values):
    returns = FIRST.copy()
    returns.iloc[:, 3] = values
    with pytest.warns(jv.JaxvolWarning) as notices:
        fit = jv.fit(MODEL, returns)
    assert any(f"constant or too short: {FIRST.columns[3]}" in str(x.message) for x in notices)
    assert fit.params.notna().all(axis=1).tolist() == [True, True, True, False]
    assert fit.forecast().variance.notna().iloc[0].tolist() == [True, True, True, False]


@pytest.mark.slow
def test_without_links_it_is_least_squares():
    with pytest.warns(jv.JaxvolWarning, match="no links"):
        fit = jv.fit(jv.NetworkLogARCH(jv.networks.Threshold(0), lags=2), FIRST)
    alone = jv.fit(jv.LogARCH(lags=2), FIRST).params
    assert fit.common["rho"] == 0
    assert_allclose(fit.params, alone[fit.params.columns])


@pytest.mark.slow
def test_rebuilding_uses_the_window_of_the_next_refit():
    returns = RETURNS.copy()
    returns.iloc[251:254, 0] *= 40
    model = jv.NetworkLogARCH(RULE, rebuild_every=3)
    held, rebuilt = (
        jv.backtest({"m": m}, returns, window=250, refit_every=2, horizons=(1, 3)).common("m")[
            "rho"
        ]
        for m in (MODEL, model)
    )
    assert_allclose(rebuilt.iloc[:2], held.iloc[:2])
    assert abs(rebuilt.iloc[2] - held.iloc[2]) > 1e-4
    assert_allclose(rebuilt.iloc[2], jv.fit(MODEL, returns[4:254]).common["rho"])


@pytest.mark.slow
def test_the_loss_and_the_estimates_have_derivatives_in_the_weights(x64):
    fit, y = jv.fit(MODEL, FIRST), FIRST.to_numpy()
    params, direction = fit.core_params(), np.random.default_rng(0).random((4, 4)) * (1 - np.eye(4))

    @jax.jit
    @jax.jacfwd
    def slopes(step):
        return figures(step)

    @jax.jit
    def figures(step):
        inputs = {"W": W + step * direction}
        losses = [MODEL.loss(params, y, inputs, loss=loss) for loss in (None, "qlike")]
        return jax.numpy.array([*losses, jv.solve(MODEL, y, inputs).params.rho])

    variance = fit.variance[1:]
    qlike = (np.log(variance) + FIRST[1:] ** 2 / variance).mean(axis=None)
    assert_allclose(figures(0.0), [-fit.loglik.iloc[0] / (4 * 249), qlike, fit.common["rho"]])
    assert_allclose(slopes(0.0), (figures(1e-5) - figures(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "loss", "optimizer"),
    [(MODEL, "qlike", None), (jv.LogARCH(), "mse", optax.adam(0.02))],
)
def test_a_fit_on_a_loss_is_at_its_minimum(model, loss, optimizer, x64):
    data = market(4, 250)
    fit = jv.fit(model, **data, loss=loss, optimizer=optimizer)
    assert fit.status.isin(["converged", "boundary"]).all()
    columns = slice(None) if model.joint else 0
    y, realized = (data[name].to_numpy()[:, columns] for name in ("returns", "realized"))
    weights = jv.networks.weight_matrix(RULE, data["returns"], normalize="spectral").to_numpy()
    inputs = {"realized": realized, **({"W": weights} if model.joint else {})}
    evaluate = jax.jit(lambda params: model.loss(params, y, inputs, loss=loss))
    best = fit.core_params(None if model.joint else fit.assets[0])
    for name in ("gamma", "smear"):
        for step in (-0.003, 0.003):
            assert evaluate(best) < evaluate(best.replace(**{name: best[name] + step}))


def test_the_spectral_radius_with_complex_roots(x64):
    def radius(gamma):
        recursion = LogSquareRecursion.of(Terms(2, None), {"rho": 0.5, "gamma": gamma}, W)
        return recursion.spectral_radius(), recursion.is_unstable()

    for scale in (0, 0.2, 0.6, 2):
        gamma = scale * (np.random.default_rng(1).normal(size=(4, 2)) - [0, 1])
        companion = np.eye(8, k=-4)
        companion[:4] = linalg.solve(np.eye(4) - 0.5 * W, np.hstack([*map(np.diag, gamma.T)]))
        found, unstable = jax.jit(radius)(gamma)
        assert_allclose(found, np.abs(linalg.eigvals(companion)).max(), atol=1e-7)
        assert unstable == (found >= 1)


def test_an_unstable_fit_is_named():
    returns = FIRST.assign(RUNAWAY=np.exp(-0.1 * 1.02 ** np.arange(250)) * (-1) ** np.arange(250))
    with pytest.warns(jv.JaxvolWarning, match="unstable.*RUNAWAY"):
        jv.fit(jv.LogARCH(floor=0), returns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.LogARCH(lags=0), "lags"),
        (lambda: jv.LogARCH(floor=1), "floor"),
        (lambda: jv.LogARCH(memory=(5, 1)), "rising"),
        (lambda: jv.LogARCH(2, memory=(1, 5)), "only one"),
        (lambda: jv.NetworkLogARCH(RULE, "gmm"), "estimator"),
        (lambda: jv.NetworkLogARCH(RULE, "tsls", memory=(1, 5)), "'qml' only"),
        (lambda: jv.NetworkLogARCH(RULE, rho=1), "between"),
        (lambda: jv.fit(jv.NetworkLogARCH(RULE, "tsls"), FIRST, loss="mse"), "takes no loss"),
        (lambda: jv.fit(MODEL, FIRST, optimizer=optax.adam(0.1)), "takes no optimizer"),
        (lambda: jv.solve(MODEL, FIRST.to_numpy()), "inputs="),
        (lambda: jv.solve(MODEL, FIRST.to_numpy(), {"W": np.eye(3)}), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
