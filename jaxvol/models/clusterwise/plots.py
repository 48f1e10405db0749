"""Plots of daily volatility clusters. State 0 is the noise; 1, 2... go from the calmest up."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.evaluation._tables import Table, checked_table, reject
from jaxvol.report.figures.canvas import (
    BESIDE,
    GRAY,
    PLAIN,
    legend,
    name_ticks,
    one_axes,
    time_axis,
)
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mixtures(Protocol):
    """Tables with a row a date, as in the result of `jv.clusterwise.cluster`."""

    @property
    def weights(self) -> pd.DataFrame: ...
    @property
    def means(self) -> pd.DataFrame: ...
    @property
    def stds(self) -> pd.DataFrame: ...
    @property
    def noise_bounds(self) -> pd.DataFrame: ...


def cluster_densities(
    clusters: Mixtures, realized: Table, date: Hashable | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One day's variances as a histogram, under each state's weighted density.

    Args:
        realized: The variances that were clustered.
        clusters: The result of `jv.clusterwise.cluster(realized)`.
        date: By default the last.
    """
    if not hasattr(clusters, "noise_bounds"):
        raise InputError(f"clusters must come from jv.clusterwise.cluster; got {type(clusters)}")
    date = clusters.weights.index[-1] if date is None else date
    weights, means, stds, bounds = (
        _row(table, date, "clusters")
        for table in (clusters.weights, clusters.means, clusters.stds, clusters.noise_bounds)
    )
    values = _row(checked_table(realized, "realized"), date, "realized").dropna().to_numpy()
    groups = means.dropna().index
    if not len(values) or not len(groups):
        raise InputError(f"there are no clusters on {label(weights.name)}")

    # The noise can reach so far that the groups would be squeezed into a sliver.
    reach = (means + 4 * stds).max()
    high = min(max(values.max(), reach), 2 * max(reach, np.nan_to_num(bounds["lower"])))
    grid = np.linspace(0, 1.02 * high or 1.0, 800)
    edges = np.linspace(0, grid[-1], np.clip(len(values) // 2, 20, 80))
    heights = np.histogram(values, edges)[0] / (len(values) * edges[1])
    ax = one_axes(ax)
    handles: list[Any] = [ax.stairs(heights, edges, fill=True, color=GRAY, alpha=0.6)]
    beyond = int((values > grid[-1]).sum())
    names = [f"{len(values)} assets" + f", {beyond} off the scale" * bool(beyond)]
    colors = _state_colors(len(means))
    for state in groups:
        z = (grid - means[state]) / stds[state]
        density = weights[state] * np.exp(-z * z / 2) / (stds[state] * np.sqrt(2 * np.pi))
        handles += ax.plot(grid, density, color=colors[state])
        names.append(f"{_state_name(state)} ({weights[state]:.0%})")
    if weights.get(0, 0) > 0:
        inside = (grid >= bounds["lower"]) & (grid <= bounds["upper"])
        density = inside * weights[0] / (bounds["upper"] - bounds["lower"])
        handles += ax.plot(grid, np.where(inside, density, np.nan), color=colors[0], linewidth=2.5)
        names.append(f"{_state_name(0)} ({weights[0]:.0%})")
    legend(ax, handles, names, loc="upper right")
    ax.set(xlabel="variance", ylabel="density", xlim=grid[[0, -1]])
    ax.set_title(label(weights.name), **PLAIN)
    return ax


def memberships(labels: Table, *, ax: "Axes | None" = None) -> "Axes":
    """Each asset's state on each date, from `clusters.labels`; the riskiest assets are on top.

    Args:
        labels: Dates x assets.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    table = checked_table(labels, "labels")
    states = table.to_numpy()
    reject((states < 0) | (states % 1 > 0), table, "labels is not a state 0, 1, 2...")
    groups = int(np.nanmax(states, initial=1))
    risk = table.where(table != 0, groups + 1).mean()
    table = table[risk.sort_values(ascending=False, kind="stable").index]
    ax = one_axes(ax, (9, 4.8))
    colors = _state_colors(groups)
    ax.pcolormesh(
        time_axis(ax, table.index),
        np.arange(table.shape[1]),
        table.to_numpy().T,
        shading="nearest",
        cmap=ListedColormap(colors),
        vmin=-0.5,
        vmax=groups + 0.5,
        rasterized=True,
    )
    name_ticks(ax.yaxis, table.columns, most=30)
    ax.yaxis.set_inverted(True)
    order = [0, *range(groups, 0, -1)]
    handles = [Patch(color=colors[state]) for state in order]
    legend(ax, handles, map(_state_name, order), **BESIDE)
    return ax


def _row(table: pd.DataFrame, date: Any, what: str) -> pd.Series:
    row = table.loc[date] if date in table.index else None
    if not isinstance(row, pd.Series):
        first, last = map(label, table.index[[0, -1]])
        raise InputError(f"{what} has no single row {label(date)}; it runs from {first} to {last}")
    return row


def _state_name(state: int) -> str:
    return f"group {state}" if state else "noise"


def _state_colors(groups: int) -> list[Any]:
    from matplotlib import colormaps

    return ["#d5481c", *colormaps["Blues"](np.linspace(0.35, 0.95, groups))]
