"""Fits through the labelled interface. Shapes and models repeat those of the invariant suite."""

import jax
import multiarch
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxvol as jv
from jaxvol import network_garch
from tests.cases.covariance import NETWORK
from tests.models.covariance import plain
from tests.models.covariance.plain import GRAPH, TRUTH

RETURNS = plain.returns().iloc[:250]


@pytest.mark.slow
def test_dcc_agrees_with_multiarch_and_with_its_margins(real):
    returns = jv.log_returns(real("dow29_adjclose")).iloc[-250:, :4]
    fit, peer = jv.fit(jv.DCC(), returns), multiarch.DCC(returns).fit(se="naive")
    assert_allclose(fit.common, peer.corr_params, atol=0.005)
    assert_allclose(fit.loglik, peer.loglik, atol=0.1)
    assert_allclose(fit.std_errors(common=True), peer.std_err["corr"], rtol=0.05)

    alone = jv.fit(jv.GARCH(), returns)
    assert_allclose(fit.params, alone.params, rtol=1e-4, atol=1e-8)
    assert fit.n_params.item() == 18
    sd = np.sqrt(pd.concat([alone.variance, alone.forecast(3).variance]).to_numpy())
    correlations = plain.dcc_correlations(alone.std_residuals.to_numpy(), *fit.common, ahead=3)
    expected = correlations * sd[:, None] * sd[:, :, None]
    assert_allclose(plain.matrices(fit.forecast(3).covariance), expected[-3:], rtol=1e-4)


def network_garch_losses(values, x, weights, loss):
    omega, alpha, beta, network = values
    h, losses = np.mean(x**2, axis=0), []
    for before, square in zip(x[:-1] ** 2, x[1:] ** 2, strict=True):
        h = omega + alpha * before + beta * h + network * weights @ before
        losses.append(np.sum((square - h) ** 2 if loss else np.log(2 * np.pi * h) + square / h) / 2)
    return np.array(losses)


@pytest.mark.parametrize("loss", [None, "mse"])
@pytest.mark.slow
def test_network_garch_is_at_scipys_optimum(loss):
    fit = jv.fit(jv.NetworkGARCH(NETWORK), 100 * RETURNS, loss=loss)
    assert list(fit.common.index) == ["omega", "alpha[1]", "beta[1]", "network_alpha[1,1]"]
    data = (100 * RETURNS.to_numpy(), network_garch.weight_matrix(fit).to_numpy())
    total = lambda values: network_garch_losses(values, *data, loss).sum()  # noqa: E731
    peer = minimize(total, [0.3, 0.1, 0.7, 0.05], bounds=[(1e-6, 10)] + [(0, 1)] * 3, tol=1e-13)
    assert total(fit.common) <= peer.fun + 1e-6
    assert_allclose(fit.common, peer.x, atol=2e-3)
    assert_allclose(fit.loglik, -network_garch_losses(fit.common, *data, None).sum())
    if loss is None:
        steps = 1e-6 * np.eye(4)
        up, down = (
            [network_garch_losses(fit.common + s, *data, None) for s in x] for x in (steps, -steps)
        )
        scores = (np.array(up) - down) / 2e-6
        expected = np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))
        assert_allclose(fit.std_errors("opg", common=True), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_recovery_on_twenty_seeds_in_one_call(x64):
    model = jv.GNGARCH(GRAPH, intercept="scalar", floor=0.05)

    def estimate(key):
        solution = jv.solve(model, model.simulate(TRUTH, key, 1600))
        return [solution.params[name].reshape(()) for name in TRUTH], solution.status

    keys = jax.random.split(jax.random.key(0), 20)
    estimates, status = jax.jit(lambda keys: jax.lax.map(estimate, keys))(keys)
    assert (status == 0).all()
    spread = np.array([0.003, 0.012, 0.013, 0.005, 0.007])
    assert (np.abs(np.mean(estimates, axis=1) - np.hstack(list(TRUTH.values()))) < spread).all()
    assert (np.std(estimates, axis=1) < 1.6 * spread).all()


@pytest.mark.slow
def test_gngarch_reports_its_repairs_and_survives_identical_columns():
    returns = RETURNS.assign(S04=RETURNS.S03)
    fit = jv.fit(jv.GNGARCH(NETWORK), returns)
    assert fit.status.item() in ("converged", "boundary")
    assert fit.describe("repaired_share").item() == 1
    least = np.linalg.eigvalsh(
        [plain.correlation(x) for x in plain.matrices(fit.forecast(3).covariance)]
    )
    assert_allclose(least[:, 0], 0.1)
    level = returns.T @ returns / len(returns)
    assert_allclose(network_garch.unconditional_covariance(fit, repair=False), level)
    assert network_garch.stationarity(fit)["stationary"]
    assert network_garch.network_autocorrelation(fit, lags=3).loc[1, 1] > 0


@pytest.mark.parametrize("model", [jv.DCC(), jv.DCCGNGARCH(NETWORK)], ids=["dcc", "dcc-gngarch"])
@pytest.mark.slow
def test_identical_columns_leave_dcc_positive_definite(model):
    fit = jv.fit(model, RETURNS.assign(S04=RETURNS.S03))
    assert fit.status.item() in ("converged", "boundary")
    assert np.linalg.eigvalsh(plain.matrices(fit.forecast(3).covariance)).min() > 0


def test_an_asset_without_history_is_left_out():
    returns = RETURNS.copy()
    returns.iloc[:-5, 3] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="left out, because the series is too short: S04"):
        fit = jv.fit(jv.EWMACovariance(), returns)
    found = fit.forecast(3).covariance.loc[1]
    assert found.S04.isna().all()
    x = returns.iloc[:, :3].to_numpy()
    weights = 0.06 * 0.94 ** np.arange(250)[::-1]
    assert_allclose(found.iloc[:3, :3], (weights * x.T) @ x, rtol=1e-5)


@pytest.mark.slow
def test_simulated_forecasts_agree_with_the_formula():
    fit = jv.fit(jv.DCCGNGARCH(NETWORK), RETURNS)
    exact, simulated = fit.forecast(3), fit.forecast(3, method="simulation", paths=4000)
    assert_allclose(simulated.variance, exact.variance, rtol=0.02)
    assert_allclose(np.cov(simulated.paths[0]), exact.covariance.loc[1], rtol=0.15)


def test_a_problem_too_large_is_refused_with_its_size():
    returns = np.random.default_rng(0).normal(0, 0.01, (30, 40_000))
    with pytest.raises(jv.InputError, match=r"40000 assets .* needs about .* GB"):
        jv.fit(jv.GNGARCH(jv.networks.Threshold(0.3)), returns)


def test_dcc_draws_have_the_given_moments(x64):
    params = jv.Params(
        mu=[0.0, 1.0],
        omega=[0.1, 0.4],
        alpha=np.full((2, 1), 0.05),
        beta=np.full((2, 1), 0.85),
        dcc_alpha=0.02,
        dcc_beta=0.9,
    )
    inputs = {"target_correlation": np.array([[1, 0.5], [0.5, 1]])}
    draws = jax.jit(lambda key: jv.DCC().simulate(params, key, 20_000, inputs))(jax.random.key(0))
    assert_allclose(draws.mean(axis=0), [0, 1], atol=0.05)
    assert_allclose(np.cov(draws.T), [[1, 1], [1, 4]], rtol=0.08)
