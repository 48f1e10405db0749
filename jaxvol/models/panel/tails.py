"""The lower tail of standardised residuals, kept as a histogram because sorting is slow."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxvol.backends.lanes import elementwise

# Even in asinh z, from z = -45 to 1.2.
_LOWEST, _WIDTH, _BINS = -4.5, 1 / 32, 176
_EDGES = np.sinh(_LOWEST + _WIDTH * np.arange(_BINS + 1))


def histogram(z: Float[Array, "..."], counted: Bool[Array, "..."]) -> Float[Array, " bins"]:
    """The share of the `counted` residuals in each bin. The end bins hold all beyond them."""

    def bin_of(z: Array) -> Array:
        place = (jnp.log(z + jnp.sqrt(1 + z * z)) - _LOWEST) / _WIDTH
        return jnp.clip(place, 0, _BINS - 1).astype(jnp.int32)

    place = elementwise(bin_of, lax.stop_gradient(jnp.where(counted, z, 0))).ravel()
    counts = (
        jnp.zeros(_BINS, z.dtype)
        .at[place]
        .add(counted.ravel().astype(z.dtype), wrap_negative_indices=False)
    )
    return counts / jnp.sum(counts)


def tail_of(shares: Float[np.ndarray, "lanes bins"], level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's quantile and the mean below it, with each bin's share spread evenly over it."""
    taken = np.clip(level - (np.cumsum(shares, axis=-1) - shares), 0, shares)
    ends = _EDGES[:-1] + np.diff(_EDGES) * taken / np.where(shares > 0, shares, 1)
    mean = np.sum(taken * (_EDGES[:-1] + ends) / 2, axis=-1) / level
    quantile = np.max(np.where(taken > 0, ends, _EDGES[0]), axis=-1)
    return np.where(np.isnan(mean), np.nan, quantile), mean
