"""What the panel model remembers of the past: running averages, and a quarter of surprises.

Arrays have the assets last. What concerns one asset alone is written for one, and run through
`along_last_axis`, which on a CPU is one piece of vector code in place of dozens of kernels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxvol import stale
from jaxvol.backends.lanes import along_last_axis
from jaxvol.models.panel.quarter import Quarter, blended

Vector = Float[Array, " assets"]
Flags = Bool[Array, " assets"]

FIRST_DAYS = 5
"""An asset has a forecast once it has this many observations."""
IDLE_DAYS = 5
"""After this many rows without an observation, an asset no longer speaks for the market."""

# The half-lives of each series that is averaged. "level" is the asset's slow variance.
RETURN_AVERAGES = {
    "level": (250,),
    "size": (1, 4, 16, 64, 250),
    "trimmed": (10,),
    "downside": (10,),
    "sign": (2, 10),
    "specific": (2, 250),
    "surprise": (1, 8),
    "leverage": (500,),
    # The asset's shock times the mean shock of the others, and the square of each.
    "tie": (120, 120, 120),
}
REALIZED_AVERAGES = {"level": (250,), "realized": (0.3, 2, 8, 32)}
_COMMON_HALF_LIFE = 2

# A return counts for at most this many times the asset's usual size, so a bad price fades quickly.
_LARGEST = 20.0
# And for this many in what one asset tells of the others.
_LARGEST_SHARED = 10.0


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
        self, half_lives: dict[str, tuple], news: dict[str, Array], seen: Array, step: Array
    ) -> "Averages":
        """For one asset."""
        count = self.days + seen.astype(self.days.dtype)
        share, values = 1 / jnp.maximum(count, 1), {}
        for name, old in self.values.items():
            rates = (1 - 0.5 ** (1 / np.array(half_lives[name]))).astype(old.dtype)
            values[name] = old + jnp.where(seen, jnp.maximum(rates, share), 0) * (news[name] - old)
        return Averages(values, count, jnp.where(seen, 0, self.idle + step))


class Observation(NamedTuple):
    """One row as the model counts it: without halts, and with outliers cut down."""

    returns: Vector
    traded: Flags
    realized: Vector | None
    measured: Flags | None


class Memory(NamedTuple):
    returns: Averages
    realized: Averages | None
    quarters: list[Quarter]
    """That of the returns, and that of any realized variances."""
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
            [Quarter.empty(like)] * (1 + with_realized),
            jnp.zeros(2, like.dtype),
            zeros,
            zeros,
        )

    def after(
        self, y: Vector, seen: Flags, realized: Vector | None, version: int
    ) -> tuple["Memory", Observation]:
        """Take in one row. A row in which nothing is `seen` changes nothing."""
        if self.realized is not None and realized is None:
            realized = jnp.zeros_like(y)
        averages = self.returns, self.realized
        observation, shares, last, repeats = along_last_axis(
            _observed, *averages, self.last, self.repeats, y, seen, realized
        )
        sums = jnp.sum(shares, axis=1)
        averages, entries = along_last_axis(
            lambda *own: _moved(version, _Shares(*sums), *own),
            *averages,
            [quarter.due for quarter in self.quarters],
            observation,
            shares,
        )
        panel = _Shares(*sums)
        means = jnp.abs(jnp.stack([panel.move, panel.size])) / jnp.maximum(panel.active, 1)
        # A day on which most markets are shut says little about how they move together.
        rate = (1 - 0.5 ** (1 / _COMMON_HALF_LIFE)) * panel.active / jnp.maximum(panel.listed, 1)
        counts = seen if version > 1 else jnp.broadcast_to(panel.seen > 0, seen.shape)
        quarters = [x.after(entry, counts) for x, entry in zip(self.quarters, entries, strict=True)]
        common = self.common + rate * (means - self.common)
        return Memory(*averages, quarters, common, last, repeats), observation


class _Shares(NamedTuple):
    """What one asset tells the others of a row, or the sums of that over the panel."""

    seen: Array
    listed: Array
    active: Array
    move: Array
    size: Array
    shock: Array
    signed_shock: Array
    measured: Array
    rise: Array
    """Of the log of the realized volatility."""


def usual_size(returns: Averages) -> Array:
    """The recent mean absolute return, kept off zero."""
    return returns.values["size"][2] + 0.05 * jnp.sqrt(returns.level)


def _observed(
    own: Averages,
    measures: Averages | None,
    last: Array,
    repeats: Array,
    y: Array,
    seen: Array,
    realized: Array,
) -> tuple[Observation, Array, Array, Array]:
    """One asset's row and its `_Shares`, then its last return and how often that has repeated."""
    y, sd = jnp.where(seen, y, 0), jnp.sqrt(own.level)
    repeats = jnp.where(seen, jnp.where(stale.equal(y, last, sd), repeats + 1, 0), repeats)
    # A run of equal returns is a halt, so a constant asset never has a forecast.
    traded = seen & (repeats + 1 < stale.RUN) & ((own.days > 0) | (y != 0))
    sizes = own.values["size"]
    largest = _LARGEST * jnp.maximum(jnp.maximum(sizes[0], sizes[2]), sd)
    x = jnp.where(own.is_ready, jnp.clip(y, -largest, largest), y)
    active = traded & own.is_ready
    move, shock = (
        jnp.where(active, jnp.clip(x / scale, -_LARGEST_SHARED, _LARGEST_SHARED), 0)
        for scale in (sd, usual_size(own))
    )
    listed = active | (own.is_ready & (own.idle < IDLE_DAYS))

    observation, counts, rise = (
        Observation(x, traded, None, None),
        jnp.zeros_like(seen),
        jnp.zeros_like(y),
    )
    if measures is not None:
        measured = seen & (realized > 0)
        sd = jnp.sqrt(jnp.where(measured, realized, 1))
        latest = jnp.exp(measures.values["realized"][0])
        low, high = jnp.minimum(measures.level, latest), jnp.maximum(measures.level, latest)
        sd = jnp.where(measures.is_ready, jnp.clip(sd, low / _LARGEST, high * _LARGEST), sd)
        observation, counts = (
            Observation(x, traded, sd * sd, measured),
            measured & measures.is_ready,
        )
        rise = jnp.where(counts, jnp.log(sd) - measures.values["realized"][2], 0)
    shares = _Shares(seen, listed, active, move, jnp.abs(move), jnp.abs(shock), shock, counts, rise)
    return (
        observation,
        jnp.stack([x.astype(y.dtype) for x in shares]),
        jnp.where(seen, y, last),
        repeats,
    )


def _moved(
    version: int,
    panel: _Shares,
    own: Averages,
    measures: Averages | None,
    due: list[Array],
    row: Observation,
    shares: Array,
) -> tuple[tuple[Averages, Averages | None], list[Array]]:
    """One asset's averages after the row, and its entries for the quarters."""
    asset, x, step = _Shares(*shares), row.returns, jnp.minimum(panel.seen, 1)
    if version > 1:  # An asset misses little on a day when most others are shut too.
        step = panel.seen / jnp.maximum(panel.seen + panel.listed - panel.active, 1)
    # A surprise is a move of over twice the day's usual. Three imagined assets with ordinary
    # moves let a narrow panel have surprises too.
    usual = 0.2 + 0.8 * (panel.shock + 3) / (panel.active + 3)
    surprise, active = jnp.maximum(asset.shock / usual - 2, 0), asset.active > 0
    specific = jnp.abs(asset.move - panel.move / jnp.maximum(panel.active, 1))
    others = (panel.signed_shock - asset.signed_shock) / jnp.maximum(panel.active - 1, 1)
    shock, others, size = asset.signed_shock, jnp.where(active, others, 0), usual_size(own)
    # Whether this asset's shocks are larger after falls, as those of stocks are, or after rises.
    leverage = own.values["sign"][1] / size * (jnp.minimum(asset.shock, 4) - 0.9)
    news = {
        "level": x * x,
        "size": jnp.abs(x),
        "trimmed": jnp.where(active, jnp.minimum(jnp.abs(x), 3 * size), jnp.abs(x)),
        "downside": jnp.where(x < 0, 1.6 * x * x, 0.4 * x * x),
        "sign": x,
        "specific": jnp.where(active, specific, 0),
        "surprise": surprise,
        "leverage": jnp.where(active, leverage, 0),
        "tie": jnp.stack([shock * others, shock * shock, others * others]),
    }
    own = own.after(RETURN_AVERAGES, news, row.traded, step)
    entry = blended(due[0], surprise, active)
    if measures is None or row.realized is None or row.measured is None:
        return (own, None), [entry]
    # These averages are of the realized volatility and of its logarithm.
    sd, surprise = jnp.sqrt(row.realized), asset.rise - panel.rise / (panel.measured + 1)
    news = {"level": sd, "realized": jnp.log(sd)}
    measures = measures.after(REALIZED_AVERAGES, news, row.measured, step)
    return (own, measures), [entry, blended(due[1], surprise, asset.measured > 0)]
