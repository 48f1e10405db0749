"""Distances and networks as labelled tables and graphs, for looking at and passing on."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.data.labels import dates_of
from jaxvol.errors import InputError
from jaxvol.networks.graphs import NetworkLike

from ._frames import return_table
from .features import DistanceTable
from .graphs import FixedNetwork, as_network
from .matrices import normalize_spectral, stage_weights
from .measures import measure
from .rules import Distance, as_distance

if TYPE_CHECKING:
    import networkx as nx


def distances(returns: pd.DataFrame, distance: Distance = "euclidean") -> pd.DataFrame:
    """Distances between assets, each pair on the days it shares; NaN if it shares too few.

    "euclidean" is between the return series; "correlation" is sqrt(2 (1 - correlation));
    "absolute_correlation" is 1 - |correlation|; "monthly_correlation" is 1 - the average over
    calendar months of |correlation|; "volatility" is between the autoregressive
    coefficients of ln r², by Yule-Walker at the order of least AIC up to 10 log10(days), where
    a zero square counts as the smallest other one.

    Euclidean distances are scaled to the full length. Rows without dates form months of 21, and a
    pair needs half of a month's rows. A month with one row or a constant asset is skipped, but if
    constant assets would cost over half of the months, only their own pairs skip them.
    """
    table, distance = return_table(returns), as_distance(distance)
    assets = list(table.columns)
    if isinstance(distance, DistanceTable):
        matrix = distance.between(assets)
    else:
        matrix = measure(distance, table.to_numpy(), assets, _dates(table))
    return pd.DataFrame(matrix, table.columns, table.columns)


def weight_matrix(
    network: NetworkLike,
    returns: pd.DataFrame | None = None,
    *,
    normalize: str | None = None,
    stage: int | None = None,
) -> pd.DataFrame:
    """A network's weights, assets x assets; row i holds the neighbours of asset i.

    Args:
        network: anything that `as_network` takes.
        returns: the rows to build it from. A fixed network, or a rule on a table of features,
            does without.
        normalize: None for raw weights, "rows" or "spectral".
        stage: give W_r for this r instead, whose rows sum to 1; see `stage_weights`.
    """
    if normalize not in (None, "rows", "spectral"):
        raise InputError(f"normalize must be None, 'rows' or 'spectral', got {normalize!r}")
    if stage is not None and (stage == 0 or normalize == "spectral"):
        raise InputError("stages count from 1, and their weights are always normalised by row")
    network = as_network(network)
    table = pd.DataFrame(columns=_own_assets(network)) if returns is None else return_table(returns)
    weights = network.weights(table.to_numpy(), list(table.columns), _dates(table))
    if stage is not None or normalize == "rows":
        weights = stage_weights(weights, stage or 1)[-1]
    elif normalize == "spectral":
        weights = normalize_spectral(weights)
    return pd.DataFrame(weights, table.columns, table.columns)


def to_networkx(network: NetworkLike, returns: pd.DataFrame | None = None) -> "nx.Graph":
    """The raw weights as a Graph if they are symmetric, else a DiGraph; isolated assets stay.

    Args:
        returns: The rows to build it from, if it is a rule on returns.
    """
    import networkx as nx

    weights = weight_matrix(network, returns)
    matrix = weights.to_numpy()
    kind = nx.Graph if np.array_equal(matrix, matrix.T) else nx.DiGraph
    graph = nx.from_numpy_array(matrix, create_using=kind)
    return nx.relabel_nodes(graph, dict(enumerate(weights.index)))


def _own_assets(network: Any) -> list:
    if isinstance(network, FixedNetwork):
        return list(network.nodes)
    if isinstance(distance := getattr(network, "distance", None), DistanceTable):
        return list(distance.assets)
    raise InputError(f"{network!r} is built from returns: pass them too")


def _dates(table: pd.DataFrame) -> np.ndarray | None:
    dates = dates_of(table.index, "returns")
    return None if dates is None else dates.tz_localize(None).to_numpy()
