"""The paths of `paths`, where a loss on the variance or an optimiser calls for a search."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.criteria import is_likelihood
from jaxvol.models.lasso.history import masked_mean
from jaxvol.models.lasso.losses import RowLosses
from jaxvol.models.lasso.paths import SIDE_BY_SIDE, Equations, Grid, Path, batched
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.penalized import largest_strength
from jaxvol.solvers.penalized_loss import Found, PenalizedLoss, Point


class Search(NamedTuple):
    """Under a loss on the variance each equation has a level: the log of its `smearing`."""

    equations: Equations
    mu: Array
    """(equations,)"""
    options: Options

    @property
    def has_level(self) -> bool:
        return not is_likelihood(self.options.loss)

    def _each(self, function: Any, *items: Array) -> Any:
        """`function(losses, *item)` for every equation."""
        design, targets, usable = self.equations

        def one(item: tuple[Array, ...]) -> Any:
            target, weights, mu, *rest = item
            return function(RowLosses(self.options.loss, target, weights, mu), *rest)

        return batched(one, (targets, usable.astype(design.dtype), self.mu, *items), SIDE_BY_SIDE)

    def levels(self, fitted: Array) -> Array:
        """The best level of each equation, to add to its (equations, rows) `fitted` values."""
        newton = dataclasses.replace(self.options, optimizer=None, tolerance=None, max_steps=None)

        def one(losses: RowLosses, fitted: Array) -> Array:
            duan = masked_mean(jnp.exp(losses.target - fitted), losses.sample_weights)
            start = Point(jnp.log(jnp.where(duan > 0, duan, 1)), jnp.zeros((0, 1), duan.dtype))
            if self.options.loss == "qlike":
                return start.level
            nothing = jnp.zeros((len(fitted), 0, 1), fitted.dtype)
            problem = PenalizedLoss(losses, nothing, 0 * duan, offset=fitted)
            return problem.solve(start, newton).point.level

        return self._each(one, fitted) if self.has_level else 0 * fitted[:, 0]

    def _along(self, losses: RowLosses, level: Array, shape: Any, at: Any, points: Any) -> Any:
        """Solve `problem, skip = at(point)` at each of the `points`, each from the one before."""

        def step(start: Point, point: Any) -> tuple[Point, tuple[Found, Array]]:
            problem, skip = at(point)
            found = problem.solve(start, self.options, skip)
            return found.point, (found, losses.deviance(problem.fitted(found.point)))

        found, rss = lax.scan(step, Point(level, jnp.zeros(shape, level.dtype)), points)[1]
        return found.point.coefficients, rss, found.gap <= 0, found.steps

    def by_order(self) -> Path:
        short, orders, allowed = self.equations.orders()
        design = short.design

        def one(losses: RowLosses, level: Array, allowed: Array) -> Any:
            def at(point: tuple[Array, Array]) -> tuple[PenalizedLoss, Array]:
                kept = jnp.where((orders[0] <= point[0])[None, :, None], design, 0)
                return PenalizedLoss(losses, kept, 0 * level, None, self.has_level), ~point[1]

            return self._along(losses, level, design.shape[1:], at, (orders[0], allowed))

        found, rss, converged, steps = self._each(one, self.levels(0 * short.targets), allowed)
        return self.equations.path("none", found, orders, rss, allowed, converged, steps)

    def by_strength(self, penalty: str, grid: Grid, one_grid: bool, homotopy: bool) -> Path:
        equations, levels = self.equations, self.levels(0 * self.equations.targets)
        design, method = equations.in_basis(penalty).design, equations.method(penalty, homotopy)

        def top(losses: RowLosses, level: Array) -> Array:
            slopes = jax.grad(lambda x: jnp.sum(losses(x)))(jnp.full(len(design), level))
            return largest_strength(jnp.tensordot(slopes, design, 1), method.hierarchical)

        largest = self._each(top, levels)
        strengths, allowed, _ = equations.strengths(largest, grid, one_grid)

        def one(losses: RowLosses, level: Array, strengths: Array, skips: Array) -> Any:
            def at(point: tuple[Array, Array]) -> tuple[PenalizedLoss, Array]:
                shape = (self.has_level, penalty == "ordered")
                return PenalizedLoss(losses, design, point[0], method, *shape), point[1]

            return self._along(losses, level, design.shape[1:], at, (strengths, skips))

        skips = ~allowed | (strengths >= largest[:, None])
        found, rss, converged, steps = self._each(one, levels, strengths, skips)
        return equations.path(penalty, found, strengths, rss, allowed, converged, steps)
