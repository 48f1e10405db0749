"""Any optax optimiser, kept inside the constraints and judged by Newton's convergence test."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxvol.solvers.newton import NewtonState, initial_state, newton_step
from jaxvol.solvers.problem import Constraints, Problem, region_around
from jaxvol.solvers.quadratic import minimize_quadratic, nothing_active

_PROBE = 1e-4


def projected(
    optimizer: optax.GradientTransformation, problem: Problem
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimiser so that it has the state and the arguments of `projected_newton`.

    It sees the mean loss, and a gradient without the part that pushes against a constraint.
    """
    inner = optax.with_extra_args_support(optimizer)
    size = jnp.asarray(problem.size, problem.lower.dtype)

    def nearest_step(x: Array, wanted: Array) -> Array:
        region = region_around(x, problem.lower, problem.upper, problem.constraints)
        sides = nothing_active(len(x), len(region.slack))
        return minimize_quadratic(jnp.eye(len(x), dtype=x.dtype), -wanted, region, sides).direction

    def usable(x: Array, gradient: Array) -> Array:
        return -nearest_step(x, -_PROBE * gradient / size) / _PROBE

    def evaluate_nearest(x: Array) -> tuple[Array, Array]:
        x = x + nearest_step(x, jnp.zeros_like(x))
        value, gradient, _ = problem.evaluate(x, False)
        return value / size, usable(x, gradient)

    @jax.custom_jvp
    def value_fn(x: Array) -> Array:
        return evaluate_nearest(x)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate_nearest(*primals)
        return value, jnp.sum(gradient * tangents[0])

    def init(x: Array, constraints: Constraints = problem.constraints) -> NewtonState:
        return initial_state(x, constraints)._replace(inner=inner.init(x))

    def update(
        updates: Array,
        state: NewtonState,
        params: Array,
        *,
        value: Array,
        curvature: Array,
        **_: Any,
    ) -> tuple[Array, NewtonState]:
        region = region_around(params, problem.lower, problem.upper, problem.constraints)
        step, gap = newton_step(curvature, updates, region, state.sides)
        gradient = usable(params, updates)
        wanted, inner_state = inner.update(
            gradient, state.inner, params, value=value / size, grad=gradient, value_fn=value_fn
        )
        here = state._replace(
            point=params, value=value, curvature=curvature, gap=gap, sides=step.sides, inner=()
        )
        better = (value <= state.value) & jnp.all(region.slack > -1e-6)
        best = optax.tree.where(better, here, state._replace(inner=()))
        move = nearest_step(params, jnp.asarray(wanted))
        return move, best._replace(steps=state.steps + 1, inner=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
