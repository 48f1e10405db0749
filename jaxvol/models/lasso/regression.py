"""The regression of a HAR model: shared slopes and an intercept for each asset."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.sandwich import inverse_over_free, sandwich
from jaxvol.models.lasso.history import masked_mean, weighted
from jaxvol.models.lasso.losses import RowLosses
from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.minimize import Options, minimize
from jaxvol.solvers.problem import Evaluation, Problem, penalised


class Regression(NamedTuple):
    """`target` is (rows,) or (rows, assets), and the regressors have one more axis."""

    target: Array
    usable: Array
    """Whether a row is used, or its weight."""
    means: Array
    deviations: Array
    gram: Array
    slopes: Array
    level: Array
    """The fitted value at the regressors' means."""

    @classmethod
    def of(cls, regressors: Array, target: Array, usable: Array) -> "Regression":
        """By least squares."""
        means = masked_mean(regressors, usable[..., None])
        deviations = jnp.where(usable.astype(bool)[..., None], regressors - means[None], 0)
        flat = deviations.reshape(-1, deviations.shape[-1])
        heavy = flat if usable.dtype == bool else usable.reshape(-1, 1) * flat
        gram = heavy.T @ flat
        slopes = least_squares(gram, target.ravel() @ heavy)
        return cls(target, usable, means, deviations, gram, slopes, masked_mean(target, usable))

    @property
    def counts(self) -> Array:
        return jnp.sum(self.usable.astype(bool), axis=0)

    @property
    def intercept(self) -> Array:
        return self.level - self.means @ self.slopes

    @property
    def fitted(self) -> Array:
        return self.level[None] + self.deviations @ self.slopes

    @property
    def residuals(self) -> Array:
        return jnp.where(self.usable.astype(bool), self.target - self.fitted, 0)

    @property
    def totals(self) -> Array:
        total = self.usable.sum(axis=0, dtype=self.gram.dtype)
        return jnp.where(total > 0, total, 1)

    def influence(self) -> tuple[Array, Array]:
        """Each date's effect on the least-squares slopes and on the levels."""
        errors, size = weighted(self.residuals, self.usable), len(self.gram)
        scores = (self.deviations * errors[..., None]).reshape(len(errors), -1, size)
        return scores.sum(axis=1) @ self._inverse(), errors / self.totals[None]

    def _inverse(self) -> Array:
        return least_squares(self.gram, jnp.eye(len(self.gram), dtype=self.gram.dtype))

    def robust_variances(
        self, influence: tuple[Array, Array], horizon: int, shift: Array
    ) -> tuple[Array, Array]:
        """Of the slopes and the intercepts. `shift` is added back to the regressors."""
        on_slopes, on_levels = influence

        def long_run(influence: Array) -> Array:
            covariance = sandwich(influence.reshape(len(influence), -1), horizon)
            return jnp.diag(covariance).reshape(influence.shape[1:])

        return long_run(on_slopes), long_run(on_levels - on_slopes @ self._means(shift).T)

    def classical_variances(self, shift: Array) -> tuple[Array, Array]:
        inverse, means = self._inverse(), self._means(shift)
        spare = (self.counts.sum() - len(inverse) - self.counts.size).astype(inverse.dtype)
        noise = jnp.sum(self.residuals**2) / spare
        leverage = 1 / self.totals + jnp.sum(means @ inverse * means, axis=-1)
        return noise * jnp.diag(inverse), noise * leverage

    def _means(self, shift: Array) -> Array:
        return self.means + jnp.broadcast_to(shift, self.means.shape)


class SearchedRegression:
    """A regression under any loss and penalty, as a vector of order one: levels, then slopes."""

    def __init__(
        self, fit: Regression, losses: RowLosses, penalty: Callable[[Regression], Array] | None
    ) -> None:
        self.fit, self.losses, self.penalty = fit, losses, penalty
        size = jnp.sum(fit.usable, dtype=fit.gram.dtype)
        size = jnp.where(size > 0, size, 1)
        spread = jnp.sum(weighted((fit.target - fit.level[None]) ** 2, fit.usable)) / size
        spread, squares = lax.stop_gradient((jnp.where(spread > 0, spread, 1), jnp.diag(fit.gram)))
        for_slopes = jnp.where(squares > 0, lax.rsqrt(squares / lax.stop_gradient(size)), 0)
        for_levels = jnp.ravel(fit.counts > 0).astype(size.dtype)
        self.units = jnp.sqrt(spread) * jnp.concatenate([for_levels, for_slopes])
        """The size of one unit of each variable; 0 holds it at 0."""
        self.size = jnp.maximum(jnp.sum(fit.counts), 1).astype(size.dtype)
        # A tolerance knows nothing of the weights' scale, nor of the units of a sum of squares.
        self.scale = lax.stop_gradient(size / self.size) * (spread if losses.loss is None else 1)

    def at(self, x: Array) -> Regression:
        level, slopes = jnp.split(x * self.units, [self.fit.level.size])
        return self.fit._replace(level=level.reshape(self.fit.level.shape), slopes=slopes)

    def place(self, fit: Regression) -> Array:
        """The inverse of `at`."""
        values = jnp.append(fit.level, fit.slopes)
        return jnp.where(self.units > 0, values / jnp.where(self.units > 0, self.units, 1), 0)

    def _by_date(self, x: Array) -> Array:
        terms = self.losses(self.at(x).fitted)
        return terms.reshape(len(terms), -1).sum(axis=1) / self.scale

    def _charge(self, x: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        return self.losses.factor * self.penalty(self.at(x)) / self.scale

    def _loss(self, x: Array) -> Array:
        return jnp.sum(self._by_date(x)) + self._charge(x)

    def _evaluate(self, x: Array, with_curvature: bool) -> Evaluation:
        bends = self.losses.bends(self.at(x).fitted).reshape(len(self.fit.target), -1) / self.scale
        design = self.fit.deviations.reshape(*bends.shape, -1)
        edge = jnp.einsum("ta,tak->ak", bends, design)
        corner = jnp.einsum("tak,tal->kl", bends[..., None] * design, design)
        curvature = jnp.block([[jnp.diag(bends.sum(axis=0)), edge], [edge.T, corner]])
        curvature *= jnp.outer(self.units, self.units)
        # The ridge is for regressors that repeat each other.
        curvature += jnp.diag(1e-10 * jnp.diag(curvature) + (self.units == 0).astype(x.dtype))
        found = Evaluation(*jax.value_and_grad(lambda x: jnp.sum(self._by_date(x)))(x), curvature)
        return found if self.penalty is None else penalised(found, self._charge, x)

    def solve(self, start: Regression, options: Options, skip: Array) -> tuple[Regression, Array]:
        """The best regression, and the search's status."""
        upper = jnp.where(self.units > 0, jnp.full_like(self.units, jnp.inf), 0)
        problem = Problem(self._loss, self._evaluate, -upper, upper, self.size, free_curvature=True)
        best = minimize(problem, self.place(start)[None], options, skip=skip)
        return self.at(best.point), best.status

    def influence(self, fit: Regression) -> tuple[Array, Array]:
        """Each date's effect on the slopes and on the levels, at the minimum `fit`."""
        x, identity = self.place(fit), jnp.diag(jnp.ones_like(self.units))
        scores = lax.map(jax.linearize(self._by_date, x)[1], identity).T
        hessian = lax.map(jax.linearize(jax.grad(self._loss), x)[1], identity)
        effects = -scores @ inverse_over_free(hessian, self.units > 0) * self.units[None]
        on_levels, on_slopes = jnp.split(effects, [fit.level.size], axis=1)
        return on_slopes, on_levels.reshape(fit.target.shape)
