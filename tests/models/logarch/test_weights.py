"""Weights, penalties, a traced rho, and the variance that knows the neighbours' day."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxvol as jv
from tests.models.logarch.test_behaviour import FIRST, MODEL, RULE

pytestmark = pytest.mark.usefixtures("x64")

Y = FIRST.to_numpy()
X = np.log(np.maximum(Y**2, np.nanquantile(np.where(Y == 0, np.nan, Y**2), 0.01, axis=0)))
W = jv.networks.weight_matrix(RULE, FIRST, normalize="spectral").to_numpy()
WEIGHTS = np.random.default_rng(0).uniform(0, 3, len(Y)).round()


@pytest.mark.slow
def test_the_same_day_variance_follows_its_equation():
    fit = jv.fit(MODEL, FIRST)
    params = fit.core_params()
    expected = params.phi + params.gamma[:, 0] * X[:-1] + params.rho * X[1:] @ W.T
    expected = np.exp(expected) * np.exp(X[1:] - expected).mean(axis=0)
    assert_allclose(fit.fitted("same_day_variance")[1:], expected)
    assert_allclose(fit.fitted("same_day_residuals")[1:], Y[1:] / expected**0.5)


@pytest.mark.slow
def test_weighted_estimates_match_weighted_regressions():
    def regressions(rho):
        rest = X[1:] - rho * X[1:] @ W.T
        lags = (sm.add_constant(x) for x in X[:-1].T)
        return [sm.WLS(y, x, WEIGHTS[1:]).fit() for y, x in zip(rest.T, lags, strict=True)]

    def profile(rho):
        squares = sum(fit.ssr for fit in regressions(rho))
        return 2 * np.log(squares) - np.linalg.slogdet(np.eye(4) - rho * W)[1]

    rho = minimize_scalar(profile, bounds=(-0.9, 0.9), options={"xatol": 1e-10}).x
    found = jv.solve(MODEL, Y, {"W": W, "sample_weight": WEIGHTS}, loss="likelihood").params
    assert_allclose(found.rho, rho, atol=1e-6)
    assert_allclose(found.gamma[:, 0], [fit.params[1] for fit in regressions(rho)], atol=1e-6)

    inputs, single = {"sample_weight": WEIGHTS}, jv.LogARCH()
    alone, wls = jv.solve(single, Y[:, 0], inputs).params, regressions(0)[0]
    errors = jax.jit(lambda p: jv.std_errors(single, p, Y[:, 0], inputs=inputs))(alone)
    assert_allclose([alone.phi, *alone.gamma], wls.params)
    assert_allclose([errors.phi, *errors.gamma], wls.HC0_se)


@pytest.mark.slow
def test_a_penalised_weighted_fit_is_stationary():
    model, inputs = jv.LogARCH(), {"sample_weight": WEIGHTS}
    penalty = lambda p: 500 * jnp.sum((p.gamma - 0.3) ** 2)  # noqa: E731
    best = jv.solve(model, Y[:, 0], inputs, loss="qlike", penalty=penalty).params

    def total(p):
        return WEIGHTS[1:].sum() * model.loss(p, Y[:, 0], inputs, loss="qlike") + penalty(p)

    slopes = jax.jit(jax.grad(total))(best)
    assert_allclose([*slopes.gamma, slopes.smear], 0, atol=1e-3)
    assert abs(best.gamma[0] - 0.3) > 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_rho_and_raw_weights_may_be_traced():
    direction = np.random.default_rng(1).random((4, 4)) * (1 - np.eye(4))

    def loglik(x):
        weights = jv.networks.normalize_spectral(W + x[1] * direction)
        return jv.solve(jv.NetworkLogARCH(RULE, rho=x[0]), Y, {"W": weights}).loglik

    both, x = jax.jit(jax.value_and_grad(loglik)), np.array([0.3, 0.5])
    differences = [(both(x + e)[0] - both(x - e)[0]) / 2e-6 for e in 1e-6 * np.eye(2)]
    assert_allclose(both(x)[1], differences, rtol=1e-5)
    assert np.isnan(both(np.array([1.2, 0.5]))[0])
