import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.neighbors import kneighbors_graph

from jaxvol import networks as nw
from jaxvol.errors import InputError, JaxvolWarning

DISTANCES = ["euclidean", "correlation", "monthly_correlation", "volatility"]


@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
@pytest.mark.parametrize("distance", DISTANCES)
@given(order=st.permutations("ABCDEFGXY"), units=st.sampled_from([1, 100, 0.37]))
def test_order_and_units_do_not_matter_even_with_ties(returns, distance, order, units):
    table = returns.assign(X=returns["A"], Y=returns["A"])
    table.iloc[:50, 3] = np.nan
    for rule in nw.Nearest(1, distance), nw.Threshold(0.25, distance), nw.InverseDistance(distance):
        expected = nw.weight_matrix(rule, table).loc[order, order]
        assert_allclose(nw.weight_matrix(rule, units * table[order]), expected, rtol=1e-9)


def test_nearest_equals_scikit_learn(returns):
    links = kneighbors_graph(returns.T, 2).toarray()
    assert_allclose(nw.weight_matrix(nw.Nearest(2), returns), links / 2)
    either = np.maximum(links, links.T)
    assert_allclose(nw.weight_matrix(nw.Nearest(2, symmetric=True), returns), either / 2)
    table = nw.distances(returns)
    weighted = nw.weight_matrix(nw.Nearest(2, table, weighted=True))
    assert_allclose(weighted, links / (table + np.eye(7)))


def test_ties_go_to_the_first_label():
    sectors = pd.Series("bank", ["c", "a", "b"])
    weights = nw.weight_matrix(nw.Nearest(1, sectors))
    assert weights.idxmax(axis=1).to_dict() == {"a": "b", "b": "a", "c": "a"}


def test_density_limits(returns):
    assert_allclose(nw.weight_matrix(nw.Threshold(1), returns[:1]), 1 - np.eye(7))
    assert_allclose(nw.weight_matrix(nw.Threshold(0), returns), 0)
    assert_allclose(
        nw.weight_matrix(nw.Threshold(1, "correlation", weighted=True), returns),
        nw.weight_matrix(nw.InverseDistance("correlation"), returns),
    )


@pytest.mark.parametrize("distance", DISTANCES)
def test_identical_columns(returns, distance):
    table = returns.assign(X=returns["A"])
    assert nw.distances(table, distance).at["A", "X"] == 0
    with pytest.warns(JaxvolWarning, match="distance 0 .* A and X"):
        weights = nw.weight_matrix(nw.InverseDistance(distance), table)
    assert weights.at["A", "X"] == weights.max(axis=None) < np.inf


@pytest.mark.parametrize("distance", DISTANCES)
def test_an_unmeasurable_asset_is_isolated_and_named(returns, distance):
    table = returns.assign(X=np.nan, Y=np.nan if distance == "euclidean" else 0.1)
    for rule in nw.Nearest(2, distance), nw.Threshold(0.3, distance), nw.InverseDistance(distance):
        with pytest.warns(JaxvolWarning, match="no neighbours for X, Y"):
            weights = nw.weight_matrix(rule, table)
        assert_allclose(weights, np.pad(nw.weight_matrix(rule, returns), (0, 2)))


def test_bad_rules(returns):
    cases = {
        "k must be": lambda: nw.Nearest(0),
        "density must be": lambda: nw.Threshold(30),
        "distance must be one of": lambda: nw.InverseDistance("cosine"),
        "True or False": lambda: nw.Nearest(symmetric="yes"),
        "needs 8 assets": lambda: nw.weight_matrix(nw.Nearest(7), returns),
        "built from returns": lambda: nw.weight_matrix(nw.Nearest()),
        "repeats these labels: A": lambda: nw.weight_matrix(nw.Nearest(), returns[[*"AABC"]]),
        "A on 2020-01-01.* is infinite": lambda: nw.distances(returns.assign(A=np.inf)),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
