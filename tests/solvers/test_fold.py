import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvol.solvers.fold import fold, reduces_in_order
from jaxvol.solvers.scalarize import can_scalarize


def by_scan(step, carry, rows):
    return jax.lax.scan(lambda carry, row: (step(carry, row), None), carry, rows)[0]


def recursion(weights):
    """Neither associative nor commutative, with vectors, an integer and a branch."""

    def step(carry, row):
        lags, count = carry
        new = jnp.tanh(jnp.sum(weights * lags)) + jnp.where(row["on"], jnp.sum(row["x"]), 0.0)
        return jnp.concatenate([new[None], lags[:-1]]), count + row["on"].astype(count.dtype)

    return step


def problem(length):
    rng = np.random.default_rng(length)
    rows = {"x": rng.normal(size=(length, 2)), "on": rng.random(length) < 0.7}
    return (np.array([1.0, 2.0, 3.0]), np.int32(5)), rows


def test_this_xla_gives_the_fast_path(x64):
    assert reduces_in_order()
    carry, rows = problem(50)
    text = jax.jit(lambda w: fold(recursion(w), carry, rows)).lower(np.ones(3)).as_text()
    assert "stablehlo.while" not in text


@pytest.mark.parametrize("length", [1, 8, 33, 40_000])
def test_fold_equals_scan(x64, length):
    carry, rows = problem(length)
    weights = np.array([0.5, -0.3, 0.1])
    found = jax.jit(lambda w: fold(recursion(w), carry, rows))(weights)
    expected = by_scan(recursion(weights), carry, rows)
    assert_allclose(found[0], expected[0], rtol=1e-12)
    assert found[1] == expected[1]


def test_fold_under_vmap(x64):
    carry, rows = problem(40)
    weights = np.random.default_rng(0).uniform(-0.3, 0.3, (4, 3))
    found = jax.vmap(lambda w: fold(recursion(w), carry, rows)[0])(weights)
    assert_allclose(found, jax.vmap(lambda w: by_scan(recursion(w), carry, rows)[0])(weights))


def test_an_operation_without_a_scalar_form_falls_back(x64):
    def step(carry, x):
        return jnp.sort(carry * 0.9 - x)[::-1]

    carry, rows = np.arange(3.0), np.random.default_rng(1).normal(size=(20, 3))
    assert not can_scalarize(jax.make_jaxpr(step)(carry, rows[0]).jaxpr)
    assert_allclose(fold(step, carry, rows), by_scan(step, carry, rows))


def test_what_never_changes_leaves_the_loop(x64):
    rows = np.random.default_rng(2).normal(size=30)

    def step_at(nu):
        return lambda carry, x: (carry[0] * 0.9 + x / jax.lax.digamma(nu), jnp.log(nu))

    program = jax.jit(lambda nu: fold(step_at(nu), (0.0, 0.0), rows))
    assert_allclose(program(7.0), by_scan(step_at(7.0), (0.0, 0.0), rows), rtol=1e-13)
    reducer = program.lower(7.0).as_text().split("reducer(")[1].split("stablehlo.return")[0]
    assert "multiply" in reducer
    assert not any(name in reducer for name in ("digamma", "divide", "log"))
