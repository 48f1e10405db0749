import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.penalized import Method, largest_strength, solve_path

LAGS, SERIES = 8, 2
METHODS = {"homotopy": Method(False, LAGS * SERIES), "hierarchical": Method(True)}
SHARES = np.array([1, 1 - 1e-6, 0.5, 0.1, 0.02])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(method, native, gram, moment):
    strengths = largest_strength(moment, method.hierarchical) * SHARES
    return solve_path(method, native, gram, moment, strengths), strengths


def solve(method, x, y, native=True):
    with jax.enable_x64(True):
        return jax.device_get(_solve(method, native, x.T @ x, (y @ x).reshape(LAGS, SERIES)))


def problem(seed, rows, twins=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, LAGS * SERIES)) + rng.normal(size=(rows, 1))
    if twins:
        x[:, 1], x[:, 4] = x[:, 0], 0
    return x, x[:, 2] - 0.5 * x[:, 5] + rng.normal(size=rows)


problems = st.builds(problem, st.integers(0, 10_000), st.integers(5, 60), st.booleans())


@given(problems)
def test_the_lasso_meets_its_optimality_conditions(data):
    x, y = data
    path, strengths = solve(METHODS["homotopy"], x, y)
    for b, strength in zip(path.coefficients.reshape(len(SHARES), -1), strengths, strict=True):
        correlations = (y - x @ b) @ x / strength
        assert np.abs(correlations).max() < 1 + 1e-6
        assert_allclose(correlations[b != 0], np.sign(b[b != 0]), atol=1e-6)


@given(problems)
def test_the_hierarchy_holds(data):
    kept = solve(METHODS["hierarchical"], *data)[0].coefficients != 0
    informative = data[0].any(axis=0).reshape(LAGS, SERIES)
    later = np.logical_or.accumulate(kept[:, ::-1], axis=1)[:, ::-1]
    assert (kept == later)[:, informative].all()


@pytest.mark.parametrize("name", METHODS)
@given(data=problems)
def test_all_zeros_at_the_largest_strength_and_not_just_below(name, data):
    path = solve(METHODS[name], *data)[0]
    assert path.converged.all()
    assert not path.coefficients[0].any()
    assert path.coefficients[1].any()


def test_proximal_gradient_repairs_a_homotopy_that_ran_out_of_slots():
    x, y = problem(1, 40)
    expected, found = (solve(Method(False, capacity), x, y)[0] for capacity in (LAGS * SERIES, 2))
    assert np.count_nonzero(expected.coefficients[-1]) > 2
    assert_allclose(found.coefficients, expected.coefficients, atol=1e-6)


def test_cold_starts_side_by_side_agree_with_warm_ones_or_say_so():
    x, y = problem(2, 40)
    warm = solve(METHODS["hierarchical"], x, y)[0]
    cold = solve(Method(True, max_steps=90), x, y, native=False)[0]
    assert cold.converged[:3].all()
    assert not cold.converged[-1]
    assert_allclose(cold.coefficients[cold.converged], warm.coefficients[cold.converged], atol=1e-6)


def test_least_squares_with_twin_and_empty_regressors(x64):
    x, y = problem(3, 40, twins=True)
    found = jax.jit(least_squares)(x.T @ x, y @ x)
    assert_allclose(found, np.linalg.lstsq(x, y)[0], atol=1e-4)
    assert found[4] == 0


def test_constant_arguments_do_not_abort_the_compiler():
    """In single precision, on a Gram matrix that XLA knows while it compiles."""
    x = np.random.default_rng(0).normal(size=(100, 72)).astype(np.float32)
    gram, moment, strengths = x.T @ x, x[:, 0] @ x, np.float32([30, 20, 10])

    def solve(moment):
        return solve_path(
            Method(False, 72), True, jnp.asarray(gram), moment, jnp.asarray(strengths)
        )

    found = np.reshape(jax.jit(solve)(moment.reshape(8, 9)).coefficients, (3, 72))
    assert_allclose(found, np.outer(1 - strengths / gram[0, 0], np.eye(72)[0]), atol=1e-4)


def test_a_hierarchical_penalty_on_many_series(x64):
    moment = np.zeros((36, 150))
    moment[0, 7] = 2.5
    assert_allclose(jax.jit(lambda x: largest_strength(x, True))(moment), 2.5)
