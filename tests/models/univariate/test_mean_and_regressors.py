"""The variance in the mean, and regressors that lower the variance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from benchmarks.garch_peers import arch_specification
from tests.arch_data import shipped_returns

Y = shipped_returns()["sp500"].to_numpy()[:1000].copy()


@pytest.mark.parametrize(
    ("model", "arguments", "theta"),
    [
        (jv.GARCH(in_mean="variance"), {"in_mean": "var"}, [0.01, 0.1, 0.05, 0.1, 0.85]),
        (
            jv.GJR(in_mean="volatility", dist="hansen"),
            {"in_mean": "vol", "o": 1, "dist": "skewt"},
            [0.01, -0.1, 0.05, 0.02, 0.1, 0.85, 8, -0.2],
        ),
        (
            jv.FIGARCH(in_mean="log"),
            {"in_mean": "log", "vol": "FIGARCH"},
            [0.01, 0.1, 0.05, 0.1, 0.45, 0.5],
        ),
    ],
)
@pytest.mark.slow
def test_the_likelihood_equals_that_of_arch(x64, model, arguments, theta):
    loss = jax.jit(model.loss)(model.layout({}).unflatten(np.array(theta)), Y)
    assert_allclose(-len(Y) * loss, arch_specification(Y, **arguments).fix(theta).loglikelihood)


@pytest.mark.slow
def test_recovery_of_a_premium_and_of_a_regressor_that_lowers_the_variance(recovered):
    z, x = np.random.default_rng(0).normal(size=(2, 20_000))
    h, shock, y = 1.0, 0.0, []
    for t in range(len(z)):
        h = 0.2 * np.exp(-0.8 * x[t]) + 0.1 * shock**2 + 0.7 * h
        shock = np.sqrt(h) * z[t]
        y.append(0.02 + 0.3 * np.sqrt(h) + shock)
    truth = jv.Params(mu=0.02, kappa=0.3, omega=0.2, alpha=0.1, beta=0.7, x_variance=-0.8)
    model = jv.GARCH(in_mean="volatility", regressors="multiplicative")
    errors = recovered(model, truth, np.array(y), x_variance=x)[1]
    assert errors["x_variance[1]"] < 0.06 and errors["kappa"] < 0.06
