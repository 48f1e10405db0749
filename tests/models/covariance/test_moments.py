import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol import network_garch
from tests.models.covariance import plain
from tests.models.covariance.plain import GRAPH, TRUTH
from tests.models.covariance.test_recursions import HIGHER, LONG, SCALAR, STAGES, Y


def test_reference_mean():
    assert network_garch.stationarity(SCALAR, TRUTH).tolist() == pytest.approx([0.9, 0.9, True])
    raw = network_garch.unconditional_covariance(SCALAR, TRUTH, repair=False)
    assert_allclose(raw.loc[0, range(5)], [0.5, 0.380860, 0.445654, 0.361413, 0.456181], atol=1e-6)
    expected = [-0.022926, 0.060698, 0.150933, 0.192488, 2.118808]
    assert_allclose(np.linalg.eigvalsh(raw), expected, atol=1e-6)
    repaired = network_garch.unconditional_covariance(SCALAR, TRUTH)
    assert_allclose(repaired, plain.repaired(raw.to_numpy()))


def test_an_explosive_process_has_no_mean():
    explosive = TRUTH.replace(beta=[0.75])
    assert not network_garch.stationarity(SCALAR, explosive)["stationary"]
    with pytest.raises(jv.InputError, match=r"1\.05"):
        network_garch.unconditional_covariance(SCALAR, explosive)


def test_varma_form_reproduces_the_recursion():
    model, params = jv.GNGARCH(LONG, 2, 3, STAGES, "scalar"), jv.Params(**HIGHER, omega=0.05)
    form = network_garch.varma(model, params)
    i, j = (form.intercept.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    y = Y[:, i] * Y[:, j]
    e = y - plain.gngarch(LONG, STAGES, params, Y)[:, i, j]
    found = form.intercept + e[-1]
    found += sum(ar @ y[-2 - k] for k, ar in enumerate(form.ar))
    found += sum(ma @ e[-2 - k] for k, ma in enumerate(form.ma))
    assert_allclose(found, y[-1], atol=1e-13)

    check = network_garch.stationarity(model, params)
    assert_allclose(check["spectral_radius"], np.abs(np.linalg.eigvals(sum(form.ar))).max())
    mean = network_garch.unconditional_covariance(model, params, repair=False)
    solved = np.linalg.solve(np.eye(len(i)) - sum(form.ar), form.intercept)
    assert_allclose(mean.to_numpy()[i, j], solved, rtol=1e-7)


def test_the_radius_can_be_below_the_sum():
    star = jv.GNGARCH(nx.DiGraph([(0, 1), (0, 2)]), intercept="scalar")
    assert network_garch.stationarity(star, TRUTH).tolist() == pytest.approx([0.9, 0.8, True])


def test_reference_autocorrelation():
    rows = [(1, 2, 3, 4, 5), (2, 1, 4, 3, 6), (3, 3, 2, 5, 4), (1, 4, 1, 2, 2)]
    found = network_garch.network_autocorrelation(np.array(rows), GRAPH, lags=2)
    assert found.shape == (3, 2)
    assert_allclose(found.loc[1], [-0.036376, -0.064437], atol=1e-6)
    first = network_garch.network_autocorrelation(np.array(rows), GRAPH, lags=2, stages=1)
    assert_allclose(first, found[[1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: network_garch.varma(jv.DCCGNGARCH(GRAPH), TRUTH), "fit of GNGARCH"),
        (lambda: network_garch.stationarity(SCALAR), "params"),
        (lambda: network_garch.varma(jv.GNGARCH(LONG, 2, 3, STAGES), HIGHER), "pass a fit"),
        (
            lambda: network_garch.varma(jv.GNGARCH(np.eye(900, k=1), intercept="scalar"), TRUTH),
            "GB",
        ),
        (lambda: network_garch.network_autocorrelation(Y), "needs network="),
        (lambda: network_garch.network_autocorrelation(Y, LONG, lags=12), "lags"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
