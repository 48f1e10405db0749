"""Line plots: volatilities and covariances through time."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.evaluation._tables import Table, align, checked_table, reject
from jaxvol.report.figures.canvas import GRAY, MOST_LINES, legend, lines, one_axes, time_axis
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def volatility(
    volatility: Table, returns: Table | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Volatilities through time: a line for each column, or the spread of more than ten.

    Args:
        volatility: Dates x assets, as `fit.volatility`, or dates x models for one asset.
        returns: Their sizes are drawn behind: one series, or a table that has the same assets
            (then their root mean square on each date).
    """
    table = checked_table(volatility, "volatility")
    reject(table.to_numpy() < 0, table, "volatility is negative")
    if returns is not None:
        sizes = checked_table(returns, "returns")
        like = table if sizes.shape[1] > 1 else table.iloc[:, 0]
        sizes = align({"volatility": like}, {"returns": sizes})[0][1].loc[table.index]
    ax = one_axes(ax)
    x = time_axis(ax, table.index)
    handles, names = _lines_or_spread(ax, x, table, "assets")
    if returns is not None:
        size = ((sizes**2).mean(axis=1) ** 0.5).to_frame()
        handles += lines(ax, x, size, color=GRAY, linewidth=0.5, zorder=0.5)
        names.append("absolute return" if sizes.shape[1] == 1 else "root mean square return")
    legend(ax, handles, names, loc="upper left", ncols=1 + len(names) // 6)
    ax.set(ylabel="volatility", ylim=(0, None))
    return ax


def covariance_paths(
    covariances: pd.DataFrame,
    pairs: Sequence[tuple[Hashable, Hashable]] | None = None,
    *,
    correlation: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Covariances through time: a line for each pair of assets, or the spread of more than ten.

    Args:
        covariances: Rows (date, asset) x assets, as `fit.fitted("covariance")`.
        pairs: By default all.
        correlation: Scale each day's matrix to correlations.
    """
    if not isinstance(covariances, pd.DataFrame) or covariances.index.nlevels != 2:
        raise InputError("covariances must have the rows (date, asset), and a column an asset")
    assets, dates = covariances.columns, covariances.index.unique(0)
    if not covariances.index.equals(rows := pd.MultiIndex.from_product([dates, assets])):
        covariances = covariances.reindex(rows)
    matrices = covariances.to_numpy(float).reshape(len(dates), len(assets), len(assets))
    places = {asset: place for place, asset in enumerate(assets)}
    pairs = list(itertools.combinations(assets, 2) if pairs is None else pairs)
    for pair in pairs or [None]:  # type: ignore[list-item]
        if not isinstance(pair, tuple | list) or [x in places for x in pair] != [True, True]:
            raise InputError(f"pairs must be a list of pairs of the table's assets; got {pair!r}")
    i, j = np.array([[places[asset] for asset in pair] for pair in pairs]).T
    values = matrices[:, i, j]
    if correlation:
        scale = np.sqrt(np.einsum("tii->ti", matrices))
        scale = np.where(scale > 0, scale, np.nan)
        values = values / scale[:, i] / scale[:, j]
    table = pd.DataFrame(values, dates, [f"{label(a)}, {label(b)}" for a, b in pairs])
    ax = one_axes(ax)
    legend(ax, *_lines_or_spread(ax, time_axis(ax, dates), table, "pairs"))
    ax.set_ylabel("correlation" if correlation else "covariance")
    return ax


def _lines_or_spread(
    ax: "Axes", x: np.ndarray, table: pd.DataFrame, noun: str
) -> tuple[list[Any], list[Any]]:
    if table.shape[1] <= MOST_LINES:
        return lines(ax, x, table), list(table.columns)
    known = table.notna().any(axis=1).to_numpy()
    low, median, high = np.nanquantile(table.to_numpy()[known], [0.1, 0.5, 0.9], axis=1)
    (line,) = ax.plot(x[known], median, linewidth=1.1)
    band = ax.fill_between(x[known], low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return [line, band], [f"median of {table.shape[1]:,} {noun}", "middle 80%"]
