"""Losses of one day's covariance forecast, in JAX, so that they can run inside a block."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

COVARIANCE_LOSSES = ("multivariate_qlike", "covariance_mse", "portfolio_variance")


def covariance_losses(forecast: Mapping[str, Array], y: Array, mask: Array) -> dict[str, Array]:
    """With x = y - mean over the assets observed and forecast that day, and S their covariance:

    - multivariate_qlike: ln det S + x' S^-1 x
    - covariance_mse: the mean squared entry of x x' - S
    - portfolio_variance: the squared return of the minimum-variance portfolio under S
    """
    mask = mask & ~jnp.isnan(jnp.diag(forecast["covariance"]))
    x = jnp.where(mask, y - forecast.get("mean", 0), 0)
    both = mask[:, None] & mask[None]
    covariance = jnp.where(both, forecast["covariance"], jnp.eye(len(x), dtype=x.dtype))
    factor = jnp.linalg.cholesky(covariance)
    solved = cho_solve((factor, True), jnp.stack([x, mask.astype(x.dtype)], axis=1))
    errors = jnp.where(both, jnp.outer(x, x) - covariance, 0)
    return {
        "multivariate_qlike": 2 * jnp.sum(jnp.log(jnp.diag(factor))) + x @ solved[:, 0],
        "covariance_mse": jnp.sum(errors**2) / jnp.sum(both, dtype=x.dtype),
        "portfolio_variance": (x @ solved[:, 1] / jnp.sum(solved[:, 1])) ** 2,
    }


@dataclass(frozen=True)
class PortfolioMoments:
    """A portfolio's forecast mean and variance, over the assets that have a forecast.

    `targets` names the mean and the covariance. An asset that does not trade on the target day
    counts as 0, unless the forecast is of a sum of days.
    """

    weights: tuple[float, ...]
    targets: tuple[str, ...] = ("mean", "covariance")

    def __call__(self, forecast: Mapping[str, Array], y: Array, mask: Array) -> dict[str, Array]:
        mean, covariance = forecast.get(self.targets[0], 0), forecast[self.targets[1]]
        held = (jnp.array(self.weights) != 0) & ~jnp.isnan(jnp.diag(covariance))
        held &= mask | (self.targets[1] != "covariance")
        w = jnp.where(held, jnp.array(self.weights, y.dtype), 0)
        covariance = jnp.where(held[:, None] & held[None], covariance, 0)
        return {"mean": jnp.sum(w * jnp.where(held, mean, 0)), "variance": w @ covariance @ w}
