"""What the panel model remembers of the past: running averages, and a quarter of surprises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

Vector = Float[Array, " assets"]
Flags = Bool[Array, " assets"]

FIRST_DAYS = 5
"""An asset has a forecast once it has this many observations."""
IDLE_DAYS = 5
"""After this many rows without an observation, an asset no longer speaks for the market."""

# The half-lives of each series that is averaged. "level" is the asset's slow variance.
RETURN_AVERAGES = {
    "level": (250,),
    "size": (1, 4, 16, 64),
    "sign": (2, 10),
    "specific": (2, 250),
    "surprise": (1, 8),
}
REALIZED_AVERAGES = {"level": (250,), "realized": (0.3, 2, 8, 32)}
_COMMON_HALF_LIFE = 2

# A return counts for at most this many times the asset's usual size, so a bad price fades quickly.
_LARGEST = 20.0
# And for this many in what one asset tells of the others.
_LARGEST_SHARED = 10.0
# From its fifth day on, a run of equal returns is a halt. So a constant asset never has a forecast.
_MOST_REPEATS = FIRST_DAYS - 2

QUARTER = 63
_SPREAD = 3
_FADE = 0.8
# One slot is spare, so that an empty row may write to it.
_SLOTS = QUARTER + _SPREAD + 1


class Averages(NamedTuple):
    """Exponential averages over each asset's own observations; plain means while those are few."""

    values: dict[str, Float[Array, "half_lives assets"]]
    days: Vector
    idle: Vector
    """The rows since the last observation."""

    @classmethod
    def empty(cls, half_lives: dict[str, tuple], like: Vector) -> "Averages":
        zeros = jnp.zeros_like(like)
        values = {name: jnp.stack([zeros] * len(x)) for name, x in half_lives.items()}
        return cls(values, zeros, zeros)

    @property
    def is_ready(self) -> Flags:
        return self.days >= FIRST_DAYS

    @property
    def level(self) -> Vector:
        """1 where there is none yet, which keeps logarithms and their derivatives finite."""
        level = self.values["level"][0]
        return jnp.where(level > 0, level, 1)

    def after(
        self, half_lives: dict[str, tuple], news: dict[str, Vector], seen: Flags, step: Array
    ) -> "Averages":
        count = self.days + seen.astype(self.days.dtype)
        share, values = 1 / jnp.maximum(count, 1), {}
        for name, old in self.values.items():
            rates = (1 - 0.5 ** (1 / np.array(half_lives[name]))).astype(old.dtype)
            rates = jnp.where(seen[None], jnp.maximum(rates[:, None], share[None]), 0)
            values[name] = old + rates * (news[name][None] - old)
        return Averages(values, count, jnp.where(seen, 0, self.idle + step))


class Quarter(NamedTuple):
    """A ring of the last rows' surprises, each blended with those of whole quarters before it.

    Firms report every 13 weeks, so a stock's own large moves recur. The ring is written before it
    is read, which lets XLA update it in place.
    """

    ring: Float[Array, "slots assets"]
    place: Int[Array, ""]
    """The slot of the coming row."""
    due: Vector
    """The entry of a quarter before the coming row."""
    tomorrow: Vector
    """`echo(1)`."""

    @classmethod
    def empty(cls, like: Vector) -> "Quarter":
        zeros = jnp.zeros_like(like)
        return cls(jnp.zeros((_SLOTS, len(like)), like.dtype), jnp.int32(0), zeros, zeros)

    def _back(self, rows: Array | int) -> Vector:
        slot = (self.place - rows) % _SLOTS
        return lax.dynamic_index_in_dim(self.ring, slot, keepdims=False)

    def echo(self, horizon: Array | int) -> Vector:
        """The surprises around whole quarters before the row that is `horizon` ahead."""
        if isinstance(horizon, int) and horizon == 1:
            return self.tomorrow
        return self._around(horizon)

    def _around(self, horizon: Array | int) -> Vector:
        total = jnp.zeros_like(self.due)
        for offset in range(-_SPREAD, _SPREAD + 1):
            rows = QUARTER - (horizon - 1) % QUARTER + offset
            weight = (_SPREAD + 1 - abs(offset)) / (_SPREAD + 1) ** 2
            total += weight * self._back(jnp.where(rows < 1, rows + QUARTER, rows).astype("int32"))
        return total

    def after(self, surprise: Vector, seen: Flags, step: Array) -> "Quarter":
        entry = jnp.where(seen, _FADE * self.due + (1 - _FADE) * surprise, self.due)
        ring = lax.dynamic_update_index_in_dim(self.ring, entry, self.place, 0)
        moved = self._replace(ring=ring, place=(self.place + step.astype("int32")) % _SLOTS)
        return moved._replace(due=moved._back(QUARTER), tomorrow=moved._around(1))


class Observation(NamedTuple):
    """One row as the model counts it: without halts, and with outliers cut down."""

    returns: Vector
    traded: Flags
    realized: Vector | None
    measured: Flags | None


class Memory(NamedTuple):
    returns: Averages
    realized: Averages | None
    quarter: Quarter
    realized_quarter: Quarter | None
    common: Float[Array, " 2"]
    """Averages of the size of the assets' mean move, and of the mean size of their moves."""
    last: Vector
    repeats: Vector

    @classmethod
    def empty(cls, like: Vector, with_realized: bool) -> "Memory":
        zeros = jnp.zeros_like(like)
        return cls(
            Averages.empty(RETURN_AVERAGES, like),
            Averages.empty(REALIZED_AVERAGES, like) if with_realized else None,
            Quarter.empty(like),
            Quarter.empty(like) if with_realized else None,
            jnp.zeros(2, like.dtype),
            zeros,
            zeros,
        )

    @property
    def usual_size(self) -> Vector:
        """The recent mean absolute return, kept off zero."""
        return self.returns.values["size"][2] + 0.05 * jnp.sqrt(self.returns.level)

    def after(
        self, y: Vector, seen: Flags, realized: Vector | None
    ) -> tuple["Memory", Observation]:
        """Take in one row. A row in which nothing is `seen` changes nothing."""
        own, step = self.returns, jnp.any(seen).astype(y.dtype)
        y, sd = jnp.where(seen, y, 0), jnp.sqrt(own.level)
        same = jnp.abs(y - self.last) <= 1e-6 * jnp.abs(y)
        repeats = jnp.where(seen, jnp.where(same, self.repeats + 1, 0), self.repeats)
        traded = seen & (repeats <= _MOST_REPEATS) & ((own.days > 0) | (y != 0))
        sizes = own.values["size"]
        largest = _LARGEST * jnp.maximum(jnp.maximum(sizes[0], sizes[2]), sd)
        x = jnp.where(own.is_ready, jnp.clip(y, -largest, largest), y)

        active = traded & own.is_ready
        count = jnp.sum(active, dtype=y.dtype)
        move, shock = (
            jnp.where(active, jnp.clip(x / scale, -_LARGEST_SHARED, _LARGEST_SHARED), 0)
            for scale in (sd, self.usual_size)
        )
        totals = jnp.sum(jnp.stack([move, jnp.abs(move), jnp.abs(shock)]), axis=1)
        means = totals[:2] / jnp.maximum(count, 1)
        # A surprise is a move of over twice the day's usual. Three imagined assets with ordinary
        # moves let a narrow panel have surprises too.
        usual = 0.2 + 0.8 * (totals[2] + 3) / (count + 3)
        surprise = jnp.maximum(jnp.abs(shock) / usual - 2, 0)
        news = {
            "level": x * x,
            "size": jnp.abs(x),
            "sign": x,
            "specific": jnp.where(active, jnp.abs(move - means[0]), 0),
            "surprise": surprise,
        }
        # A day on which most markets are shut says little about how they move together.
        listed = jnp.sum(active | (own.is_ready & (own.idle < IDLE_DAYS)), dtype=y.dtype)
        rate = (1 - 0.5 ** (1 / _COMMON_HALF_LIFE)) * count / jnp.maximum(listed, 1)

        averages, quarter, measured = self.realized, self.realized_quarter, None
        if averages is not None and quarter is not None:
            realized = jnp.zeros_like(y) if realized is None else realized
            measured = seen & (realized > 0)
            averages, quarter, realized = _with_realized(
                averages, quarter, realized, measured, step
            )
        moved = Memory(
            own.after(RETURN_AVERAGES, news, traded, step),
            averages,
            self.quarter.after(surprise, active, step),
            quarter,
            self.common + rate * (jnp.abs(means) - self.common),
            jnp.where(seen, y, self.last),
            repeats,
        )
        return moved, Observation(x, traded, realized, measured)


def _with_realized(
    own: Averages, quarter: Quarter, realized: Vector, measured: Flags, step: Array
) -> tuple[Averages, Quarter, Vector]:
    """These averages are of the realized volatility and of its logarithm."""
    sd = jnp.sqrt(jnp.where(measured, realized, 1))
    latest = jnp.exp(own.values["realized"][0])
    low, high = jnp.minimum(own.level, latest), jnp.maximum(own.level, latest)
    sd = jnp.where(own.is_ready, jnp.clip(sd, low / _LARGEST, high * _LARGEST), sd)
    news = {"level": sd, "realized": jnp.log(sd)}
    active = measured & own.is_ready
    rise = jnp.where(active, news["realized"] - own.values["realized"][2], 0)
    surprise = rise - jnp.sum(rise) / (jnp.sum(active, dtype=sd.dtype) + 1)
    moved = own.after(REALIZED_AVERAGES, news, measured, step)
    return moved, quarter.after(surprise, active, step), sd * sd
