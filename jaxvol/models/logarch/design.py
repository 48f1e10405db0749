"""One window as a regression. Arrays are (rows, assets); a per-asset model has one column.

Masks are numbers, 1 or 0, and are multiplied in: on a CPU, selecting by a Boolean mask keeps a
loop from being vectorised.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.logarch.gaps import fill_window
from jaxvol.networks import normalize_rows

# An asset with fewer usable days than this (or than half of a short window) is left out: its
# slopes would be luck, and a network would pass them on to every other asset.
_FEWEST_DAYS = 20

Slopes = Mapping[str, Array]
"""'gamma' (assets, terms), and where the model has them 'rho', 'network_gamma' (terms,) and
'x_variance' (assets, regressors)."""


class Terms(NamedTuple):
    """The functions of past ln r² that are regressors: single lags, or means over `memory`."""

    lags: int
    memory: tuple[int, ...] | None

    @property
    def depth(self) -> int:
        return max(self.memory) if self.memory else self.lags

    @property
    def size(self) -> int:
        return len(self.memory) if self.memory else self.lags

    @property
    def weights(self) -> np.ndarray:
        """(terms, depth): the weight that each term puts on lags 1..depth."""
        if not self.memory:
            return np.eye(self.lags)
        spans = np.array(self.memory)[:, None]
        return (np.arange(self.depth) < spans) / spans

    def of(self, x: Array) -> list[Array]:
        """Each term, for the rows from `depth` on."""
        depth, rows = self.depth, len(x)
        if not self.memory:
            return [x[depth - lag : rows - lag] for lag in range(1, depth + 1)]
        totals = jnp.pad(jnp.cumsum(x[:-1], axis=0), ((1, 0), (0, 0)))
        return [(totals[depth:] - totals[depth - s : rows - s]) / s for s in self.memory]


class Coverage(NamedTuple):
    """What a window holds of each asset."""

    level: Array
    """The mean of ln r²; NaN for an asset that is left out."""
    long_enough: Array
    """1 or 0. An asset that is long enough and still left out is constant."""

    @classmethod
    def of(cls, x: Array, mask: Array, counted: Array, coefficients: int) -> "Coverage":
        """`counted` is the mask of the rows after the presample that have any weight."""
        days = jnp.sum(mask, axis=0)
        level = jnp.sum(mask * x, axis=0) / jnp.maximum(days, 1)
        spread = jnp.sum((mask * (x - level[None])) ** 2, axis=0)
        varies = spread > days * (1000 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(level))) ** 2
        usable = jnp.sum(counted, axis=0)
        long_enough = usable >= jnp.maximum(
            coefficients + 2, jnp.minimum(_FEWEST_DAYS, jnp.max(usable) / 2)
        )
        return cls(jnp.where(long_enough & varies, level, jnp.nan), long_enough.astype(x.dtype))


class Design(NamedTuple):
    """The rows after the presample. An asset that is left out is zero throughout."""

    filled: Array
    """ln r² with its gaps filled, presample included."""
    present: Array
    """Where `filled` is a real observation."""
    own: list[Array]
    neighbors: list[Array]
    regressors: list[Array]
    weights: Array | None
    sample_weight: Array | None = None

    @classmethod
    def of(
        cls,
        terms: Terms,
        x: Array,
        mask: Array,
        level: Array,
        weights: Array | None,
        regressors: Array | None,
        sample_weight: Array | None = None,
    ) -> "Design":
        present = mask * (~jnp.isnan(level)).astype(x.dtype)[None]
        filled = fill_window(x, present, level)
        neighbors, others = [], []
        if weights is not None:
            weights = among(weights, level)
            if terms.memory:
                neighbors = terms.of(filled @ normalize_rows(weights).T)
        if regressors is not None:
            known = jnp.where(present[..., None] > 0, regressors, 0)[terms.depth :]
            others = list(jnp.moveaxis(known, -1, 0))
        heavy = None if sample_weight is None else sample_weight[terms.depth :]
        return cls(filled, present, terms.of(filled), neighbors, others, weights, heavy)

    @property
    def target(self) -> Array:
        return self.filled[-len(self.own[0]) :]

    @property
    def valid(self) -> Array:
        """The cells that have an equation."""
        return self.present[-len(self.own[0]) :]

    @property
    def importance(self) -> Array:
        """The weight of each cell's loss."""
        return self.valid if self.sample_weight is None else self.valid * self.sample_weight

    @property
    def days(self) -> Array:
        return jnp.sum(self.importance, axis=0)

    @property
    def is_complete(self) -> Array:
        return jnp.all(self.days == len(self.valid)) & (self.sample_weight is None)

    def keep(self, values: Array) -> Array:
        """Scaled so that a product of two carries its cell's weight."""
        if self.sample_weight is None:
            return self.valid * values
        absent = self.importance == 0
        return jnp.where(absent, 0, jnp.sqrt(jnp.where(absent, 1, self.importance))) * values

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.importance * values, axis=0) / jnp.where(self.days == 0, 1, self.days)

    def drive(self, slopes: Slopes) -> Array:
        """The right-hand side, without phi."""
        parts = [x * slopes["gamma"][None, :, k] for k, x in enumerate(self.own)]
        parts += [x * slopes["network_gamma"][k] for k, x in enumerate(self.neighbors)]
        parts += [x * slopes["x_variance"][None, :, k] for k, x in enumerate(self.regressors)]
        return sum(parts[1:], parts[0])

    def unexplained(self, slopes: Slopes) -> Array:
        """phi + u."""
        rest = self.target - self.drive(slopes)
        return rest if self.weights is None else rest - slopes["rho"] * self.target @ self.weights.T

    def expected(self, slopes: Slopes, phi: Array) -> Array:
        """m, the one-step forecast of ln r²."""
        right = phi[None] + self.drive(slopes)
        return right if self.weights is None else right @ multiplier(slopes["rho"], self.weights).T

    def smear(self, slopes: Slopes, phi: Array) -> Array:
        """Duan's estimate of ln E[r²] - E[ln r²]."""
        mean = self.mean(jnp.exp(self.target - self.expected(slopes, phi)))
        return jnp.log(jnp.where(self.days > 0, mean, 1))


def among(weights: Array, level: Array) -> Array:
    """W without the links of the assets that are left out."""
    out = jnp.isnan(level)
    return jnp.where(out[:, None] | out[None], 0, weights)


def multiplier(rho: Array, weights: Array) -> Array:
    """(I - rho W)⁻¹, by one solve. It then serves every row of the window as a matrix product."""
    identity = jnp.eye(len(weights), dtype=weights.dtype)
    return jnp.linalg.solve(identity - rho * weights, identity)
