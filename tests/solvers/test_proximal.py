import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

import jaxvol as jv
from jaxvol.solvers.proximal import prox_hierarchical, prox_lasso, prox_ordered, proximal_step

pytestmark = pytest.mark.usefixtures("x64")

LASSO, HIERARCHICAL, ORDERED = map(jax.jit, (prox_lasso, prox_hierarchical, prox_ordered))


@given(arrays(float, (7, 2), elements=st.floats(-5, 5)), st.floats(0, 3))
def test_operators_match_plain_loops(x, strength):
    grouped = x.copy()
    for lag in reversed(range(len(x))):
        norm = np.maximum(np.linalg.norm(grouped[lag:], axis=0), 1e-100)
        grouped[lag:] *= np.maximum(1 - strength / norm, 0)
    falling = np.stack([isotonic_regression(c - strength, increasing=False) for c in x.T], axis=1)
    soft = np.sign(x) * np.maximum(np.abs(x) - strength, 0)
    with jax.enable_x64(True):
        assert_allclose(LASSO(x, 2 * strength, 0.5), soft, atol=1e-12)
        assert_allclose(HIERARCHICAL(x, 2 * strength, 0.5), grouped, atol=1e-12)
        assert_allclose(ORDERED(x, 2 * strength, 0.5), np.maximum(falling, 0), atol=1e-12)


def test_pytrees_precision_and_derivatives_at_zero():
    tree = {"a": np.float32([3, 0, 0]), "b": np.float32(-2)}
    found = HIERARCHICAL(tree, 1.0)
    assert found["a"].dtype == np.float32
    assert_allclose(found["a"], [2, 0, 0])
    assert_allclose(found["b"], -1)
    slope = jax.jit(jax.grad(lambda x: prox_hierarchical(x, 1.0).sum()))(np.array([3.0, 0, 0]))
    assert_allclose(slope, [1, 0, 0])


def test_a_negative_strength_is_refused():
    with pytest.raises(jv.InputError, match="strength must be zero or positive"):
        prox_lasso(np.ones(3), -1.0)


def test_optax_solves_the_ordered_lasso():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 5))
    y = x @ [1, 0.5, -0.4, 0, 0] + rng.normal(size=60)
    rate = optax.constant_schedule(0.004)
    optimizer = optax.chain(optax.sgd(rate), proximal_step(prox_ordered, 15.0, rate))

    def step(_, carry):
        halves, state = carry
        grads = jax.grad(lambda h: jnp.sum((y - x @ (h["plus"] - h["minus"])) ** 2) / 2)(halves)
        updates, state = optimizer.update(grads, state, halves)
        return optax.apply_updates(halves, updates), state

    start = {"plus": np.zeros(5), "minus": np.zeros(5)}
    halves = jax.lax.fori_loop(0, 3000, step, (start, optimizer.init(start)))[0]

    plus, minus = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True)
    objective = cp.sum_squares(y - x @ (plus - minus)) / 2 + 15 * cp.sum(plus + minus)
    cp.Problem(cp.Minimize(objective), [cp.diff(plus) <= 0, cp.diff(minus) <= 0]).solve("CLARABEL")
    found = np.subtract(halves["plus"], halves["minus"])
    assert_allclose(found, plus.value - minus.value, atol=1e-6)
    assert found[0] > 0 == found[-1]
