"""The recent past that a direct forecast regresses on, and the rule for missing days."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

CARRY_ROWS = 5
"""A joint model repeats an asset's last value through so many missing rows, then uses its mean."""

SPARE_ROWS = 10
"""The fewest residual degrees of freedom of a least-squares fit, and rows of a penalised one."""


class History(NamedTuple):
    """The state of a direct forecaster. Per-asset models have no asset axis."""

    channels: Array
    """(depth, assets, channels), newest first. Channel 0 is the asset's own series."""
    age: Array
    """Rows since the asset's last observation."""
    seen: Array
    """Rows from its first observation on."""


class Sample(NamedTuple):
    """An estimation window: `History`'s fields for every row, oldest first."""

    channels: Array
    age: Array
    seen: Array
    length: Array
    weight: Array | None = None
    """Of each row's loss."""

    def history(self, depth: int) -> History:
        rows = jnp.maximum(self.length - 1 - jnp.arange(depth, dtype=jnp.int32), 0)
        return History(self.channels[rows], self.age[rows[0]], self.seen[rows[0]])

    def targets(self, horizon: Array, depth: int) -> tuple[Array, Array]:
        """For each origin, the value `horizon` rows later, and whether the pair is regressed."""
        later = jnp.arange(len(self.age), dtype=jnp.int32) + horizon
        observed = self.age.at[later].get(mode="fill", fill_value=1) == 0
        usable = observed & (self.seen >= depth) & (self.age <= CARRY_ROWS)
        if self.weight is not None:
            usable &= self.weight.at[later].get(mode="clip") > 0
        return jnp.where(usable, self.channels[..., 0].at[later].get(mode="clip"), 0), usable

    def weights(self, horizon: Array, usable: Array) -> Array:
        """For each origin, the weight of the row `horizon` rows later; without any, `usable`."""
        if self.weight is None:
            return usable
        later = jnp.arange(len(self.age), dtype=jnp.int32) + horizon
        return jnp.where(usable, self.weight.at[later].get(mode="clip"), 0)


def carry_forward(values: Array, mask: Array) -> tuple[Array, Array, Array]:
    """Centred (rows, assets) values with their gaps filled, and each row's `age` and `seen`."""
    rows = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    last = lax.cummax(jnp.where(mask, rows, -CARRY_ROWS - 1), axis=0)
    repeated = jnp.take_along_axis(values, jnp.maximum(last, 0), axis=0)
    first = jnp.min(jnp.where(mask, rows, len(values)), axis=0, keepdims=True)
    age = rows - last
    return jnp.where(age <= CARRY_ROWS, repeated, 0), age, jnp.maximum(rows - first + 1, 0)


def masked_mean(values: Array, mask: Array) -> Array:
    """The mean over rows; 0 where there are none. `mask` is Boolean, or holds weights."""
    total = jnp.sum(mask, axis=0, dtype=values.dtype)
    return jnp.sum(weighted(values, mask), axis=0) / jnp.where(total > 0, total, 1)


def weighted(values: Array, mask: Array) -> Array:
    if mask.dtype == bool:
        return jnp.where(mask, values, 0)
    return mask * jnp.where(mask > 0, values, 0)


def is_constant(values: Array, mask: Array) -> Array:
    """Whether a column's observations, of which there are several, differ by rounding at most."""
    highest = jnp.max(values, axis=0, where=mask, initial=-jnp.inf)
    lowest = jnp.min(values, axis=0, where=mask, initial=jnp.inf)
    return (highest - lowest <= 1e-12 * jnp.abs(highest)) & (mask.sum(axis=0) > 1)
