"""Fits on a loss of the variance, under weights and penalties, and their derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxvol as jv
from benchmarks.lasso_peers import regression
from tests.models.lasso.test_har import REALIZED, means
from tests.models.lasso.test_lasso import LOGS

pytestmark = pytest.mark.usefixtures("x64")

LAGS, STRENGTH = 4, 6.0
RV = np.exp(LOGS.to_numpy() / 2)
AGE = np.arange(len(RV))[::-1]


def size(b, penalty):
    """Of (lags, series) coefficients, for cvxpy."""
    if penalty == "lasso":
        return cp.sum(cp.abs(b))
    if penalty == "hierarchical":
        return sum(cp.sum(cp.norm(b[lag:], axis=0)) for lag in range(LAGS))
    jumps = (np.eye(LAGS) - np.eye(LAGS, k=1)) * np.arange(1, LAGS + 1)[:, None]
    return cp.sum(cp.abs(jumps @ b))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "optimizer"), [("hierarchical", None), ("ordered", optax.adam(0.02))]
)
def test_a_var_on_qlike_matches_cvxpy(penalty, optimizer):
    model = jv.LassoVAR(penalty, LAGS, STRENGTH)
    found = jv.solve(model, RV, loss="qlike", optimizer=optimizer)
    assert found.status == jv.Status.CONVERGED
    x, y = regression(np.log(RV), LAGS, 1, 1, joint=True)
    b, level = cp.Variable((LAGS, 4)), cp.Variable()
    fitted = level + x @ cp.vec(b, order="C")
    qlike = cp.sum(fitted + cp.exp(y - fitted))
    cp.Problem(cp.Minimize(qlike + STRENGTH * size(b, penalty))).solve("CLARABEL")
    assert_allclose(found.params.lag[1], b.value, atol=3e-4)
    assert_allclose(found.params.smearing[1], np.exp(level.value), rtol=1e-4)
    assert ((found.params.lag[1] == 0) == (np.abs(b.value) < 1e-5)).all()


@pytest.mark.slow
def test_a_weighted_path_on_mse_meets_its_optimality_conditions():
    realized = pd.DataFrame(RV[:, :1], LOGS.index)
    model, weights = jv.LassoAR("lasso", LAGS, grid_size=6), 3 * 0.99**AGE
    fit = jv.fit(model, realized=realized, loss="mse", sample_weight=lambda age: 3 * 0.99**age)
    path, logs = jv.lasso.path(fit).loc[0], np.log(RV[:, 0])
    mu, outcome, w = np.average(logs, weights=weights), RV[LAGS:, 0], weights[LAGS:]
    x = np.stack([logs[LAGS - k : -k] - mu for k in range(1, LAGS + 1)], axis=1)
    scale = 2 * np.average(outcome**2, weights=w)
    for strength, row in path.iterrows():
        b = row.filter(like="lag[").to_numpy()
        shape = np.exp(x @ b)
        h = shape * (w * outcome @ shape) / (w @ shape**2)
        pull = 2 * w * (outcome - h) * h @ x / scale
        assert_allclose(pull[b != 0], strength * np.sign(b[b != 0]), atol=1e-4)
        assert (np.abs(pull[b == 0]) <= strength + 1e-4).all()
        ratio = outcome / h / np.average(outcome / h, weights=w)
        assert_allclose(row["rss"], 2 * w @ (ratio - np.log(ratio) - 1))
    assert path["df"].iloc[0] == 0 < path["df"].iloc[1]
    assert_allclose(np.abs(pull).max(), 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, lambda proxy, variance: (proxy - variance) ** 2])
def test_derivatives_in_the_strength_the_weights_and_the_data(loss):
    model, bend = jv.LassoAR("hierarchical", LAGS), np.random.default_rng(0).normal(size=200)

    def later_qlike(x):
        inputs = {"strength": x[0], "sample_weight": x[1] ** AGE[-200:]}
        params = jv.solve(model, RV[:200, 0] * jnp.exp(x[2] * bend), inputs, loss=loss).params
        return model.loss(params, RV[200 - LAGS :, 0], loss="qlike")

    both, x = jax.jit(jax.value_and_grad(later_qlike)), np.array([1.0, 0.995, 0.0])
    steps = np.diag([1e-3, 1e-5, 1e-4])
    differences = [(both(x + e)[0] - both(x - e)[0]) / (2 * e.sum()) for e in steps]
    assert_allclose(both(x)[1], differences, rtol=2e-3)
    assert np.isnan(both(np.array([-1.0, 0.995, 0.0]))[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("log", [True, False])
def test_har_on_qlike_is_a_gamma_regression(log):
    realized = REALIZED.iloc[:, 2] / REALIZED.iloc[:, 2].mean()
    fit = jv.fit(jv.HAR(log=log), realized=realized, loss="qlike")
    x = sm.add_constant(means(np.log(realized) if log else realized, (1, 5, 22)).to_numpy())
    link = sm.families.links.Log() if log else sm.families.links.Identity()
    glm = sm.GLM(realized[22:].to_numpy(), x[21:-1], sm.families.Gamma(link))
    glm = glm.fit(start_params=[1, 0, 0, 0], tol=1e-13)
    glm = glm.model.fit(glm.params, method="newton", cov_type="HC0")
    slopes = ["own[1]", "own[5]", "own[22]"]
    assert_allclose(fit.params[slopes].iloc[0], glm.params[1:], atol=1e-6)
    assert_allclose(fit.std_errors()[slopes].iloc[0], glm.bse[1:], rtol=1e-4)
    assert_allclose(fit.forecast().variance.iloc[0], glm.predict(x[-1:]), rtol=1e-6)
    if log:
        assert abs((np.log(realized) - fit.fitted("log_realized").iloc[:, 0]).mean()) < 1e-10


@pytest.mark.slow
def test_a_penalty_on_har_is_ridge_regression():
    logs = np.log(REALIZED.iloc[:, 0])
    x, y = sm.add_constant(means(logs, (1, 5, 22)).to_numpy())[21:-1], logs[22:].to_numpy()
    found = jv.solve(jv.HAR(), np.exp(logs.to_numpy()), penalty=lambda p: 9 * jnp.sum(p.own**2))
    expected = np.linalg.solve(x.T @ x + np.diag([0, 9, 9, 9]), x.T @ y)
    assert_allclose([found.params.intercept, *found.params.own], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.solve(jv.HAR(), RV[:, 0], loss="mae"), "loss must be"),
        (lambda: jv.solve(jv.HAR(), RV[:, 0], tolerance=1e-3), "takes no tolerance="),
        (lambda: jv.solve(jv.LassoAR(), RV[:, 0], penalty=lambda p: p.mu), "penalty="),
        (lambda: jv.solve(jv.LassoAR("none"), RV[:, 0], {"strength": 1.0}), "takes no strength"),
        (lambda: jv.solve(jv.LassoAR(), RV[:, 0], {"strength": np.eye(2)}), "number or a grid"),
        (lambda: jv.HAR().loss(jv.Params(own=[0.1], lags=1), RV[:, 0]), r"no parameter \['lags'"),
        (lambda: jv.LassoAR().simulate(jv.Params(own=[0.1]), None, 5), r"no parameter \['own'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
