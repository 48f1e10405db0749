"""A pool's free parameters as one unbounded vector: the shared, the weights, then each asset's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvol.core.coordinates import Coordinates
from jaxvol.core.vector import Unbounded


class PoolVector:
    """The shared values are those of an imagined asset, so every asset has room for its own."""

    def __init__(self, shared: np.ndarray, free: np.ndarray, weights: int) -> None:
        self.free, self.own, self.among_free = free, free & ~shared, np.flatnonzero(shared[free])
        self.edges = np.cumsum([len(self.among_free), weights])

    def size(self, assets: int) -> int:
        return int(self.edges[-1] + assets * self.own.sum())

    def split(self, vector: Array, assets: int) -> tuple[Array, Array, Float[Array, "assets own"]]:
        shared, weights, own = jnp.split(vector, self.edges)
        return shared, weights, own.reshape(assets, self.own.sum())

    def _map(self, asset: Coordinates, moving: np.ndarray) -> Unbounded:
        return Unbounded(asset.layout, asset.constraints, moving)

    def imagined(self, asset: Coordinates, shared: Array) -> Array:
        vector = jnp.zeros(self.free.sum(), shared.dtype).at[self.among_free].set(shared)
        return self._map(asset, self.free).point(vector, asset.pinned())

    def point(self, asset: Coordinates, own: Array, imagined: Array) -> Array:
        return self._map(asset, self.own).point(own, jnp.where(self.free, imagined, asset.pinned()))

    def vector(self, asset: Coordinates, x: Float[Array, "assets n"], weights: Array) -> Array:
        """The inverse, for assets that all have these coordinates."""
        imagined = self.point(asset, jnp.zeros(self.own.sum(), x.dtype), x[0])
        shared = self._map(asset, self.free).vector(imagined)[self.among_free]
        own = jax.vmap(self._map(asset, self.own).vector)(x) if self.own.any() else x[:0]
        return jnp.concatenate([shared, weights, own.ravel()])
