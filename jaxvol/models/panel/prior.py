"""The weights from which the panel model starts, and how hard a fit is pulled back to them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.panel import learned
from jaxvol.models.panel.features import Design, Weights
from jaxvol.models.panel.memory import REALIZED_AVERAGES

# The ridge, in units of summed QLIKE: a part that steadies a narrow panel, and a part for each
# asset, as assets that move together are worth far fewer than their number.
_RIDGE, _RIDGE_OWN, _RIDGE_MARKET = 400.0, 2.0, 4.0
REALIZED_NOISE = 0.25
"""A realized variance is far less noisy than a squared return, and gets this share of the ridge."""

# Round figures. A feature that is not listed has 0.
_ROUND = {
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
_ROUND_WITH_REALIZED = {
    **{f"realized_{life}": 0.4 for life in REALIZED_AVERAGES["realized"]},
    "market_realized_0.3": 0.5,
    "market_realized_8": -0.2,
    "market_realized_32": -0.3,
    "market_sign_2": -0.2,
    "echo": 0.3,
    "youth": 0.3,
}
# Those weights alone forecast about this much too low, since a mean of logarithms is low.
_ROUND_INTERCEPT = 0.2


def is_learned(design: Design) -> bool:
    return design.version > 1 and not design.of_realized


def narrowness(width: Array | float) -> Array | float:
    """1 for a single asset, which is its own market, and near 0 for many."""
    return 2 / (1 + width)


def prior_weights(design: Design, horizon: Array | int, width: Array | float) -> Weights:
    """`width` is the mean number of assets in a row."""
    if not is_learned(design):
        return _round(design, horizon)
    unlisted = (0.0,) * len(learned.HORIZONS)
    wide, alone = (
        np.array([table.get(name, unlisted) for name in design.names])
        for table in (learned.WIDE, learned.ALONE)
    )
    knots = np.arange(len(unlisted), dtype=float)
    place = jnp.interp(jnp.log(jnp.asarray(horizon, float)), np.log(learned.HORIZONS), knots)
    share = narrowness(jnp.maximum(width, 1))
    weights = (wide + share * (alone - wide)) @ jnp.maximum(1 - jnp.abs(knots - place), 0)
    if not design.with_realized:
        return weights
    # Halfway between a forecast from the returns and one from the realized variances.
    intercept = _ROUND_INTERCEPT * (np.array(design.names) == "intercept")
    return (weights + _round(design, horizon) + intercept) / 2


def _round(design: Design, horizon: Array | int) -> Weights:
    """An average matters less for a day that is several of its half-lives away."""
    names, prior = design.names, _ROUND_WITH_REALIZED if design.with_realized else _ROUND
    lasting = {"gap": "0.1", "echo": "inf", "youth": "inf"}
    lives = [float(lasting.get(x, x.rpartition("_")[2])) if x in prior else 1.0 for x in names]
    steps = jnp.asarray(horizon - 1, float)
    return np.array([prior.get(name, 0.0) for name in names]) / (1 + steps / (4 * np.array(lives)))


def ridge(design: Design, horizon: Array | int, width: Array) -> Weights:
    """A window holds few independent outcomes of distant days, so it may move their weights less.

    That goes for the intercept above all, which would rise and fall as a crisis enters and leaves
    the window. It is free only where the prior has no learned value for it.
    """
    places = np.arange(len(design.names))
    each = np.where(places < len(design.own), _RIDGE_OWN, _RIDGE_MARKET).astype(width.dtype)
    found, days = _RIDGE + each * width, jnp.asarray(horizon, width.dtype)
    if is_learned(design):
        return found * days**1.5
    found *= jnp.sqrt(days) * (REALIZED_NOISE if design.of_realized else 1.0)
    return jnp.where(places < places[-1], found, 0)
