"""One search as a machine that takes an evaluation at a time.

It descends from warm and fresh starts, and keeps the best few distinct minima. It has no loop of
its own, so lanes that are at different starts, or windows, can share a pass over the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxvol.solvers.newton import NewtonState, projected_newton, quadratic_form
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.projected import projected
from jaxvol.solvers.status import Status, first_status

BASINS = 3

# All in log-likelihood units.
_SAME_MINIMUM = 0.02
_INSIDE_BASIN = 0.1
_HOPELESS = 20.0
_SURPRISE = 0.2

# The searches between fresh starts, with and without a rival minimum.
_RUGGED_INTERVAL, _CALM_INTERVAL = 4, 16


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


class Descent(NamedTuple):
    start: Int[Array, ""]
    """Counting warm starts, fresh ones and nudges; -1 between descents."""
    x: Float[Array, " n"]
    """Where the loss is wanted next."""
    state: NewtonState
    first_value: Float[Array, ""]


class Progress(NamedTuple):
    warm: Basins
    found: Basins
    waiting: Bool[Array, " starts"]
    descent: Descent
    evaluations: Int[Array, ""]
    age: Int[Array, ""]
    """How many searches ago the fresh starts last ran."""

    @property
    def is_descending(self) -> Array:
        return self.descent.start >= 0

    @property
    def is_over(self) -> Array:
        return ~self.is_descending & ~jnp.any(self.waiting)


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), yes, no)


def _one_of(stacked: Any, index: Array) -> Any:
    """`x[index]` for each of a few short arrays, without a gather."""

    def pick(x: Array) -> Array:
        return lax.select_n(index, *(lax.index_in_dim(x, i, 0, False) for i in range(len(x))))

    return jax.tree.map(pick, stacked)


def _nearby(found: Basins, x: Array, radius: ArrayLike) -> Bool[Array, " basins"]:
    distance = quadratic_form(found.curvature, x[None] - found.point) / 2
    return (distance < radius) & jnp.isfinite(found.value)


def _inserted(ranked: Basins, new: Basins) -> Basins:
    """The best of them, in order. Of equals, the new one comes last."""
    pooled = jax.tree.map(lambda old, one: jnp.concatenate([old, one[None]]), ranked, new)
    places = np.arange(BASINS + 1, dtype=np.int32)
    values = jnp.where(jnp.isnan(pooled.value), jnp.inf, pooled.value)
    tied = (values[None] == values[:, None]) & (places[None] < places[:, None])
    rank = jnp.sum((values[None] < values[:, None]) | tied, axis=1, dtype=np.int32)

    def reordered(x: Array) -> Array:
        shape = (BASINS, *x.shape[1:])
        cases = (lax.broadcast(lax.index_in_dim(x, i, 0, False), [BASINS]) for i in range(len(x)))
        return lax.select_n(lax.broadcast_in_dim(order, shape, [0]), *cases)

    order = lax.argmax(rank[None] == places[:BASINS, None], 1, np.int32)
    return jax.tree.map(reordered, pooled)


class Search(NamedTuple):
    """Minimise from every warm start, and from the fresh ones when that may not be enough.

    Fresh starts run when asked for, when there is no warm start, every few searches, and when the
    best warm start fails or gains a lot, a sign that the data have reshaped the loss.
    A fresh start of NaN is left out.
    """

    problem: Problem
    starts: Float[Array, "starts n"]
    optimizer: optax.GradientTransformation | None
    tolerance: ArrayLike
    max_steps: ArrayLike
    ceiling: ArrayLike | None = None
    """A loss that is known to be within reach. Ending above it also calls for fresh starts."""
    ridged: bool = False
    """Whether distinct minima may lie along a nearly flat ridge, and so be close in the loss."""

    @property
    def _optimizer(self) -> Any:
        optimizer = self.optimizer or self.problem.newton or projected_newton()
        is_newton = self.optimizer is None or isinstance(
            jax.eval_shape(optimizer.init, self.problem.lower), NewtonState
        )
        return optimizer if is_newton else projected(optimizer, self.problem)

    @property
    def _nudges(self) -> Array:
        return self.starts[:0] if self.problem.nudges is None else self.problem.nudges

    def _fresh(self, wanted: ArrayLike) -> Bool[Array, " starts"]:
        wanted = wanted & ~jnp.isnan(jnp.sum(self.starts, axis=1))
        return jnp.concatenate([np.zeros(BASINS, bool), wanted, np.zeros(len(self._nudges), bool)])

    def idle(self) -> Progress:
        """Nothing found, and nothing to do."""
        x = self.starts[0]
        state = self._optimizer.init(x, self.problem.constraints)
        empty = Basins(
            np.zeros((BASINS, *x.shape), x.dtype),  # type: ignore[arg-type]
            np.zeros((BASINS, *state.curvature.shape), x.dtype),  # type: ignore[arg-type]
            np.full(BASINS, np.inf, x.dtype),  # type: ignore[arg-type]
            np.zeros((BASINS, *state.sides.shape), np.int32),  # type: ignore[arg-type]
            np.full(BASINS, int(Status.FAILED), np.int32),  # type: ignore[arg-type]
        )
        descent = Descent(jnp.int32(-1), x, state, state.value)
        return Progress(empty, empty, self._fresh(False), descent, jnp.int32(0), jnp.int32(0))

    def opened(self, last: Progress, explore: ArrayLike, skip: ArrayLike) -> Progress:
        """Begin, warm from what `last` found. `explore` asks for fresh starts, or some of them."""
        warm, age = last.found, last.age + 1
        alive = warm.value < warm.value[0] + _HOPELESS
        # Where there are two minima already, a third is the more likely to appear. But among kinks
        # there nearly always are two.
        interval = _CALM_INTERVAL if len(self._nudges) else _RUGGED_INTERVAL
        everywhere = ~alive[0] | (alive[1] & (age >= interval))
        if len(self.starts) > 1:
            everywhere |= age >= _CALM_INTERVAL
        nudged = jnp.broadcast_to(~alive[0], len(self._nudges))
        waiting = jnp.concatenate([alive, np.zeros(len(self.starts), bool), nudged])
        return last._replace(
            warm=warm,
            found=warm._replace(value=jnp.full_like(warm.value, jnp.inf)),
            waiting=(waiting | self._fresh(explore | everywhere)) & ~jnp.asarray(skip),
            descent=last.descent._replace(start=jnp.int32(-1)),
            evaluations=jnp.int32(0),
            age=age,
        )

    def started(self, progress: Progress) -> Progress:
        """Take up the next start, if one is waiting and no descent is under way."""
        problem, warm = self.problem, progress.warm
        i = lax.argmax(progress.waiting, 0, np.int32)
        nudged = self._nudges + progress.found.point[:1]
        x = _one_of(jnp.concatenate([warm.point, self.starts, nudged]), i)
        x = jnp.clip(x, problem.lower, problem.upper)
        state = self._optimizer.init(x, problem.constraints)
        if state.inner == ():
            curvature, sides = _one_of((warm.curvature, warm.sides), jnp.minimum(i, BASINS - 1))
            sides = lax.select(i < BASINS, sides, state.sides)
            state = state._replace(curvature=curvature, sides=sides, wants_curvature=i >= BASINS)
        begins = ~progress.is_descending & jnp.any(progress.waiting)
        descent = choose(begins, Descent(i, x, state, state.value), progress.descent)
        return progress._replace(descent=descent)

    def advanced(self, progress: Progress, evaluation: Evaluation) -> Progress:
        """Take in the loss at the descent's point. Between descents it is ignored."""
        descent, stops, merges = self._descended(progress.descent, progress.found, evaluation)
        i, end, ends = descent.start, descent.state, (stops | merges) & progress.is_descending
        # Where a descent merged is no minimum, and would cost a pass in every later window. But
        # among kinks it often leads to one.
        is_kept = ends & (stops | (len(self._nudges) > 0))
        found = choose(is_kept, self._recorded(progress.found, end), progress.found)
        places = np.arange(len(progress.waiting), dtype=np.int32)
        waiting = progress.waiting & ~(ends & (places == i))
        calm = (descent.first_value - end.value < _SURPRISE) & (end.gap <= self.tolerance)
        surprised, age = (i == 0) & ~calm, jnp.where(ends & (i == BASINS), 0, progress.age)
        if self.ceiling is not None:
            surprised |= ~jnp.any(waiting) & (age > 0) & (found.value[0] > self.ceiling)
        return progress._replace(
            found=found,
            waiting=waiting | self._fresh(ends & surprised),
            descent=descent._replace(start=jnp.where(ends, -1, i)),
            evaluations=progress.evaluations + progress.is_descending.astype(np.int32),
            age=age,
        )

    def _descended(
        self, descent: Descent, found: Basins, at: Evaluation
    ) -> tuple[Descent, Array, Array]:
        """One step; whether it can go no further; and whether it is bound for a known minimum."""
        problem = self.problem
        first_value = jnp.where(descent.state.steps == 0, at.value, descent.first_value)
        updates, state = self._optimizer.update(
            at.gradient,
            descent.state,
            descent.x,
            value=at.value,
            curvature=at.curvature,
            lower=problem.lower,
            upper=problem.upper,
            constraints=problem.constraints,
        )
        x = jnp.clip(descent.x + updates, problem.lower, problem.upper)
        is_nudge = descent.start >= BASINS + len(self.starts)
        basin = _SAME_MINIMUM if self.ridged else _INSIDE_BASIN
        radius = jnp.where(is_nudge, 0.0, basin).astype(x.dtype)
        # A descent that trails the leader needs only enough accuracy to be sure that it does.
        behind = jnp.clip(state.value - found.value[0], 0, 1)
        merges = jnp.any(_nearby(found, x, radius) & (state.value >= found.value))
        stops = (
            (state.gap <= self.tolerance + 1e-3 * behind)
            | (state.steps >= self.max_steps)
            | (state.fraction < 1e-12)
            | ~jnp.isfinite(state.value + jnp.sum(x))
        )
        return Descent(descent.start, x, state, first_value), stops, merges

    def _recorded(self, found: Basins, end: NewtonState) -> Basins:
        n, lower, upper = len(end.point), self.problem.lower, self.problem.upper
        converged = end.gap <= self.tolerance
        held = (end.sides[:n] != 0) & (lower < upper)
        status = first_status(
            (~jnp.isfinite(end.value), Status.FAILED),
            (~converged, Status.MAX_STEPS),
            (jnp.any(held) | jnp.any(end.sides[n:] == 0), Status.BOUNDARY),
            otherwise=Status.CONVERGED,
        )
        # The last step is too small to need checking, and gains a few digits for nothing.
        point = jnp.clip(jnp.where(converged, end.point + end.direction, end.point), lower, upper)
        # A descent that did not converge displaces one that did only if it is clearly lower.
        value = jnp.where(converged, end.value, end.value + 1e-6)

        same = _nearby(found, point, _SAME_MINIMUM)
        repeated = jnp.any(same & (found.value <= value + self.tolerance))
        kept = found._replace(value=jnp.where(same & ~repeated, jnp.inf, found.value))
        value = jnp.where(repeated, jnp.inf, value)
        return _inserted(kept, Basins(point, end.curvature, value, end.sides, status))
