"""The core at given parameters, against reference values and plain loops."""

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.request import Request
from jaxvol.models.covariance.estimation import JointWindow
from jaxvol.models.covariance.matrices import inverted
from jaxvol.models.covariance.repair import repair
from tests.models.covariance import plain
from tests.models.covariance.plain import GRAPH, TRUTH

pytestmark = pytest.mark.usefixtures("x64")

X = np.array([[1, -2, 0.5, 0, 1.5], [-0.5, 1, 1, -1, 0.25], [0.2, 0.3, -0.4, 0.1, -1]])
FROM_IDENTITY = {"first_covariance": np.eye(5)}
SCALAR = jv.GNGARCH(GRAPH, intercept="scalar")

# A path with a triangle on it has three stages, and node 6 has no neighbours.
LONG = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (2, 4), (4, 5)])
LONG.add_node(6)
STAGES = ((3, 1), (2, 0, 1))
HIGHER = jv.Params(
    alpha=[0.1, 0.05],
    beta=[0.3, 0.1, 0.15],
    network_alpha=np.array([[0.04, 0.03, 0.02], [0.01, 0, 0]]),
    network_beta=np.array([[0.05, 0.02], [0, 0], [0.03, 0]]),
)
Y = np.random.default_rng(0).normal(size=(12, 7)) * np.linspace(0.8, 1.3, 7)


def fitted_and_forecast(model, params, y, days):
    @jax.jit
    def run(params, y):
        filtered = model.filter(params, y)
        request = Request(tuple(range(1, days + 1)))
        return filtered.paths, model.forecast(params, filtered.state, request, {})

    paths, ahead = run(params, y)
    return {name: np.concatenate([paths[name], ahead[name]]) for name in ahead}


def test_reference_values():
    @jax.jit
    def everything(params):
        qlike = jax.value_and_grad(SCALAR.loss)(params, X, FROM_IDENTITY, loss="qlike")
        others = [SCALAR.loss(params, X, FROM_IDENTITY, loss=loss) for loss in ("mse", None)]
        return SCALAR.filter(params, X, FROM_IDENTITY).paths["covariance"], qlike, others

    covariances, (qlike, slopes), (mse, likelihood) = everything(TRUTH)
    first = [
        [1.000000, -0.333333, 0.133333, 0.056250, 0.293750],
        [-0.333333, 1.558333, -0.164583, 0.012500, -0.543750],
        [0.133333, -0.164583, 0.854167, 0.056250, 0.162500],
        [0.056250, 0.012500, 0.056250, 0.731250, 0.078125],
        [0.293750, -0.543750, 0.162500, 0.078125, 1.256250],
    ]
    assert_allclose(covariances[1], first, rtol=0, atol=1e-6)
    second = [0.807240, -0.263993, 0.027743, 0.166823, 0.180430]
    assert_allclose(covariances[2, 0], second, rtol=0, atol=1e-6)
    assert_allclose([qlike, mse], [2.3408976795, 0.3280767410], rtol=0, atol=1e-9)
    assert_allclose(likelihood, (qlike + 5 * np.log(2 * np.pi)) / 2)
    expected = [6.586963, 3.566959, 3.508346, 4.765991, 3.952921]
    assert_allclose(np.hstack(jax.tree.leaves(slopes)), expected, rtol=0, atol=1e-6)


def test_reference_value_with_dcc_correlations():
    model = jv.DCCGNGARCH(GRAPH, intercept="scalar")
    params = jv.Params(**TRUTH, dcc_alpha=0.4, dcc_beta=0.3)
    inputs = {**FROM_IDENTITY, "target_correlation": np.eye(5)}
    qlike = jax.jit(lambda params: model.loss(params, X, inputs, loss="qlike"))(params)
    assert_allclose(qlike, 1.9879800162, rtol=0, atol=1e-6)


@pytest.mark.parametrize("intercept", ["scalar", "targeted"])
def test_higher_orders_equal_a_loop_over_nodes(intercept):
    params = jv.Params(**HIGHER, omega=0.05) if intercept == "scalar" else HIGHER
    found = fitted_and_forecast(jv.GNGARCH(LONG, 2, 3, STAGES, intercept, 0.35), params, Y, 4)
    raw = plain.gngarch(LONG, STAGES, params, Y, ahead=4)
    assert_allclose(found["raw_covariance"], raw, atol=1e-13)
    assert_allclose(found["covariance"], [plain.repaired(day, 0.35) for day in raw], atol=1e-13)
    low = [np.linalg.eigvalsh(plain.correlation(day))[0] < 0.35 for day in raw]
    assert any(low)
    assert found["repaired"].tolist() == low


def test_network_garch_is_the_diagonal_without_neighbors_variances():
    params = jv.Params(omega=0.05, alpha=[0.2], beta=[0.6], network_alpha=np.array([[0.1]]))
    found = fitted_and_forecast(jv.NetworkGARCH(LONG), params, Y, 3)
    raw = plain.gngarch(LONG, ((1,), (0,)), params, Y, ahead=3)
    assert_allclose(found["variance"], raw.diagonal(0, 1, 2))
    assert "covariance" not in found


def test_targeted_dcc_gngarch_runs_on_unit_variances():
    params = jv.Params(**HIGHER, dcc_alpha=0.1, dcc_beta=0.7)
    found = fitted_and_forecast(jv.DCCGNGARCH(LONG, 2, 3, STAGES), params, Y, 3)
    level = np.mean(Y**2, axis=0)
    h = level * plain.gngarch(LONG, STAGES, HIGHER, Y / level**0.5, ahead=3).diagonal(0, 1, 2)
    correlations = plain.dcc_correlations(Y / h[: len(Y)] ** 0.5, 0.1, 0.7, ahead=3)
    assert_allclose(found["covariance"], correlations * np.sqrt(h[:, None] * h[:, :, None]), 1e-6)


def test_a_gap_is_filled_with_its_conditional_expectation():
    y = Y[:, :3].copy()
    y[4, 1] = y[7] = np.nan
    found = fitted_and_forecast(jv.EWMACovariance(0.9), jv.Params(), y, 2)["covariance"]
    zeroed, path = np.nan_to_num(y), [found[0]]
    assert_allclose(np.diag(found[0]), np.nanmean(y**2, axis=0))
    for t, row in enumerate(zeroed):
        old, rest = path[-1], np.zeros((3, 3))
        if t == 4:
            slope = np.linalg.solve(old[::2, ::2], old[::2, 1])
            row[1], rest[1, 1] = slope @ row[::2], old[1, 1] - slope @ old[::2, 1]
        path.append(old if t == 7 else 0.9 * old + 0.1 * (np.outer(row, row) + rest))
    assert_allclose(found, [*path, path[-1]], rtol=1e-6)


def test_a_network_model_fills_a_gap_with_its_forecast():
    y = X.copy()
    y[0, 1] = np.nan
    found = jax.jit(SCALAR.filter)(TRUTH, y, FROM_IDENTITY).paths["raw_covariance"][1]
    products = np.outer(X[0], X[0])
    products[1] = products[:, 1] = np.eye(5)[1]
    params = {**TRUTH, "network_alpha": [[0.05]], "network_beta": [[0.05]]}
    expected = plain.next_covariance(GRAPH, ((1,), (1,)), params, [products], [np.eye(5)])
    assert_allclose(found, 0.05 + expected)


def test_repair_reference_value():
    matrix, share = jax.jit(repair)(np.array([[1, 2.4], [2.4, 4]]))
    assert_allclose(matrix, [[1, 1.8], [1.8, 4]])
    assert_allclose(share, 0.25)


@jax.jit
def repaired_with_slope(matrix, direction):
    return jax.jvp(lambda matrix: repair(matrix)[0], (matrix,), (direction,))


@given(st.integers(0, 10_000), st.floats(0.1, 1.5), st.integers(0, 3))
def test_a_wide_matrix_is_repaired_exactly(seed, spread, copies):
    """Twenty assets take the route by bisection. Copies of a column give repeated eigenvalues."""
    rng = np.random.default_rng(seed)
    noise, direction = (x + x.T for x in np.triu(rng.normal(size=(2, 20, 20)), 1))
    order = np.maximum(np.arange(20), copies)
    sd = rng.lognormal(-4, 1, 20)
    matrix = (np.eye(20) + spread**4 * noise / 5)[np.ix_(order, order)] * np.outer(sd, sd)
    direction *= np.outer(sd, sd)
    found, slope = repaired_with_slope(matrix, direction)
    assert_allclose(found, plain.repaired(matrix), rtol=1e-8)
    assert np.linalg.eigvalsh(plain.correlation(found))[0] > 0.1 - 1e-8
    assert np.isfinite(slope).all()
    if not copies:
        up, down = (plain.repaired(matrix + step * direction) for step in (1e-6, -1e-6))
        assert_allclose(slope / np.outer(sd, sd), (up - down) / 2e-6 / np.outer(sd, sd), atol=1e-5)


def test_an_inverse_in_blocks_survives_copies_of_a_column():
    x = np.random.default_rng(0).normal(size=(200, 50))
    plain_matrix = np.corrcoef(x.T)
    x[:, [1, 30, 49]] = x[:, [0, 2, 20]]
    invert = jax.jit(inverted)
    for matrix, rtol in ((plain_matrix, 1e-12), (np.corrcoef(x.T) + 1e-8 * np.eye(50), 1e-6)):
        (inverse, log_determinant), expected = invert(matrix), np.linalg.inv(matrix)
        assert_allclose(inverse, expected, rtol=0, atol=rtol * expected.max())
        assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], rtol=rtol)


@pytest.mark.slow
def test_both_directions_give_the_same_gradient():
    model, y = jv.GNGARCH(LONG, 2, 1, floor=0.6), np.concatenate([Y, Y[::-1]])
    y[3] = y[-4:] = y[8, 2] = np.nan

    @jax.jit
    def both(y):
        window = JointWindow(model, *model.window(y, None)[:2], None, np.zeros(7))
        return [window.evaluate(window.starts(None)[1], wanted)[:2] for wanted in (True, False)]

    forwards, backwards = both(y)
    assert np.isfinite(np.hstack(forwards)).all()
    assert_allclose(np.hstack(backwards), np.hstack(forwards), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_nan_on_150_stocks_with_two_share_classes(real):
    y = np.log(real("us150_close")).diff().iloc[-160:].to_numpy(copy=True)
    assert np.corrcoef(y.T)[np.triu_indices(150, 1)].max() > 0.999
    y[-20, :5] = np.nan
    inputs = {"W": jv.networks.Threshold(0.3).weights(y, range(150))}
    for model in (
        jv.GNGARCH(jv.networks.Threshold(0.3)),
        jv.DCCGNGARCH(jv.networks.Threshold(0.3)),
    ):

        def check(y, model=model):
            window = JointWindow(model, *model.window(y, inputs)[:2], None, np.zeros(150))
            x = window.starts(None)[0]
            return window.evaluate(x), model.filter(window.params(x), y, inputs).paths["covariance"]

        evaluation, covariances = jax.jit(check)(y)
        assert all(np.isfinite(part).all() for part in evaluation)
        assert np.isfinite(np.linalg.cholesky(covariances)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.GNGARCH(GRAPH, stages=(1, 2)), "two lists"),
        (lambda: jv.GNGARCH(GRAPH, p=2, stages=([1], [1])), "p=2"),
        (lambda: jv.GNGARCH(GRAPH, floor=1.0), "floor"),
        (lambda: jv.DCCGNGARCH(GRAPH, intercept="none"), "intercept"),
        (lambda: jv.NetworkGARCH("graph"), "network must be"),
        (lambda: jv.DCC(method="pairs"), "method must be one of"),
        (lambda: jv.DCC(target="linear"), "target must be one of"),
        (lambda: jv.DCC("garch"), "variance model"),
        (lambda: jv.EWMACovariance(1.5), "decay"),
        (lambda: SCALAR.filter(HIGHER, X), "needs the parameter omega"),
        (lambda: jv.GNGARCH(GRAPH).filter(TRUTH, X), "no parameter .*omega"),
        (lambda: SCALAR.filter(TRUTH, Y), "needs its network"),
        (lambda: SCALAR.filter(TRUTH, X, {"W": np.eye(4)}), "needs W with the shape"),
        (lambda: SCALAR.loss(TRUTH, X, loss="mae"), "must be one of"),
        (lambda: SCALAR.loss(TRUTH, X, loss=lambda a, b: a - b), "one number"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(jv.InputError, match=message):
        build()
