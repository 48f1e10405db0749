"""Against plain loops written from the formulas, SciPy's optimiser, and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxvol as jv
from jaxvol.core.request import Request
from tests.cases import market
from tests.passes import fast_and_slow

DATA = market(3, 1000)
RETURNS, REALIZED = 100 * DATA["returns"], 1e4 * DATA["realized"]


def backcast(residuals):
    weights = 0.94 ** np.arange(75)
    return weights @ residuals[:75] ** 2 / weights.sum()


def plain_garch(y, mu, omega, alpha, beta):
    h = np.empty(len(y))
    square = previous = backcast(y - y.mean())
    for t in range(len(y)):
        previous = h[t] = omega + alpha * square + beta * previous
        square = (y[t] - mu) ** 2
    return h


RICH = jv.GJR(mean=jv.ARMA(1, 1))


@jax.jit
def rich_model(theta, y, inputs):
    params = RICH.layout(inputs).unflatten(theta)
    fast, slow = fast_and_slow(RICH, theta, y, inputs)
    return RICH.filter(params, y, inputs), slow[:2], fast[:2]


@given(st.integers(0, 2**31))
@pytest.mark.slow
def test_arma_with_regressors_and_gaps(x64, seed):
    rng = np.random.default_rng(seed)
    theta = rng.uniform(
        [-1, -0.8, -0.8, -1, 0.01, 0, 0, 0, 0], [1, 0.8, 0.8, 1, 1, 0.2, 0.2, 0.7, 1]
    )
    mu, ar, ma, slope, omega, alpha, gamma, beta, extra = theta
    y, x, v = rng.standard_t(5, 150), rng.normal(size=150), rng.random(150)
    y[rng.random(150) < 0.1] = np.nan
    path, slow, fast = rich_model(theta, y, {"x_mean": x[:, None], "x_variance": v[:, None]})

    seen = ~np.isnan(y)
    y, x, v = y[seen], x[seen], v[seen]
    design = np.column_stack([np.ones(len(y) - 1), y[:-1], x[1:]])
    b = backcast(y[1:] - design @ np.linalg.lstsq(design, y[1:])[0])
    e, h, square, negative, expected = 0.0, b, b, b / 2, [(np.nan, np.nan)]
    for t in range(1, len(y)):
        h = omega + alpha * square + gamma * negative + beta * h + extra * v[t]
        e = y[t] - (mu + ar * y[t - 1] + ma * e + slope * x[t])
        square, negative = e * e, e * e * (e < 0)
        expected.append((h, e))
    assert_allclose(np.c_[path.variance, path.residuals][seen], expected, rtol=1e-9, atol=1e-12)
    assert np.isnan(path.variance[~seen]).all()
    assert_allclose(np.append(*fast), np.append(*slow), rtol=1e-9)


def test_ewma_is_pandas_ewm():
    y = RETURNS.iloc[:, 0]
    squares = pd.Series(np.append(backcast(y.to_numpy()), y**2))
    expected = squares.ewm(alpha=0.06, adjust=False).mean()
    fit = jv.fit(jv.EWMA(), y)
    assert_allclose(fit.variance.iloc[:, 0], expected[:-1])
    assert_allclose(fit.forecast(3).variance.iloc[:, 0], expected.iloc[-1])


def log_cosh(proxy, variance):
    return jnp.logaddexp(proxy - variance, variance - proxy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "function", "realized"),
    [
        ("qlike", lambda p, h: np.log(h) + p / h, True),
        ("mse", lambda p, h: (p - h) ** 2, False),
        (log_cosh, lambda p, h: np.logaddexp(p - h, h - p), False),
    ],
)
def test_other_losses_reach_scipys_minimum(loss, function, realized):
    y, rv = RETURNS.iloc[:, 0].to_numpy(), REALIZED.iloc[:, 0].to_numpy().copy()
    rv[::50] = np.nan
    fit = jv.fit(jv.GARCH(), y, loss=loss, realized=rv if realized else None)
    found = fit.params.iloc[0].to_numpy()

    def objective(x):
        mu = found[0] if realized else x[0]
        return np.nanmean(function(rv if realized else (y - mu) ** 2, plain_garch(y, mu, *x[1:])))

    best = optimize.minimize(
        objective,
        [0, 0.1, 0.1, 0.8],
        bounds=[(-9, 9), (1e-6, 9), (0, 1), (0, 1)],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[2] - x[3]},
        tol=1e-12,
    )
    assert best.success
    assert objective(found) < best.fun + 1e-8
    if realized:
        assert_allclose(found[0], jv.fit(jv.GARCH(), y).params["mu"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.003), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers_find_the_same_fit(optimizer):
    fit = jv.fit(jv.GARCH(), RETURNS, optimizer=optimizer)
    assert_allclose(fit.loglik, jv.fit(jv.GARCH(), RETURNS).loglik, atol=1e-4)
    assert (fit.status == "converged").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (
            jv.GJR(mean=jv.ARMA(1, 1), dist="skewt"),
            [0.02, 0.6, -0.3, 0.05, 0.04, 0.1, 0.85, 7.0, 0.8],
        ),
        (jv.EGARCH(dist="ged"), [0.02, 0.01, 0.2, -0.08, 0.95, 1.4]),
    ],
    ids=repr,
)
def test_recovery_from_simulation(x64, model, truth):
    params = model.layout({}).unflatten(np.array(truth))
    keys = jax.random.split(jax.random.key(0), 24)
    draws = jax.jit(jax.vmap(lambda key: model.simulate(params, key, 4000)))(keys)
    estimates = jv.fit(model, np.asarray(draws).T).params
    assert (abs(estimates.mean() - truth) < 4 * estimates.sem()).all()


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (jv.GJR(mean=jv.ARMA(1, 1), dist="skewt"), [0.1, 0.6, 0.2, 0.1, 0.02, 0.25, 0.7, 12, 0.6]),
        (jv.EGARCH(2, 2), [0.0, 0.05, 0.3, 0.1, -0.2, 0.05, 0.6, 0.3]),
    ],
    ids=repr,
)
def test_forecast_formulas_agree_with_simulated_paths(x64, model, theta):
    @jax.jit
    def forecast(theta):
        params = model.layout({}).unflatten(theta)
        state = model.filter(params, RETURNS.to_numpy()[:, 0]).state
        request = Request((1, 2, 3, 4, 5, 6), ("paths",), "analytic", 400_000)
        return model.forecast(params, state, request, {})

    found = forecast(np.array(theta))
    paths = np.asarray(found["paths"])
    assert_allclose(paths.mean(axis=1), found["mean"], atol=0.02)
    assert_allclose(paths.var(axis=1), found["variance"], rtol=0.015)
    assert_allclose(paths.cumsum(axis=0).var(axis=1), found["cumulative_variance"], rtol=0.015)


@pytest.mark.slow
def test_derivatives_through_the_fit(x64):
    """In the data and in a loss's closure, at an interior optimum and on a constraint."""
    model, rng = jv.GARCH(), np.random.default_rng(0)
    trending = rng.normal(size=1000) * np.linspace(0.5, 5, 1000)
    direction = rng.normal(size=1000)

    def estimates(change, y):
        def loss(proxy, variance):
            return jnp.log(variance) + (1 + change[1]) * proxy / variance

        solution = jv.solve(model, y + change[0] * direction, loss=loss, tolerance=1e-14)
        theta = model.layout({}).flatten(solution.params)
        return theta, (theta, solution.status)

    evaluate = jax.jit(jax.jacrev(estimates, has_aux=True))
    for y, status in ((RETURNS.to_numpy()[:, 0], "converged"), (trending, "boundary")):
        jacobian, (_, code) = evaluate(np.zeros(2), y)
        assert jv.Status(int(code)).label == status
        for i, step in enumerate(1e-4 * np.eye(2)):
            difference = (evaluate(step, y)[1][0] - evaluate(-step, y)[1][0]) / 2e-4
            assert_allclose(jacobian[:, i], difference, rtol=1e-4)
