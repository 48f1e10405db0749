import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxvol.solvers.minimize import Options, minimize
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.quadratic import Region, minimize_quadratic, nothing_active
from jaxvol.solvers.status import Status

solve_quadratic = jax.jit(minimize_quadratic)


@given(st.integers(0, 2**31))
def test_quadratic_steps_meet_the_optimality_conditions(x64, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-2, 2, 5)
    root = rng.normal(size=(7, 5)) * scale
    hessian, gradient = root.T @ root, 5 * rng.normal(size=5) * scale
    inside, normals = rng.normal(size=5) / scale, rng.normal(size=(2, 5)) * scale
    lower, upper = inside - rng.random(5) / scale, inside + rng.random(5) / scale
    region = Region(lower, upper, rng.random(2) - normals @ inside, normals)
    step = solve_quadratic(hessian, gradient, region, nothing_active(5, 2))
    d, multipliers = np.asarray(step.direction), np.asarray(step.multipliers)
    slack = region.slack + normals @ d
    force = (hessian @ d + gradient - multipliers @ normals) / scale
    assert step.solved
    assert (slack > -1e-8).all()
    assert_allclose(multipliers * slack, 0, atol=1e-7)
    assert (force[(d - lower) * scale > 1e-9] < 1e-7).all()
    assert (force[(upper - d) * scale > 1e-9] > -1e-7).all()


def problem_of(loss, lower, upper, **more):
    def evaluate(x, _):
        return Evaluation(*jax.value_and_grad(loss)(x), jnp.eye(len(x)))

    return Problem(loss, evaluate, jnp.array(lower), jnp.array(upper), 1.0, **more)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02), optax.lbfgs()])
@pytest.mark.slow
def test_every_optimiser_stops_on_a_constraint(x64, optimizer):
    problem = problem_of(
        lambda x: jnp.sum((x - jnp.array([1.0, 0.6, -1.0])) ** 2) / 2,
        [0.0, 0.0, 0.0],
        [9.0, 9.0, 9.0],
        constraints=lambda x: 1 - jnp.sum(x, keepdims=True),
    )
    best = minimize(problem, jnp.full((1, 3), 0.1), Options(optimizer=optimizer))
    assert best.status == Status.BOUNDARY
    assert_allclose(best.point, [0.7, 0.3, 0.0], atol=2e-3 if optimizer else 1e-9)


def test_a_curved_constraint_and_its_derivative(x64):
    def nearest_on_disc(target):
        problem = problem_of(
            lambda x: jnp.sum((x - target) ** 2) / 2,
            [-9.0, -9.0],
            [9.0, 9.0],
            constraints=lambda x: 1 - jnp.sum(x * x, keepdims=True),
        )
        return (minimize(problem, jnp.array([[0.1, 0.2]]), Options(differentiable=True)).point,) * 2

    target = np.array([1.2, 0.9])
    jacobian, point = jax.jit(jax.jacrev(nearest_on_disc, has_aux=True))(target)
    assert_allclose(point, target / 1.5, atol=1e-5)
    assert_allclose(jacobian, (np.eye(2) - np.outer(target, target) / 1.5**2) / 1.5, atol=1e-5)


@pytest.mark.slow
def test_a_runner_up_is_carried_until_it_overtakes(x64):
    @jax.jit
    def solve(tilt, start, warm, max_steps=100):
        problem = problem_of(lambda x: jnp.sum(5 * (x * x - 1) ** 2 + tilt * x), [-9.0], [9.0])
        return minimize(problem, start, Options(max_steps=max_steps), warm)

    first = solve(0.01, np.array([[-1.1], [1.1]]), None)
    second = solve(-0.01, np.array([[-1.1], [-1.1]]), first.basins)
    assert first.point[0] < -0.99
    assert second.point[0] > 0.99
    assert solve(0.01, np.array([[3.0], [3.0]]), None, 2).status == Status.MAX_STEPS


def test_starts_that_merge_leave_no_rival_and_a_new_minimum_is_still_found(x64):
    @jax.jit
    def solve(depth, warm):
        def loss(x):
            return jnp.sum(x**2 + x**4 / 20 - depth * jnp.exp(-4 * (x - 3) ** 2))

        starts = np.array([[-1.0], [3.2], [-5.0]])
        return minimize(problem_of(loss, [-9.0], [9.0]), starts, Options(tolerance=1e-7), warm)

    found = solve(0.0, None)
    assert np.isfinite(found.basins.found.value).tolist() == [True, False, False]
    steps = []
    for _ in range(16):
        found = solve(30.0, found.basins)
        steps.append(int(found.steps))
    assert steps[:15] == [1] * 15
    assert found.point[0] > 2.5
