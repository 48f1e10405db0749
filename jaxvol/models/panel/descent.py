"""The search of the panel models, whose problems have one start and no constraints."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxvol.solvers.implicit import attach_derivatives, without_derivatives
from jaxvol.solvers.minimize import Options, default_max_steps, default_tolerance, minimize
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.search import choose
from jaxvol.solvers.status import Status, first_status

# The finest tolerance for each observation: about the rounding of the loss.
_RESOLUTION = 1e-12


class _State(NamedTuple):
    point: Array
    best: Evaluation
    direction: Array
    fraction: Array
    gap: Array
    """The gain that a whole step promises."""
    steps: Array


def descend(
    problem: Problem, start: Array, options: Options, skip: Array, finest: float = 0.0
) -> tuple[Array, Array, Array]:
    """The minimum, the status and the steps. With `skip` nothing runs.

    No tolerance is below `finest`.

    For twenty weights the constrained steps of `minimize` take far longer to compile than a fit
    takes to run. So only a user's optimiser goes through it, and the default is plain BFGS.
    """
    tolerance, max_steps = options.tolerance, options.max_steps
    if tolerance is None:
        tolerance = default_tolerance(options.optimizer, start.dtype)
    rounding = max(_RESOLUTION, float(jnp.finfo(start.dtype).eps) / 16)
    tolerance = jnp.maximum(tolerance, jnp.maximum(rounding * problem.size, finest))
    limit = default_max_steps(options.optimizer) if max_steps is None else max_steps
    if options.optimizer is not None:
        options = dataclasses.replace(options, tolerance=tolerance, max_steps=limit)
        best = minimize(problem, start[None], options, skip=skip)
        return best.point, best.status, best.steps

    def goes_on(state: _State) -> Array:
        hopeless = (state.steps > 0) & ~jnp.isfinite(state.best.value)
        return ~(skip | hopeless | (state.gap <= tolerance)) & (state.steps < limit)

    def run() -> _State:
        zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
        unknown = Evaluation(jnp.inf * one, zeros, jnp.eye(len(start), dtype=start.dtype))
        first = _State(start, unknown, zeros, one, unknown.value, jnp.int32(0))
        return lax.while_loop(goes_on, lambda state: _step(problem, state), first)

    last = without_derivatives(run) if options.differentiable else run()
    converged = last.gap <= tolerance
    point = jnp.where(converged, last.point + last.direction, last.point)
    if options.differentiable:
        point = attach_derivatives(problem, point, jnp.zeros(len(point), jnp.int32))
    status = first_status(
        (~jnp.isfinite(last.best.value), Status.FAILED),
        (converged, Status.CONVERGED),
        otherwise=Status.MAX_STEPS,
    )
    return point, status, last.steps


def _step(problem: Problem, state: _State) -> _State:
    """One evaluation. Only the first one's curvature is used, and BFGS corrects it from there."""
    best, move = state.best, state.fraction * state.direction
    found = problem.evaluate(state.point + move, True)
    slope, rise = best.gradient @ move, found.value - best.value
    noise = 16 * jnp.finfo(move.dtype).eps * jnp.abs(found.value)
    accepted = jnp.isfinite(found.value + jnp.sum(found.gradient)) & (rise <= 1e-4 * slope + noise)

    change, expected = found.gradient - best.gradient, best.curvature @ move
    gained = jnp.outer(change, change) / (change @ move)
    corrected = best.curvature + gained - jnp.outer(expected, expected) / (expected @ move)
    corrected = jnp.where(change @ move > 1e-3 * (expected @ move), corrected, best.curvature)
    found = found._replace(curvature=jnp.where(state.steps == 0, found.curvature, corrected))
    point, best = choose(accepted, (state.point + move, found), (state.point, best))

    direction = -cho_solve((jnp.linalg.cholesky(best.curvature), True), best.gradient)
    # After a failed step, go to the vertex of the parabola through it.
    retreat = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
    fraction = jnp.minimum(state.fraction * jnp.where(accepted, 3, retreat), 1)
    gap = jnp.where(jnp.isfinite(best.value), -(best.gradient @ direction) / 2, jnp.inf)
    return _State(point, best, direction, fraction, gap, state.steps + 1)
