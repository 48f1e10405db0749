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
    """The forecast mean and variance of a portfolio; an asset that does not trade counts as 0."""

    weights: tuple[float, ...]

    def __call__(self, forecast: Mapping[str, Array], y: Array, mask: Array) -> dict[str, Array]:
        held = mask & (jnp.array(self.weights) != 0)
        w = jnp.where(held, jnp.array(self.weights, y.dtype), 0)
        covariance = jnp.where(held[:, None] & held[None], forecast["covariance"], 0)
        mean = jnp.where(held, forecast.get("mean", 0), 0)
        return {"mean": jnp.sum(w * mean), "variance": w @ covariance @ w}
