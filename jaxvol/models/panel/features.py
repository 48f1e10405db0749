"""The features of the panel model, none of which has units, and the weights it starts from."""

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

_OF_THE_MARKET = ("size_4", "size_16", "size_64", "sign_2", "sign_10")

# Round figures, towards which the weights are shrunk. A feature that is not listed has 0.
_PRIOR = {
    "size_4": 0.5,
    "size_16": 0.5,
    "size_64": 0.4,
    "sign_10": -0.4,
    "market_size_4": 0.5,
    "market_size_64": -0.2,
    "market_sign_10": -0.5,
    "echo": 0.5,
    "gap": 0.5,
    "youth": 0.5,
}
_PRIOR_WITH_REALIZED = {
    **{f"realized_{life}": 0.4 for life in REALIZED_AVERAGES["realized"]},
    "market_realized_0.3": 0.5,
    "market_realized_8": -0.2,
    "market_realized_32": -0.3,
    "market_sign_2": -0.2,
    "echo": 0.3,
    "youth": 0.3,
}


def _labels(name: str) -> list[str]:
    return [f"{name}_{life}" for life in (RETURN_AVERAGES | REALIZED_AVERAGES)[name]]


def _names(with_realized: bool) -> tuple[list[str], list[str]]:
    """The features of each asset, and those that are the same for all."""
    realized = _labels("realized") if with_realized else []
    realized += ["realized_square"] * with_realized
    own = [*_labels("size"), *_labels("sign"), "specific", *_labels("surprise"), *realized]
    own += ["realized_echo"] * with_realized
    market = [f"market_{name}" for name in (*_OF_THE_MARKET, *realized)]
    return [*own, "echo", "gap", "youth"], [*market, "comovement", "intercept"]


def feature_names(with_realized: bool) -> list[str]:
    own, market = _names(with_realized)
    return own + market


def prior_weights(with_realized: bool, horizon: Array | int) -> Weights:
    """An average matters less for a day that is several of its half-lives away."""
    names, prior = feature_names(with_realized), _PRIOR_WITH_REALIZED if with_realized else _PRIOR
    lasting = {"gap": "0.1", "echo": "inf", "youth": "inf"}
    lives = [float(lasting.get(x, x.rpartition("_")[2])) if x in prior else 1.0 for x in names]
    steps = jnp.asarray(horizon - 1, float)
    return np.array([prior.get(name, 0.0) for name in names]) / (1 + steps / (4 * np.array(lives)))


class Features(NamedTuple):
    """What is known before a row. In a window each field has a leading axis of rows."""

    own: Float[Array, "*rows own assets"]
    market: Float[Array, "*rows market"]
    level: Float[Array, "*rows assets"]
    """The slow variance; 1 where the asset is not `ready`."""
    ready: Flags

    @classmethod
    def of(cls, memory: Memory, horizon: Array | int, of_realized: bool) -> "Features":
        """`of_realized` says whether the realized variance is what is forecast."""
        quarters = (memory.quarter, memory.realized_quarter)
        own, level, ready, shares = along_last_axis(
            functools.partial(_of_asset, of_realized),
            memory.returns,
            memory.realized,
            *(quarter and quarter.echo(horizon) for quarter in quarters),
        )
        sums = jnp.sum(shares, axis=1)
        means = sums[1:] / jnp.maximum(sums[0], 1)
        together, each = memory.common
        comovement = jnp.where(each > 0, together / jnp.where(each > 0, each, 1), 0.5)
        rest = jnp.stack([jnp.log((comovement + _FLOOR) / (0.5 + _FLOOR)), jnp.ones_like(each)])
        return cls(own, jnp.concatenate([means, rest]), level, ready)

    def log_ratio(self, weights: Weights) -> Array:
        """ln(variance / level)."""
        count = self.own.shape[-2]
        if self.own.ndim == 2:  # One row's sum of slices fuses with the features themselves.
            own = (weights[k] * self.own[k] for k in range(count))
            return sum(own, jnp.sum(self.market * weights[count:]))
        # As a product for each row, it and its gradient read the features in place.
        each = jnp.broadcast_to(weights[:count], self.own.shape[:2])
        return jnp.einsum("tkn,tk->tn", self.own, each) + (self.market @ weights[count:])[:, None]

    def without_echo(self, weights: Weights, with_realized: bool) -> Array:
        """The share of one row's variance that is not due to the quarterly echo."""
        place = _names(with_realized)[0].index("echo")
        return jnp.exp(-jnp.maximum(weights[place], 0) * self.own[place])

    def variance(self, weights: Weights, of_realized: bool) -> Array:
        """One row's forecast. Features far outside those that were fitted cannot make it wild."""
        names = _names(of_realized)[0]
        places = [names.index(name) for name in _labels("realized" if of_realized else "size")]
        averages = self.own[places[0] : places[-1] + 1]
        low = 2 * jnp.min(averages, axis=0, initial=0) - math.log(_MOST_BELOW)
        high = 2 * jnp.max(averages, axis=0, initial=0) + math.log(_MOST_ABOVE)
        ratio = jnp.exp(jnp.clip(self.log_ratio(weights), low, high))
        return jnp.where(self.ready, self.level * ratio, jnp.nan)


def _of_asset(
    of_realized: bool,
    returns: Averages,
    realized: Averages | None,
    echo: Array,
    realized_echo: Array,
) -> tuple[Array, Array, Array, Array]:
    """Its features, level and readiness; then 1 and its part in the market's features, or zeros."""
    values, sd = returns.values, jnp.sqrt(returns.level)
    parts = [
        jnp.log((_SIZE_TO_SD / sd * values["size"] + _FLOOR) * (1 / (1 + _FLOOR))),
        values["sign"] / usual_size(returns),
        jnp.log((values["specific"][:1] + _FLOOR) / (values["specific"][1:] + _FLOOR)),
        _damped(values["surprise"]),
    ]
    parts = [jnp.where(returns.is_ready, part, 0) for part in parts]
    target, level = returns, returns.level
    if realized is not None:
        # Where the measure has stopped, the size of the returns stands in for it.
        fresh = realized.is_ready & (realized.idle < IDLE_DAYS)
        relative = jnp.where(fresh, realized.values["realized"] - jnp.log(realized.level), parts[0])
        parts += [relative, relative[:1] ** 2, 4 * realized_echo[None]]
        if of_realized:
            target, level = realized, realized.level**2
    ready = target.is_ready
    gap = jnp.sqrt(1 + jnp.minimum(target.idle, IDLE_DAYS)) - 1
    youth = FIRST_DAYS / jnp.maximum(target.days, FIRST_DAYS)
    own = jnp.concatenate([*parts, jnp.stack([_damped(echo), gap, youth])])
    shared = jnp.concatenate([jnp.ones_like(sd)[None], parts[0][1:], parts[1], *parts[4:6]])
    is_member = ready & (target.idle < IDLE_DAYS)
    return own, jnp.where(ready, level, 1), ready, jnp.where(is_member, shared, 0)


def _damped(surprise: Array) -> Array:
    return 0.75 * (jnp.sqrt(1 + 4 * surprise) - 1)
