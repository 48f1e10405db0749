"""Each asset's surprises of the last quarter. Firms report every 13 weeks, so theirs recur."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

QUARTER = 63
_SPREAD = 3
_FADE = 0.8
# One slot is spare, so that an asset may write to it on a day that it does not count.
_SLOTS = QUARTER + _SPREAD + 1

_OFFSETS = np.arange(-_SPREAD, _SPREAD + 1, dtype=np.int32)
_WEIGHTS = (_SPREAD + 1 - np.abs(_OFFSETS)) / (_SPREAD + 1) ** 2


class Quarter(NamedTuple):
    """A ring of the last days' surprises, each blended with those of whole quarters before it.

    Each asset has its own place in the ring, as another's weekends are no part of its quarter. The
    ring is written before it is read, which lets XLA update it in place.
    """

    ring: Float[Array, "slots assets"]
    place: Int[Array, " assets"]
    """The slot of the coming day."""
    due: Float[Array, " assets"]
    """The entry of a quarter before the coming day."""
    tomorrow: Float[Array, " assets"]
    """`echo(1)`."""

    @classmethod
    def empty(cls, like: Float[Array, " assets"]) -> "Quarter":
        ring, zeros = jnp.zeros((_SLOTS, len(like)), like.dtype), jnp.zeros_like(like)
        return cls(ring, jnp.zeros(len(like), np.int32), zeros, zeros)

    def echo(self, horizon: Array | int) -> Float[Array, " assets"]:
        """The surprises around whole quarters before the day that is `horizon` ahead."""
        if isinstance(horizon, int) and horizon == 1:
            return self.tomorrow
        back = QUARTER - (horizon - 1) % QUARTER + _OFFSETS
        return _spread(self._back(jnp.where(back < 1, back + QUARTER, back)))

    def _back(self, days: Array | np.ndarray) -> Array:
        slots = self.place[None] - days[:, None]
        slots = lax.select(slots < 0, slots + _SLOTS, slots)
        return _entries(self.ring, slots).get(mode="promise_in_bounds", wrap_negative_indices=False)

    def after(self, entry: Float[Array, " assets"], counts: Bool[Array, " assets"]) -> "Quarter":
        ring = _entries(self.ring, self.place).set(
            entry, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
        )
        place = lax.rem(self.place + counts.astype(np.int32), np.int32(_SLOTS))
        moved = self._replace(ring=ring.reshape(self.ring.shape), place=place)
        near = moved._back(QUARTER + _OFFSETS)
        return moved._replace(due=near[_SPREAD], tomorrow=_spread(near))


def _entries(ring: Array, slots: Array) -> Any:
    assets = ring.shape[1]
    return ring.ravel().at[
        slots * assets + lax.broadcasted_iota(np.int32, slots.shape, slots.ndim - 1)
    ]


def _spread(near: Float[Array, "offsets assets"]) -> Array:
    """A report may come a few days early or late."""
    return sum((float(x) * near[k] for k, x in enumerate(_WEIGHTS)), jnp.zeros_like(near[0]))


def blended(due: Array, surprise: Array, seen: Array) -> Array:
    """The entry of a `Quarter` for this day."""
    return jnp.where(seen, _FADE * due + (1 - _FADE) * surprise, due)
