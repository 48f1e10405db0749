"""A loss of (realized variance, forecast), as a function of a regression's fitted values."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.core.criteria import LOSSES, is_likelihood
from jaxvol.core.own_loss import one_number
from jaxvol.models.lasso.history import masked_mean
from jaxvol.solvers.minimize import Loss

_LEAST_BEND = 0.02
"""Of a row's usual curvature. An MSE is concave in ln h wherever h is below half of its outcome."""
_SMALLEST_FORECAST = 0.01
"""Of the smallest outcome. Below it a forecast in levels is bent so as to stay positive."""


def cell_loss(loss: Loss) -> Callable[[Array, Array], Array]:
    return functools.partial(one_number, loss) if callable(loss) else LOSSES[str(loss)]


def _curvature(loss: Callable[[Array, Array], Array], h: Array) -> Array:
    """In ln h, at a perfect forecast. The slope beside it stands in for a loss with a kink."""
    bend = h * h * jax.grad(jax.grad(loss, 1), 1)(h, h)
    slope = h * jnp.abs(jax.grad(loss, 1)(h * (1 + 1 / 64), h))
    return jnp.maximum(jnp.where(jnp.isfinite(bend), bend, 0), slope)


class RowLosses:
    """Called on fitted values, it gives each row's weighted loss. All are measured from `mu`.

    Without a `loss` that is half the squared error. Any other is divided by its mean curvature in
    ln h at perfect forecasts (1 for QLIKE, 2 mean(RV²) for MSE). To second order it is then half
    a sum of squared log errors too, with weights that average 1, so a strength keeps its meaning.
    """

    def __init__(
        self, loss: Loss, target: Array, weights: Array, mu: Array, in_logs: bool = True
    ) -> None:
        self.loss, self.in_logs = None if is_likelihood(loss) else loss, in_logs
        self.counts, self.weights = weights > 0, weights
        self.target = jnp.where(self.counts, target, 0)
        self.ideal_bends = self.sample_weights = weights
        self.factor: Array | float = 0.5
        """What the loss, or the squared error, is multiplied by."""
        if self.loss is None:
            return
        self.mu = jnp.broadcast_to(jnp.where(jnp.isnan(mu), 0, mu), target.shape)
        self.cell = cell_loss(loss)
        self.outcome = jnp.exp(self.target + self.mu) if in_logs else self.target + self.mu
        self.smallest = _SMALLEST_FORECAST * jnp.min(
            self.outcome, where=self.counts & (self.outcome > 0), initial=jnp.inf
        )
        usual = self._usual_bends(self.target)
        total = jnp.sum(weights * usual)
        self.factor = jnp.sum(weights) / jnp.where(total > 0, total, 1)
        self.weights = self.factor * weights
        self.ideal_bends = self.weights * usual

    def _variance(self, values: Array) -> Array:
        h = jnp.where(self.counts, values, 0) + self.mu
        if self.in_logs:
            return jnp.exp(h)
        least = self.smallest
        return jnp.where(h < least, least**2 / (2 * least - jnp.minimum(h, least)), h)

    def _usual_bends(self, values: Array) -> Array:
        return jnp.vectorize(functools.partial(_curvature, self.cell))(self._variance(values))

    def __call__(self, values: Array) -> Array:
        if self.loss is None:
            return self.weights * jnp.where(self.counts, self.target - values, 0) ** 2 / 2
        if self.loss == "mse" and not self.in_logs:  # It needs no positive forecast.
            return self.weights * jnp.where(self.counts, self.target - values, 0) ** 2
        losses = jnp.vectorize(self.cell)(self.outcome, self._variance(values))
        return self.weights * jnp.where(self.counts, losses, 0)

    def bends(self, values: Array) -> Array:
        """The second derivatives, kept positive."""
        if self.loss is None:
            return self.weights
        slopes = jax.grad(lambda x: jnp.sum(self(x)))
        exact = jax.jvp(slopes, (values,), (jnp.ones_like(values),))[1]
        usual = self.weights * self._usual_bends(values)
        usual = usual if self.in_logs else usual / self._variance(values) ** 2
        return jnp.fmax(exact, _LEAST_BEND * usual)

    def deviance(self, values: Array) -> Array:
        """The RSS of a regression in logs or, under any `loss`, twice QLIKE at its best level.

        One spike can make up most of an MSE, and a BIC on that would pay any price to fit it.
        """
        errors, weights = jnp.where(self.counts, self.target - values, 0), self.sample_weights
        if self.loss is None:
            return jnp.sum(weights * errors**2)
        smearing = masked_mean(jnp.exp(errors), weights)
        return 2 * jnp.sum(weights * (jnp.log(jnp.where(smearing > 0, smearing, 1)) - errors))
