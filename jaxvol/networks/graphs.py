"""A user's own network: a networkx graph, a labelled matrix or an edge list."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, warn

from ._frames import is_square, square_values
from .base import Network, label_order, locate, plain_label, quoted

if TYPE_CHECKING:
    import networkx as nx

Edges: TypeAlias = Iterable[Sequence[Hashable]] | pd.DataFrame
NetworkLike: TypeAlias = "Network | nx.Graph | np.ndarray | Edges"


@dataclass(frozen=True, repr=False)
class FixedNetwork(Network):
    """Weights that do not depend on returns. Build it with `as_network` or a `from_*` function.

    Link k makes `nodes[columns[k]]` a neighbour of `nodes[rows[k]]`, with weight `values[k]`.
    `lists_all_nodes` is False for an edge list, which has no way to mention an isolated asset.

    Args:
        nodes: The labels.
        rows, columns, values: The two ends and the weight of each link.
    """

    nodes: tuple[Hashable, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    values: tuple[float, ...]
    lists_all_nodes: bool = True

    def __post_init__(self) -> None:
        kinds: dict[str, Any] = {"nodes": plain_label, "rows": int, "columns": int, "values": float}
        for name, kind in kinds.items():
            object.__setattr__(self, name, tuple(map(kind, getattr(self, name))))

    def __repr__(self) -> str:
        return f"FixedNetwork({len(self.nodes)} nodes, {len(self.values)} directed links)"

    def weights(
        self, returns: np.ndarray, assets: Sequence[Hashable], dates: np.ndarray | None = None
    ) -> np.ndarray:
        assets = list(assets)
        label_order(assets, "the list of assets")
        known, wanted = set(self.nodes), set(assets)
        extra = [node for node in self.nodes if node not in wanted]
        isolated = [] if self.lists_all_nodes else [a for a in assets if a not in known]
        if extra and isolated:
            # Each alone is ordinary; together they are what a misspelt label looks like.
            raise InputError(
                f"the edge list names {quoted(extra)}, not in the data, and has no edge for "
                f"{quoted(isolated)}. Correct the labels, or give from_edges the full list of nodes"
            )
        nodes = [*self.nodes, *isolated]
        chosen = locate(assets, nodes, "the network")
        if extra:
            warn(f"the network's nodes {quoted(extra)} are not in the data and are left out")
        if isolated:
            warn(f"the edge list has no edge for {quoted(isolated)}, left without neighbours")
        matrix = np.zeros((len(nodes), len(nodes)))
        matrix[list(self.rows), list(self.columns)] = self.values
        return matrix[np.ix_(chosen, chosen)]


def as_network(network: NetworkLike) -> Network:
    """A rule as it is; a networkx graph, labelled matrix or edge list as a `FixedNetwork`.

    An edge list is read as undirected; see `from_edges`. A square array has the labels 0..n-1.
    """
    if isinstance(network, Network):
        return network
    if isinstance(network, pd.DataFrame):
        is_edges = {"source", "target"} <= set(network.columns) and not is_square(network)
        return from_edges(network) if is_edges else _from_matrix(network)
    if hasattr(network, "is_directed"):
        return from_networkx(network)
    if hasattr(network, "shape"):
        if len(network.shape) == 2 and network.shape[0] == network.shape[1]:
            dense = network.toarray() if hasattr(network, "toarray") else np.asarray(network)
            return _from_matrix(pd.DataFrame(dense))
    elif isinstance(network, Iterable) and not _is_text_or_dict(network):
        return from_edges(network)
    raise InputError(
        "network must be a rule such as Nearest(k=3), a networkx graph, a DataFrame of weights "
        f"labelled by asset, or a list of edges, got {network!r:.80}"
    )


def from_networkx(graph: "nx.Graph", *, weight: str | None = "weight") -> FixedNetwork:
    """The graph's adjacency: an edge from i to j makes j a neighbour of i.

    `weight` names the edge attribute, which counts as 1 where absent; None ignores weights.
    Parallel edges add up.

    Args:
        graph: Its nodes are the assets' labels.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"expected a networkx graph, got {type(graph).__name__}")
    if weight not in (None, "weight") and not nx.get_edge_attributes(graph, weight):
        raise InputError(f"no edge of the graph has the attribute {weight!r}")
    labels = _index(graph.nodes)
    try:
        matrix = nx.to_numpy_array(graph, weight=weight)
    except (TypeError, ValueError) as error:
        raise InputError(f"the edges' {weight!r} must be a number: {error}") from error
    return _from_matrix(pd.DataFrame(matrix, labels, labels))


def from_edges(
    edges: Edges, *, directed: bool = False, nodes: Iterable[Hashable] | None = None
) -> FixedNetwork:
    """From (source, target) or (source, target, weight) rows, or a DataFrame with those columns.

    If `directed`, the target is a neighbour of the source only. `nodes` lists every asset,
    isolated ones too.

    Args:
        edges: The rows or the DataFrame.
    """
    if isinstance(edges, pd.DataFrame):
        if set(edges.columns) - {"weight"} != {"source", "target"}:
            raise InputError(
                "an edge table has the columns 'source', 'target' and optionally 'weight', "
                f"got {quoted(edges.columns)}"
            )
        edges = edges.filter(["source", "target", "weight"]).itertuples(index=False, name=None)
    links: dict[tuple[Hashable, Hashable], float] = {}
    for edge in edges:
        source, target, value = _read_edge(edge)
        for link in [(source, target)] if directed else [(source, target), (target, source)]:
            if links.setdefault(link, value) != value:
                raise InputError(
                    f"the edge from {source} to {target} has two weights, {links[link]} and "
                    f"{value}" + ("" if directed else "; from_edges takes directed=True")
                )
    ends = [node for link in links for node in link]
    labels = _index(dict.fromkeys(ends) if nodes is None else nodes)
    rows, columns = locate(ends, list(labels), "nodes").reshape(-1, 2).T
    matrix = np.zeros((len(labels), len(labels)))
    matrix[rows, columns] = list(links.values())
    return _from_matrix(pd.DataFrame(matrix, labels, labels), lists_all_nodes=nodes is not None)


def _read_edge(edge: Any) -> tuple[Hashable, Hashable, float]:
    parts = tuple(edge) if isinstance(edge, Iterable) and not _is_text_or_dict(edge) else ()
    value = parts[2] if len(parts) == 3 else 1
    if isinstance(value, Mapping):  # as in graph.edges(data=True)
        value = value.get("weight", 1)
    if len(parts) not in (2, 3) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"an edge is (source, target) or (source, target, weight), got {edge!r}")
    return plain_label(parts[0]), plain_label(parts[1]), float(value)


def _is_text_or_dict(value: Any) -> bool:
    # A graph's edge view is a Mapping too, but it iterates over edges.
    return isinstance(value, str | bytes | dict)


def _index(labels: Iterable[Hashable]) -> pd.Index:
    return pd.Index([plain_label(label) for label in labels], dtype=object, tupleize_cols=False)


def _from_matrix(table: pd.DataFrame, lists_all_nodes: bool = True) -> FixedNetwork:
    nodes, matrix = square_values(table, "the weight matrix")
    if len(loops := np.flatnonzero(matrix.diagonal())):
        looped = quoted(nodes[i] for i in loops)
        warn(f"an asset is not its own neighbour: the self-links of {looped} are dropped")
        np.fill_diagonal(matrix, 0)
    rows, columns = np.nonzero(matrix)
    values = matrix[rows, columns]
    return FixedNetwork(nodes, tuple(rows), tuple(columns), tuple(values), lists_all_nodes)
