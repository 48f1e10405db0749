import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxvol import networks as nw
from jaxvol.errors import InputError, JaxvolWarning

EDGES = [("B", "A", 2.0), ("B", "C", 0.5)]


def test_every_form_of_a_graph_gives_the_same_network():
    graph = nx.Graph()
    graph.add_weighted_edges_from(EDGES)
    matrix = nx.to_pandas_adjacency(graph).loc[[*"CAB"], [*"BCA"]]
    table = pd.DataFrame(EDGES, columns=["source", "target", "weight"]).iloc[:, ::-1]
    assert nw.as_network(graph) == nw.as_network(matrix) == nw.from_edges(EDGES, nodes="ABC")
    for form in graph, matrix, table, EDGES, graph.edges(data=True):
        weights = nw.as_network(form).weights(np.zeros((0, 3)), [*"CBA"], None)
        assert_allclose(weights, [[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]])


def test_networks_save_hash_and_pickle_by_value(returns):
    def encode(value):
        return {"class": type(value).__name__, **vars(value)}

    def decode(fields):
        return getattr(nw, fields.pop("class"))(**fields)

    for given in [
        nw.Nearest(np.int64(2), nw.feature_table(returns), symmetric=True),
        nw.InverseDistance("volatility"),
        nw.Threshold(np.float32(0.5)),
        nx.grid_2d_graph(2, 2),
        np.array([[0, 1], [2, 0]]),
        EDGES,
    ]:
        network = nw.as_network(given)
        rebuilt = json.loads(json.dumps(network, default=encode), object_hook=decode)
        assert len({network, rebuilt, pickle.loads(pickle.dumps(network))}) == 1
        with pytest.raises(dataclasses.FrozenInstanceError):
            network.distance = None


@pytest.mark.parametrize(
    ("rule", "directed"), [(nw.Nearest(2), True), (nw.Threshold(0.1), False)], ids=repr
)
def test_round_trip_through_networkx(returns, rule, directed):
    graph = nw.to_networkx(rule, returns)
    assert graph.is_directed() == directed
    assert nw.weight_matrix(graph, returns).equals(nw.weight_matrix(rule, returns))


def test_direction():
    for network in nx.DiGraph([("A", "B")]), nw.from_edges([("A", "B")], directed=True):
        assert_allclose(nw.weight_matrix(network), [[0, 1], [0, 0]])


def test_labels_that_do_not_match(returns):
    with pytest.warns(JaxvolWarning, match="no edge for 'D'"):
        assert nw.weight_matrix(EDGES, returns[[*"ABCD"]]).loc["D"].sum() == 0
    with pytest.warns(JaxvolWarning, match="'C' are not in the data"):
        assert_allclose(nw.weight_matrix(EDGES, returns[[*"AB"]]), [[0, 2], [2, 0]])
    with pytest.warns(JaxvolWarning, match="self-links of 'A'"):
        assert_allclose(nw.weight_matrix([("A", "A"), ("A", "B")]), [[0, 1], [1, 0]])
    cases = {
        "names 'b', not in the data": [("A", "b")],
        "no entry for 'A', 'B'.* it has 0, 1": nx.path_graph(7),
        "-1.0 from A to B": [("A", "B", -1)],
        "two weights": [("A", "B", 1), ("B", "A", 2)],
        "an edge is": ["AB", "BC"],
        "same labels on rows and columns": returns.corr()[1:],
        "network must be a rule": "nearest",
    }
    for message, network in cases.items():
        with pytest.raises(InputError, match=message):
            nw.weight_matrix(network, returns)


@pytest.mark.parametrize("directed", [False, True])
def test_stages_equal_shortest_paths(directed):
    graph = nx.gnp_random_graph(15, 0.13, seed=1, directed=directed)
    graph.add_node(15)
    hops = np.nan_to_num(nx.floyd_warshall_numpy(graph), posinf=0)
    adjacency = nx.to_numpy_array(graph)
    assert_allclose(nw.neighbor_stages(adjacency), hops)
    for r, weights in enumerate(nw.stage_weights(adjacency / 3, 4), start=1):
        assert_allclose(weights, (hops == r) / np.maximum((hops == r).sum(1, keepdims=True), 1))


def test_stages_of_the_published_test_graph():
    graph = nx.Graph([(0, 1), (0, 3), (1, 2), (1, 4), (2, 3), (2, 4)])
    total = nw.stage_weights(nw.weight_matrix(graph), 3).sum(axis=0)
    assert np.linalg.norm(total, axis=0).max() == pytest.approx(1.269296, abs=1e-6)


def test_weighted_stages_follow_path_lengths():
    edges = [("A", "B", 1), ("B", "C", 1), ("B", "D", 1 / 3)]
    assert_allclose(nw.weight_matrix(edges, normalize="rows").loc["B"], [3 / 7, 0, 3 / 7, 1 / 7])
    assert_allclose(nw.weight_matrix(edges, stage=2).loc["A"], [0, 0, 2 / 3, 1 / 3])


def test_normalising():
    assert_allclose(nw.normalize_spectral(np.array([[0, 8], [2, 0]])), [[0, 2], [0.5, 0]])
    chain = np.array([[0, 4.0], [0, 0]])
    assert_allclose(nw.normalize_spectral(chain), chain / 4)
    assert_allclose(nw.normalize_spectral(0 * chain), 0)
    assert_allclose(nw.normalize_rows(pd.DataFrame(chain)), chain / 4)
    gradient = jax.grad(lambda w: nw.normalize_rows(w)[:, 0].sum())(jnp.asarray(chain))
    assert_allclose(gradient, [[0.25, 0], [1, 0]])
