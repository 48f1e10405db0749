"""ln r², and the floor that keeps zero returns and rounding noise from dominating it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.panel import Panel
from jaxvol.core.plan import Plan

PREPARED = ("log_square", "log_floor")
"""Series that the host works out once, because a logarithm or a sort costs more than a fit."""


def log_square(y: Array) -> Array:
    """ln y², which is -inf at zero but has a finite derivative there."""
    return jnp.where(y == 0, -jnp.inf, 2 * jnp.log(jnp.abs(jnp.where(y == 0, 1, y))))


def log_floor(y: Array, quantile: float) -> Array:
    """The log of a quantile of each column's non-zero squares; 0 for a column that has none."""
    squares = jnp.where(y == 0, jnp.nan, y * y)
    squares = jnp.where(jnp.any(y != 0, axis=0, keepdims=True), squares, 1)
    return jnp.log(jnp.nanquantile(squares, quantile, axis=0))


def floored(x: Array, floor: Array, quantile: float) -> Array:
    """With `quantile` 0 only exact zeros are raised, also when a later square sets a new low."""
    return jnp.where(x < (floor if quantile else jnp.finfo(x.dtype).min), floor, x)


def with_log_squares(panel: Panel, plan: Plan, quantile: float) -> Panel:
    """Add ln r², and each window's log floor in that window's last row."""
    returns = panel.returns
    floors, observed = np.zeros_like(returns), ~np.isnan(returns)
    for asset in range(returns.shape[1]):
        _, rows, starts, stops = plan.of_unit(0 if plan.joint else asset)
        starts, stops = starts[stops > 0], stops[stops > 0]
        lowest = _window_quantiles(returns[rows, asset] ** 2, starts, stops, quantile)
        floors[rows[stops - 1], asset] = np.log(lowest)
    with np.errstate(divide="ignore"):
        x = 2 * np.log(np.abs(returns))
    return panel.with_series(log_square=np.where(observed, x, 0), log_floor=floors)


def _window_quantiles(
    values: np.ndarray, starts: np.ndarray, stops: np.ndarray, quantile: float
) -> np.ndarray:
    """A low quantile of the positive values in each range, or 1, from one sort of them all.

    Only the smallest few values can matter, so the search begins with those and widens for the
    windows that hold too few of them.
    """
    positive = np.flatnonzero(values > 0)
    counts = np.searchsorted(positive, stops) - np.searchsorted(positive, starts)
    order = positive[np.argsort(values[positive])]
    rank = quantile * (counts - 1)
    result, waiting = np.ones(len(stops)), np.flatnonzero(counts)
    width = int(2 * quantile * len(order)) + 16
    while len(waiting):
        smallest = order[:width]
        inside = (smallest >= starts[waiting, None]) & (smallest < stops[waiting, None])
        seen, wanted = inside.cumsum(axis=1, dtype=np.int32), rank[waiting, None]
        below, above = (
            values[smallest[np.argmax(seen > rounded(wanted), axis=1)]]
            for rounded in (np.floor, np.ceil)
        )
        result[waiting] = below + (rank[waiting] % 1) * (above - below)
        waiting, width = waiting[seen[:, -1] <= np.ceil(rank[waiting])], 4 * width
    return result
