"""Plots of assets x assets tables: heat maps and networks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol import networks
from jaxvol.checks import whole_number
from jaxvol.errors import InputError
from jaxvol.evaluation._tables import checked_table
from jaxvol.networks.graphs import NetworkLike
from jaxvol.report.figures.canvas import PLAIN, name_ticks, one_axes
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 12
_MOST_NAMED_NODES = 60
_MOST_ARROWS = 300


def covariance(
    matrix: pd.DataFrame, *, correlation: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """A heat map of one matrix, as `forecast.covariance.loc[1]`, or of its correlations.

    Args:
        matrix: Assets x assets.
        correlation: Scale it to a unit diagonal.
    """
    table = square(matrix, "matrix")
    values = table.to_numpy()
    if correlation:
        scale = np.sqrt(np.where(np.diag(values) > 0, np.diag(values), np.nan))
        values = values / np.outer(scale, scale)
    limit = 1.0 if correlation else np.nanmax(np.abs(values), initial=0) or 1.0
    name, pattern = ("correlation", "{:.2f}") if correlation else ("covariance", "{:.2g}")
    return heat_map(ax, values, table.columns, name, pattern, "RdBu_r", (-limit, limit))


def network(
    network: NetworkLike,
    returns: pd.DataFrame | None = None,
    *,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Assets and their links, which are wider where they weigh more, and red where negative.

    Args:
        network: A table of weights, a networkx graph, or a rule, which needs `returns`. A link
            that goes one way has an arrow, from the row's asset to the column's, unless there are
            hundreds. Links of an asset to itself are not drawn.
        seed: For the spring layout.
    """
    import networkx as nx

    # Models take no negative weights, but estimated networks have them.
    if isinstance(network, nx.Graph) and returns is None:
        weights = square(nx.to_pandas_adjacency(network), "network")
    elif isinstance(network, pd.DataFrame) and returns is None:
        weights = square(network, "network")
    else:
        weights = networks.weight_matrix(network, returns)
    matrix = weights.fillna(0).to_numpy() * (1 - np.eye(len(weights)))
    matrix /= np.abs(matrix).max() or 1
    directed = not np.array_equal(matrix, matrix.T)
    graph = nx.from_numpy_array(matrix, create_using=nx.DiGraph if directed else nx.Graph)
    places = _layout(np.maximum(abs(matrix), abs(matrix.T)), whole_number("seed", seed, 0))
    named = len(graph) <= _MOST_NAMED_NODES
    node_size = 130 if named else 14
    links = [weight for *_, weight in graph.edges(data="weight")]
    ax = one_axes(ax, (7, 6.5))
    nx.draw_networkx_edges(
        graph,
        dict(enumerate(places)),
        ax=ax,
        width=[(0.3 + 1.2 * abs(weight)) * (1 if named else 0.4) for weight in links],
        edge_color=["#d5481c" if weight < 0 else "#a6a6a6" for weight in links],
        node_size=node_size,
        arrows=directed and graph.number_of_edges() <= _MOST_ARROWS,
    )
    ax.scatter(
        places[:, 0], places[:, 1], s=node_size, edgecolors="white", linewidths=0.6, zorder=2
    )
    above = {"textcoords": "offset points", "ha": "center", "fontsize": "small", **PLAIN}
    for asset, place in zip(weights.index, places, strict=True) if named else ():
        ax.annotate(label(asset), tuple(place), (0, 7), **above)
    ax.set_axis_off()
    return ax


def _layout(links: np.ndarray, seed: int) -> np.ndarray:
    import networkx as nx

    # A faint pull between all pairs keeps isolated assets from flying off and squashing the rest.
    pulls = links + 0.5 / len(links) * (1 - np.eye(len(links)))
    places = nx.spring_layout(nx.from_numpy_array(pulls), seed=seed, iterations=100)
    return np.array([places[node] for node in range(len(links))])


def square(matrix: Any, what: str) -> pd.DataFrame:
    """With its rows in the order of its columns."""
    table = checked_table(matrix, what)
    if len(table) != table.shape[1] or set(table.index) != set(table.columns):
        stacked = table.index.nlevels > table.columns.nlevels
        hint = "; pick one matrix with .loc[...]" * stacked
        raise InputError(f"{what} must have the same assets as rows and as columns{hint}")
    return table.loc[table.columns]


def heat_map(
    ax: "Axes | None",
    values: np.ndarray,
    assets: pd.Index,
    name: str,
    pattern: str,
    colors: str,
    limits: tuple[float, float],
) -> "Axes":
    ax = one_axes(ax, (7, 6))
    image = ax.imshow(values, colors, vmin=limits[0], vmax=limits[1], interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=name, shrink=0.8)
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, assets)
    for row, column in np.argwhere(~np.isnan(values)) if len(assets) <= _MOST_NUMBERED else ():
        value = values[row, column]
        ink = "white" if abs(value) > 0.6 * limits[1] else "black"
        style = {"ha": "center", "va": "center", "fontsize": "x-small", "color": ink}
        ax.text(column, row, pattern.format(value), style)
    return ax
