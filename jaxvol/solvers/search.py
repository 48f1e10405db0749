"""The driver loop: descend from warm and fresh starts, and keep the best few distinct minima."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxvol.solvers.newton import NewtonState, quadratic_form
from jaxvol.solvers.problem import Problem
from jaxvol.solvers.status import Status, first_status

BASINS = 3

# All in log-likelihood units.
_SAME_MINIMUM = 0.02
_INSIDE_BASIN = 0.5
_HOPELESS = 20.0
_SURPRISE = 0.1

_RUGGED_INTERVAL = 4


class Basins(NamedTuple):
    """Distinct local minima, best first. Carried to the next window, they are its warm starts.

    The runners-up matter: as a window rolls on, one of them may overtake the leader.
    """

    point: Float[Array, "basins n"]
    curvature: Float[Array, "basins n n"]
    value: Float[Array, " basins"]
    """Infinite for an empty place."""
    sides: Int[Array, "basins n+m"]
    status: Int[Array, " basins"]
    age: Int[Array, " basins"]
    """How many searches ago the fresh starts last ran."""


def no_basins(problem: Problem) -> Basins:
    n, dtype = len(problem.lower), problem.lower.dtype
    m = jax.eval_shape(problem.constraints, problem.lower).size
    return Basins(
        jnp.zeros((BASINS, n), dtype),
        jnp.zeros((BASINS, n, n), dtype),
        jnp.full(BASINS, jnp.inf, dtype),
        jnp.zeros((BASINS, n + m), jnp.int32),
        jnp.full(BASINS, int(Status.FAILED), jnp.int32),
        jnp.zeros(BASINS, jnp.int32),
    )


def _nearby(found: Basins, x: Array, radius: ArrayLike) -> Bool[Array, " basins"]:
    distance = quadratic_form(found.curvature, x[None] - found.point) / 2
    return (distance < radius) & jnp.isfinite(found.value)


def _descend(
    problem: Problem,
    optimizer: optax.GradientTransformationExtraArgs,
    state: NewtonState,
    found: Basins,
    radius: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> tuple[NewtonState, Array]:
    """Iterate from a start, giving up within `radius` of a better minimum. Also the first loss."""

    def iterate(carry: tuple[Array, NewtonState, Array, Array]) -> tuple:
        x, state, first_value, _ = carry
        if problem.free_curvature:
            value, gradient, curvature = problem.evaluate(x, True)
        else:
            value, gradient, curvature = lax.cond(
                state.wants_curvature,
                lambda: problem.evaluate(x, True),
                lambda: problem.evaluate(x, False),
            )
        first_value = jnp.where(state.steps == 0, value, first_value)
        updates, state = optimizer.update(
            gradient,
            state,
            x,
            value=value,
            curvature=curvature,
            lower=problem.lower,
            upper=problem.upper,
            constraints=problem.constraints,
        )
        x = jnp.clip(x + updates, problem.lower, problem.upper)
        # A descent that trails the leader needs only enough accuracy to be sure that it does.
        behind = jnp.clip(state.value - found.value[0], 0, 1)
        done = (
            (state.gap <= tolerance + 1e-3 * behind)
            | jnp.any(_nearby(found, x, radius) & (state.value >= found.value))
            | (state.steps >= max_steps)
            | (state.fraction < 1e-12)
            | ~jnp.isfinite(state.value + jnp.sum(x))
        )
        return x, state, first_value, done

    start = (state.point, state, state.value, jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[3], iterate, start)[1:3]


def _ascending(values: Array) -> Array:
    """A stable `argsort` of a few numbers, by counting, since native code cannot sort."""
    places = np.arange(len(values), dtype=np.int32)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    tied = (values[None] == values[:, None]) & (places[None] < places[:, None])
    rank = jnp.sum((values[None] < values[:, None]) | tied, axis=1, dtype=np.int32)
    return jnp.sum(
        jnp.where(rank[None] == places[:, None], places[None], 0), axis=1, dtype=np.int32
    )


def _record(
    lower: Array, upper: Array, found: Basins, end: NewtonState, tolerance: ArrayLike
) -> Basins:
    n = len(end.point)
    converged = end.gap <= tolerance
    held = (end.sides[:n] != 0) & (lower < upper)
    status = first_status(
        (~jnp.isfinite(end.value), Status.FAILED),
        (~converged, Status.MAX_STEPS),
        (jnp.any(held) | jnp.any(end.sides[n:] == 0), Status.BOUNDARY),
        otherwise=Status.CONVERGED,
    )
    # The last step is too small to need checking, and gains a few digits for nothing.
    point = jnp.where(converged, end.point + end.direction, end.point)
    point = jnp.clip(point, lower, upper)
    # A descent that did not converge displaces one that did only if it is clearly lower.
    value = jnp.where(converged, end.value, end.value + 1e-6)
    new = Basins(point, end.curvature, value, end.sides, status, found.age[0])

    same = _nearby(found, point, _SAME_MINIMUM)
    repeated = jnp.any(same & (found.value <= value + tolerance))
    kept = found._replace(value=jnp.where(same & ~repeated, jnp.inf, found.value))
    new = new._replace(value=jnp.where(repeated, jnp.inf, value))
    pooled = jax.tree.map(lambda old, one: jnp.concatenate([old, one[None]]), kept, new)
    order = _ascending(pooled.value)[:BASINS]
    return jax.tree.map(lambda x: x.at[order].get(mode="promise_in_bounds"), pooled)


def search(
    problem: Problem,
    optimizer: optax.GradientTransformationExtraArgs,
    starts: Float[Array, "starts n"],
    warm: Basins,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    *,
    explore: ArrayLike = False,
    skip: ArrayLike = False,
) -> tuple[Basins, Int[Array, ""]]:
    """Minimise from every warm start, and from the fresh ones when that may not be enough.

    Fresh starts run when `explore` asks (it may pick some of them), when there is no warm start,
    now and then while minima compete, and when the best warm start fails or gains a lot, a sign
    that the data have reshaped the loss. Also returns the number of evaluations. With `skip`
    nothing runs.
    """
    alive = warm.value < warm.value[0] + _HOPELESS
    nudges = starts[:0] if problem.nudges is None else problem.nudges
    first_nudge = BASINS + len(starts)
    is_fresh = np.repeat([False, True, False], [BASINS, len(starts), len(nudges)])
    # Where there are two minima already, a third is the more likely to appear.
    everywhere = ~alive[0] | (alive[1] & (warm.age[0] + 1 >= _RUGGED_INTERVAL))
    waiting = jnp.concatenate([alive, jnp.broadcast_to(explore | everywhere, len(starts))])
    waiting = jnp.concatenate([waiting, jnp.broadcast_to(~alive[0], len(nudges))])
    points = jnp.concatenate([warm.point, starts, nudges])

    def run_next(carry: tuple[Array, Basins, Array]) -> tuple[Array, Basins, Array]:
        waiting, found, evaluations = carry
        i = lax.argmax(waiting, 0, np.int32)
        x = points[i] + jnp.where(i < first_nudge, 0, found.point[0])
        state = optimizer.init(jnp.clip(x, problem.lower, problem.upper), problem.constraints)  # type: ignore[call-arg]
        if state.inner == ():
            basin = jnp.minimum(i, BASINS - 1)
            state = state._replace(
                curvature=warm.curvature[basin],
                sides=jnp.where(i < BASINS, warm.sides[basin], state.sides),
                wants_curvature=i >= BASINS,
            )
        radius = jnp.where(i < first_nudge, _INSIDE_BASIN, 0).astype(x.dtype)
        end, first_value = _descend(problem, optimizer, state, found, radius, tolerance, max_steps)
        surprised = (i == 0) & ~((first_value - end.value < _SURPRISE) & (end.gap <= tolerance))
        waiting = (waiting | (is_fresh & surprised)) & (np.arange(len(points), dtype=np.int32) != i)
        found = _record(problem.lower, problem.upper, found, end, tolerance)
        found = found._replace(age=jnp.where(i == BASINS, 0, found.age))
        return waiting, found, evaluations + end.steps

    start = (
        waiting & ~jnp.asarray(skip),
        no_basins(problem)._replace(age=warm.age + 1),
        jnp.int32(0),
    )
    return lax.while_loop(lambda carry: jnp.any(carry[0]), run_next, start)[1:]
