"""The features of the panel model, none of which has units."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvol.backends.lanes import along_last_axis
from jaxvol.models.panel.memory import (
    FIRST_DAYS,
    IDLE_DAYS,
    REALIZED_AVERAGES,
    RETURN_AVERAGES,
    Averages,
    Flags,
    Memory,
    usual_size,
)

Weights = Float[Array, " features"]

# The ratio of a typical return's standard deviation to its mean absolute value.
_SIZE_TO_SD = 1.3
_FLOOR = 0.1
# No forecast is this many times below the least of the asset's own averages, or above the greatest.
_MOST_BELOW, _MOST_ABOVE = 8.0, 20.0
# An asset's own response to falls counts for half once it rests on this many days.
_LEVERAGE_DAYS = 250
# With ordinary tails, an asset's mean absolute return is at least this share of its deviation.
_ORDINARY_SIZE = 0.7

_OF_RETURNS = {
    1: "size_1 size_4 size_16 size_64 sign_2 sign_10 specific surprise_1 surprise_8",
    2: "size_4 size_16 size_64 size_250 trimmed_10 downside_10 sign_10 leverage lag specific "
    "surprise_1 surprise_8",
}
_OF_THE_MARKET = ("size_4", "size_16", "size_64", "sign_2", "sign_10")


def _labels(name: str) -> list[str]:
    return [f"{name}_{life}" for life in (RETURN_AVERAGES | REALIZED_AVERAGES)[name]]


class Design(NamedTuple):
    """Which features a model has, and what it forecasts."""

    version: int
    with_realized: bool
    of_realized: bool = False

    @property
    def _realized(self) -> list[str]:
        return [*_labels("realized"), "realized_square"] * self.with_realized

    @property
    def own(self) -> list[str]:
        echoes = ["realized_echo"] * self.with_realized + ["echo"]
        return [*_OF_RETURNS[self.version].split(), *self._realized, *echoes, "gap", "youth"]

    @property
    def pooled(self) -> list[str]:
        """The features whose means over the panel are features too."""
        return [*_OF_THE_MARKET, *self._realized]

    @property
    def names(self) -> list[str]:
        return [*self.own, *(f"market_{x}" for x in self.pooled), "comovement", "intercept"]


class Features(NamedTuple):
    """What is known before a row. In a window each field has a leading axis of rows."""

    own: Float[Array, "*rows own assets"]
    market: Float[Array, "*rows market"]
    level: Float[Array, "*rows assets"]
    """The slow variance; 1 where the asset is not `ready`."""
    ready: Flags

    @classmethod
    def of(cls, memory: Memory, horizon: Array | int, design: Design) -> "Features":
        own, level, ready, shares = along_last_axis(
            functools.partial(_of_asset, design),
            memory.returns,
            memory.realized,
            [quarter.echo(horizon) for quarter in memory.quarters],
        )
        sums = jnp.sum(shares, axis=1)
        means = sums[1:] / jnp.where(sums[0] > 0, sums[0], 1)
        if "lag" in design.own:  # So far it holds the asset's tie to the others.
            behind = means[design.pooled.index("size_4")] - own[design.own.index("size_4")]
            is_lag = np.array(design.own)[:, None] == "lag"
            own = jnp.where(is_lag, own * behind[None], own)
        together, each = memory.common
        comovement = jnp.where(each > 0, together / jnp.where(each > 0, each, 1), 0.5)
        rest = jnp.stack([jnp.log((comovement + _FLOOR) / (0.5 + _FLOOR)), jnp.ones_like(each)])
        return cls(own, jnp.concatenate([means, rest]), level, ready)

    def at(self, memory: Memory, horizon: Array | int, design: Design) -> "Features":
        """One row's features for another horizon. Only the echoes differ."""
        own = self.own
        echoes = [quarter.echo(horizon) for quarter in memory.quarters]
        for name, values in _echoes(echoes).items():
            own = jnp.where(np.array(design.own)[:, None] == name, values[None], own)
        return self._replace(own=own)

    def log_ratio(self, weights: Weights) -> Array:
        """ln(variance / level)."""
        count = self.own.shape[-2]
        if self.own.ndim == 2:  # One row's sum of slices fuses with the features themselves.
            own = (weights[k] * self.own[k] for k in range(count))
            return sum(own, jnp.sum(self.market * weights[count:]))
        # As a product for each row, it and its gradient read the features in place.
        each = jnp.broadcast_to(weights[:count], self.own.shape[:2])
        return jnp.einsum("tkn,tk->tn", self.own, each) + (self.market @ weights[count:])[:, None]

    def without_echo(self, weights: Weights, design: Design) -> Array:
        """The share of one row's variance that is not due to the quarterly echo."""
        place = design.own.index("echo")
        return jnp.exp(-jnp.maximum(weights[place], 0) * self.own[place])

    def variance(self, weights: Weights, design: Design) -> Array:
        """The forecast. Features far outside those that were fitted cannot make it wild."""
        labels = _labels("realized" if design.of_realized else "size")
        places = [k for k, name in enumerate(design.own) if name in labels]
        averages = self.own[..., places[0] : places[-1] + 1, :]
        low = 2 * jnp.min(averages, axis=-2, initial=0) - math.log(_MOST_BELOW)
        high = 2 * jnp.max(averages, axis=-2, initial=0) + math.log(_MOST_ABOVE)
        ratio = jnp.exp(jnp.clip(self.log_ratio(weights), low, high))
        return jnp.where(self.ready, self.level * ratio, jnp.nan)


def _of_asset(
    design: Design, returns: Averages, realized: Averages | None, echoes: list[Array]
) -> tuple[Array, Array, Array, Array]:
    """Its features, level and readiness; then its say in the market's features, and its part."""
    found = _of_returns(returns)
    target, level = returns, returns.level
    if realized is not None:
        # Where the measure has stopped, the size of the returns stands in for it.
        fresh = realized.is_ready & (realized.idle < IDLE_DAYS)
        relative = realized.values["realized"] - jnp.log(realized.level)
        for k, (name, size) in enumerate(zip(_labels("realized"), _labels("size"), strict=False)):
            found[name] = jnp.where(fresh, relative[k], found[size])
        found["realized_square"] = found[_labels("realized")[0]] ** 2
        if design.of_realized:
            target, level = realized, realized.level**2
    ready = target.is_ready
    found |= _echoes(echoes)
    found["gap"] = jnp.sqrt(1 + jnp.minimum(target.idle, IDLE_DAYS)) - 1
    found["youth"] = FIRST_DAYS / jnp.maximum(target.days, FIRST_DAYS)

    say = (ready & (target.idle < IDLE_DAYS)).astype(level.dtype)
    if design.version > 1:
        # A level that rests on a few huge returns, as after a bad price, distorts the features.
        size = returns.values["size"][-1] / (_ORDINARY_SIZE * jnp.sqrt(returns.level))
        say *= jnp.where(returns.is_ready, jnp.minimum(size, 1) ** 4, 1)
    shares = jnp.stack([say, *(jnp.where(say > 0, say * found[x], 0) for x in design.pooled)])
    return jnp.stack([found[x] for x in design.own]), jnp.where(ready, level, 1), ready, shares


def _of_returns(returns: Averages) -> dict[str, Array]:
    values, level, days = returns.values, returns.level, returns.days

    def relative(size: Array) -> Array:
        return jnp.log((_SIZE_TO_SD / jnp.sqrt(level) * size + _FLOOR) * (1 / (1 + _FLOOR)))

    signs, specific = values["sign"] / usual_size(returns), values["specific"] + _FLOOR
    averages = {
        "size": relative(values["size"]),
        "trimmed": relative(values["trimmed"]),
        "downside": jnp.log(0.8 * values["downside"] / level + 0.2) / 2,
        "sign": signs,
        "surprise": _damped(values["surprise"]),
    }
    averages = {name: jnp.where(returns.is_ready, x, 0) for name, x in averages.items()}
    found = {label: x[k] for name, x in averages.items() for k, label in enumerate(_labels(name))}
    product, own, others = values["tie"]
    return found | {
        "specific": jnp.log(specific[0] / specific[1]),
        "leverage": 10 * values["leverage"][0] * days / (days + _LEVERAGE_DAYS) * found["sign_10"],
        "lag": product / jnp.sqrt(own * others + 1e-6),
    }


def _echoes(echoes: list[Array]) -> dict[str, Array]:
    found = {"echo": _damped(echoes[0])}
    return found | {"realized_echo": 4 * echoes[1]} if echoes[1:] else found


def _damped(surprise: Array) -> Array:
    return 0.75 * (jnp.sqrt(1 + 4 * surprise) - 1)
