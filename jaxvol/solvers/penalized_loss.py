"""A lasso penalty on any smooth loss of a regression's fitted values.

It minimises sum(terms(level + design b)) + strength penalty(b), where the level is not penalised.
The default is proximal Newton (Lee, Sun and Saunders), whose every step is a penalised least
squares. An optax optimiser runs proximal gradient instead.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxvol.backends.hints import by_platform
from jaxvol.solvers.implicit import without_derivatives
from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.minimize import Options, default_max_steps, default_tolerance
from jaxvol.solvers.penalized import TOLERANCE, Method, penalty, solve_path
from jaxvol.solvers.proximal import prox_hierarchical, prox_lasso, prox_ordered

_HALVINGS = 24
_PATIENCE = 50


class Point(NamedTuple):
    level: Float[Array, ""]
    coefficients: Float[Array, "lags series"]


class Found(NamedTuple):
    point: Point
    gap: Array
    """What a further step promises, less the tolerance: not positive once it has converged."""
    steps: Array


class Terms(Protocol):
    """Each row's loss, of that row's fitted value alone, on the scale of half a squared error."""

    ideal_bends: Float[Array, " rows"]
    """The second derivatives at a perfect fit."""

    def __call__(self, values: Array) -> Float[Array, " rows"]: ...

    def bends(self, values: Array) -> Float[Array, " rows"]:
        """A stand-in for the second derivatives: positive in the rows that count, else 0."""


class PenalizedLoss(NamedTuple):
    terms: Terms
    design: Float[Array, "rows lags series"]
    strength: Array
    method: Method | None = None
    """None for no penalty."""
    has_level: bool = True
    averaged: bool = False
    """Whether regressor k is the mean of lags 1..k, which makes this the ordered lasso."""
    offset: Array | float = 0.0

    def fitted(self, point: Point) -> Array:
        level = self.offset + point.level * int(self.has_level)
        return level + jnp.tensordot(self.design, point.coefficients, 2)

    def smooth(self, point: Point) -> Array:
        return jnp.sum(self.terms(self.fitted(point)))

    def total(self, point: Point) -> Array:
        if self.method is None:
            return self.smooth(point)
        size = penalty(point.coefficients, self.method.hierarchical)
        return self.smooth(point) + self.strength * size

    def solve(self, start: Point, options: Options, skip: Any = False) -> Found:
        """Zeros are exact. With `skip`, `start` is known to be the solution."""
        optimizer, tolerance, most = options.optimizer, options.tolerance, options.max_steps
        if tolerance is None:
            tolerance = default_tolerance(optimizer, self.design.dtype)
        bends = lax.stop_gradient(self.terms.ideal_bends)  # They average the rows' weights.
        rows = jnp.maximum(jnp.sum(bends > 0, dtype=bends.dtype), 1)
        tolerance = jnp.asarray(tolerance, bends.dtype) * jnp.sum(bends) / rows
        most = default_max_steps(optimizer) if most is None else most

        def run() -> Found:
            steps = _Newton(self) if optimizer is None else _Gradient(self, optimizer, start)

            def step(carry: tuple[Found, Any]) -> tuple[Found, Any]:
                point, gap, state = steps.advance(carry[1])
                return Found(point, gap - tolerance, carry[0].steps + 1), state

            gap = jnp.where(skip, 0, jnp.full_like(start.level, jnp.inf))
            first = Found(start, gap, jnp.int32(0)), steps.begin(start)
            return lax.while_loop(lambda x: (x[0].gap > 0) & (x[0].steps < most), step, first)[0]

        if not options.differentiable:
            return run()
        found = without_derivatives(run)
        return found._replace(point=self._with_derivatives(found.point))

    def _with_derivatives(self, point: Point) -> Point:
        """From the optimality conditions of the level and the coefficients that are not zero."""
        sizes = jnp.abs(point.coefficients)
        free = jnp.append(self.has_level, sizes.ravel() > TOLERANCE * jnp.max(sizes, initial=0))
        root, unravel = ravel_pytree(point)

        def conditions(x: Array) -> Array:
            slope = jax.grad(lambda x: self.total(unravel(jnp.where(free, x, 0))))(x)
            return jnp.where(free, slope, x - root)

        def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
            return least_squares(jax.jacfwd(linear)(jnp.zeros_like(target)), target)

        return unravel(lax.custom_root(conditions, root, lambda _, x: x, solve_linear))


class _Newton(NamedTuple):
    problem: PenalizedLoss

    def begin(self, start: Point) -> Point:
        return start

    def advance(self, point: Point) -> tuple[Point, Array, Point]:
        """The minimum of the quadratic model, the gain that it promises, and the next point."""
        problem, now = self.problem, point.coefficients
        values, flat = problem.fitted(point), problem.design.reshape(len(problem.design), now.size)
        slopes = jax.grad(lambda x: jnp.sum(problem.terms(x)))(values)
        bends = problem.terms.bends(values)
        share = int(problem.has_level) / jnp.where(jnp.any(bends > 0), jnp.sum(bends), 1)
        means = share * (bends @ flat)
        centred = flat - means[None]
        gram, pull = centred.T @ (bends[:, None] * centred), -slopes @ centred
        if (method := problem.method) is None:
            new = now + least_squares(gram, pull).reshape(now.shape)
        else:
            moment = (gram @ now.ravel() + pull).reshape(now.shape)
            arrays = (gram, moment, problem.strength[None], now.ravel())
            new = by_platform(lambda *x: solve_path(method, *x), *arrays).coefficients[0]
        best = Point(point.level - share * jnp.sum(slopes) - means @ (new - now).ravel(), new)
        gap = jnp.sum(bends * (problem.fitted(best) - values) ** 2) / 2

        def along(length: Array) -> Point:
            return jax.tree.map(lambda old, new: new + (1 - length) * (old - new), point, best)

        here = problem.total(point)
        noise = 64 * jnp.finfo(gap.dtype).eps * (jnp.abs(here) + jnp.sum(bends))

        def too_long(length: Array) -> Array:
            falls = problem.total(along(length)) <= here + noise - 1e-4 * length * gap
            return ~falls & (length > 0.5**_HALVINGS)

        length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(gap))
        following = along(length)
        return following, gap, following


class _Best(NamedTuple):
    point: Point
    value: Array
    gap: Array


class _Descent(NamedTuple):
    x: Array
    inner: Any
    share: Array
    """Of each update, that is taken."""
    length: Array
    """Of the proximal step."""
    stalled: Array
    """The steps since the last gain."""
    best: _Best


class _Gradient:
    """An optimiser descends the forward-backward envelope (Patrinos and Bemporad).

    That is a smooth function with the problem's own minimum. Its gradient is close to the move of a
    proximal gradient step, so plain descent at rate 1 is that method, and an optimiser that adapts
    its steps or searches along a line still ends at the right point. Adam at a fixed rate would
    circle it for ever, so an optimiser that stops gaining starts again with steps of half the size.
    """

    def __init__(self, problem: PenalizedLoss, optimizer: Any, start: Point) -> None:
        self.problem, self.optimizer = problem, optax.with_extra_args_support(optimizer)
        self.lags = jnp.arange(1, len(start.coefficients) + 1, dtype=start.level.dtype)[:, None]
        first, self.unravel = ravel_pytree(self._searched(start))
        # The curvature at the start can be far below that at the optimum.
        bends = jnp.maximum(problem.terms.bends(problem.fitted(start)), problem.terms.ideal_bends)
        jacobian = jax.jacfwd(lambda x: problem.fitted(self._point(self.unravel(x))))(first)
        gram = jacobian.T @ (bends[:, None] * jacobian)
        self.first_length = 1 / (2 * jnp.linalg.norm(gram))
        self.typical = jnp.trace(gram) / jnp.sum(jnp.diag(gram) > 0, dtype=gram.dtype)

    def _searched(self, point: Point) -> tuple[Array, Any]:
        """Averages are ill-conditioned, so the ordered lasso is searched as b+ and b-."""
        level, c = point
        if not self.problem.averaged:
            return level, c
        halves = (jnp.maximum(x, 0) / self.lags for x in (c, -c))
        return level, [lax.cumsum(x, reverse=True) for x in halves]

    def _point(self, searched: tuple[Array, Any]) -> Point:
        level, b = searched
        if not self.problem.averaged:
            return Point(level, b)
        plus, minus = (-jnp.diff(x, axis=0, append=jnp.zeros_like(x[:1])) for x in b)
        return Point(level, self.lags * (plus - minus))

    def _envelope(self, x: Array, length: Array) -> tuple[Array, tuple[Point, Array]]:
        """Times the step's `length`. Also the end of the proximal step from x, and the step."""
        problem, method = self.problem, self.problem.method
        value, slope = jax.value_and_grad(lambda x: problem.smooth(self._point(self.unravel(x))))(x)
        level, b = self.unravel(lax.stop_gradient(x - length * slope))
        if method is not None:
            prox = prox_hierarchical if method.hierarchical else prox_lasso
            b = (prox_ordered if problem.averaged else prox)(b, problem.strength, length)
            sizes = (penalty(half, method.hierarchical) for half in jax.tree.leaves(b))
            value += problem.strength * sum(sizes)
        move = ravel_pytree((level, b))[0] - x
        return length * (value + slope @ move) + move @ move / 2, (self._point((level, b)), move)

    def _from(self, best: _Best, share: Array, length: Array) -> _Descent:
        x = ravel_pytree(self._searched(best.point))[0]
        return _Descent(x, self.optimizer.init(x), share, length, jnp.int32(0), best)

    def begin(self, start: Point) -> _Descent:
        one = jnp.ones_like(start.level)
        return self._from(_Best(start, jnp.inf * one, jnp.inf * one), one, self.first_length)

    def advance(self, state: _Descent) -> tuple[Point, Array, _Descent]:
        x, inner, share, length, stalled, best = state
        envelope = functools.partial(self._envelope, length=length)
        (value, (point, move)), slope = jax.value_and_grad(envelope, has_aux=True)(x)
        updates, inner = self.optimizer.update(
            slope, inner, x, value=value, grad=slope, value_fn=lambda x: envelope(x)[0]
        )
        gap = jnp.sum((move / length) ** 2) / (2 * self.typical)
        here = _Best(point, self.problem.total(point), gap)
        gains = here.value < best.value
        best, stalled = optax.tree.where(gains, here, best), jnp.where(gains, 0, stalled + 1)
        # The envelope lies above the end of its step, unless the loss bends too sharply for it.
        noise = jnp.finfo(gap.dtype).eps ** 0.5 * (1 + jnp.abs(here.value))
        holds = here.value <= value / length + noise
        going = _Descent(x + share * updates, inner, share, length, stalled, best)
        again = self._from(best, share / 2, jnp.where(holds, length, length / 2))
        state = optax.tree.where(holds & (stalled < _PATIENCE), going, again)
        return best.point, best.gap, state
