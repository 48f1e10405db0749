"""Most tests share a few models and one shape of data, because each new one compiles a kernel."""

import functools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from benchmarks.lasso_peers import cvxpy_path, objective, regression
from jaxvol.backends import hints
from jaxvol.models.lasso import paths
from jaxvol.solvers import penalized

LAGS, ROWS, ASSETS = 6, 250, ["A", "B", "C", "D"]
HORIZONS = (1, 3)
AR, VAR = jv.LassoAR("hierarchical", LAGS), jv.LassoVAR(lags=LAGS)


def simulated(rows=ROWS):
    """A feeds B and C with one lag, and D stands alone."""
    slopes = np.diag([0.7, 0.3, 0.3, 0.6])
    slopes[1:3, 0] = 0.5
    values = np.random.default_rng(1).normal(size=(rows, 4))
    for t in range(1, rows):
        values[t] += slopes @ values[t - 1]
    return pd.DataFrame(values - 9, pd.bdate_range("2020-01-01", periods=rows), ASSETS), slopes


LOGS, SLOPES = simulated()


def fit_logs(model, logs=LOGS):
    return jv.fit(model, realized=np.exp(logs), horizons=HORIZONS)


@functools.cache
def fitted(model):
    fit = fit_logs(model)
    return fit, jv.lasso.path(fit)


def lags_of(table):
    return table.filter(like="lag[").to_numpy()


@functools.partial(jax.jit, static_argnums=(0, 1))
def path_of(penalty, homotopy, design, targets, usable):
    equations = paths.Equations(design, targets, usable)
    if penalty == "none":
        return equations.by_order()
    return equations.by_strength(penalty, 4, False, homotopy)


def first_rows(penalty, rows, homotopy=True):
    """Asset B's equation, with 72 coefficients, on the first rows of one design."""
    x, y = regression(LOGS.to_numpy(), 18, 1, 1, joint=True)
    usable = np.arange(len(y)) < rows
    with jax.enable_x64(True):
        found = path_of(penalty, homotopy, x.reshape(-1, 18, 4), (y * usable)[None], usable[None])
    return (
        x[:rows],
        y[:rows],
        jax.tree.map(lambda v: np.ravel(v) if v.ndim < 3 else v[0], jax.device_get(found)),
    )


@pytest.mark.parametrize("rows", [40, 200])
@pytest.mark.parametrize("penalty", ["lasso", "hierarchical", "ordered"])
@pytest.mark.slow
def test_var_objectives_match_cvxpy(penalty, rows):
    x, y, path = first_rows(penalty, rows)
    shares = np.geomspace(1, 0.1, 4) if rows < 72 else [1, 1000**-0.5, 0.001, 0]
    assert_allclose(path.setting / path.setting[0], shares)
    expected = cvxpy_path(x, y, 18, penalty, path.setting)
    ours, theirs = (
        objective(x, y, b, penalty, path.setting) for b in (path.coefficients, expected)
    )
    assert_allclose(ours, theirs, rtol=1e-6)
    assert not path.coefficients[0].any()


def test_ar_objectives_match_cvxpy_and_keep_the_hierarchy():
    path = fitted(AR)[1].loc["C"]
    x, y = regression(LOGS.to_numpy(), LAGS, 1, 2, joint=False)
    found, strengths = lags_of(path), path.index.to_numpy()
    expected = cvxpy_path(x, y, LAGS, "hierarchical", strengths)
    ours, theirs = (objective(x, y, b, "hierarchical", strengths) for b in (found, expected))
    assert_allclose(ours, theirs, rtol=1e-6)
    assert (np.diff((found != 0).astype(int), axis=1) <= 0).all()


def test_least_squares_orders_share_their_rows_and_stop_short_of_a_perfect_fit():
    x, y, path = first_rows("none", 40)
    assert path.setting[path.allowed].tolist() == [1, 2, 3, 4, 5, 6, 7]
    for order in (1, 7):
        expected, rss = np.linalg.lstsq(x[:, : 4 * order], y)[:2]
        assert_allclose(path.coefficients[order - 1, :order].ravel(), expected, atol=1e-9)
        assert_allclose(path.rss[order - 1], rss[0])
        assert path.df[order - 1] == 4 * order


def test_known_values_for_the_aex_alone_and_inside_a_path(real):
    logs = real("indices10_monthly_logrv")[["AEX"]]
    alone = lags_of(jv.fit(jv.LassoAR(strength=3), realized=np.exp(logs)).params)
    assert_allclose(alone[0, :5], [0.564553, 0.121997, 0.039824, 0.016942, 0.016942], atol=1e-6)
    x, y = regression(logs.to_numpy(), 36, 1, 0, joint=False)
    assert_allclose(objective(x, y, alone, "ordered", [3]), 27.824600, atol=1e-6)
    model = jv.LassoAR(strength=(3, 30, 1), solver="proximal")
    with jax.enable_x64(True):
        equations = paths.Equations(x[..., None], y[None], np.ones((1, len(y)), bool))
        inside = jax.device_get(jax.jit(model.path)(equations, {}))[0].coefficients[0, 1, :, 0]
    assert_allclose(inside, alone[0], atol=1e-5)


@pytest.mark.parametrize("model", [AR, VAR], ids=["ar", "var"])
def test_bic_weights_lag_lengths_and_forecasts_follow_their_formulas(model):
    fit, path = fitted(model)
    path = path.loc["B"]
    x, y = regression(LOGS.to_numpy(), LAGS, 1, 1, model.joint)
    b = lags_of(path)
    bic = len(y) * np.log(((y - b @ x.T) ** 2).sum(axis=1) / 2) + (b != 0).sum(axis=1) * np.log(
        len(y)
    )
    weights = np.exp((bic.min() - bic) / 2) / np.exp((bic.min() - bic) / 2).sum()
    assert len(path) == 20
    assert_allclose(path["bic"], bic)
    assert_allclose(path["weight"], weights, atol=1e-9)
    assert fit.params.loc["B", "strength"] == pytest.approx(path["bic"].idxmin())

    last = ((b != 0).reshape(20, LAGS, -1) * np.arange(1, LAGS + 1)[:, None]).max(axis=1)
    assert_allclose(jv.lasso.lag_lengths(fit).loc["B"], weights @ last, atol=1e-8)

    recent = (LOGS - LOGS.mean())[ASSETS if model.joint else ["B"]].to_numpy()[::-1][:LAGS].ravel()
    expected = LOGS["B"].mean() + weights @ b @ recent
    smearing = np.exp(y - weights @ b @ x.T).mean()
    assert_allclose(fit.forecast().log_realized.loc[1, "B"], expected)
    assert_allclose(fit.forecast().variance.loc[1, "B"], np.exp(expected) * smearing)


@pytest.mark.slow
def test_a_longer_horizon_has_its_own_regression():
    fit = fitted(VAR)[0]
    path = jv.lasso.path(fit, horizon=3).loc["C"]
    x, y = regression(LOGS.to_numpy(), LAGS, 3, 2, joint=True)
    assert_allclose(lags_of(path)[-1], np.linalg.lstsq(x, y)[0], atol=1e-8)
    assert_allclose(fit.params.loc["C", "lag[2,A]@3"], path["weight"] @ path["lag[2,A]"])


@pytest.mark.parametrize("combine", ["best", "equal", "inverse_mse"])
def test_other_weights(combine):
    path = fitted(AR)[1].loc["B"]
    raw = {
        "best": path["bic"] == path["bic"].min(),
        "equal": np.ones(20),
        "inverse_mse": 1 / path["rss"],
    }
    fit = fit_logs(jv.LassoAR("hierarchical", LAGS, combine=combine))
    expected = np.average(lags_of(path), axis=0, weights=raw[combine])
    assert_allclose(lags_of(fit.params)[1, :LAGS], expected, atol=1e-9)


def test_the_system_bic_pools_the_equations_that_have_an_estimate():
    rss, df = np.array([[8.0, 6], [4, 3], [0, 0]]), np.array([[0.0, 2], [1, 3], [0, 0]])
    path = paths.Path(None, None, rss, df, rss > 0, None, np.array([50.0, 50, 0]), None)
    bic = np.asarray(jax.jit(paths.criteria, static_argnums=1)(path, True)[0])
    expected = 50 * np.log(np.array([12, 9]) / 2) + np.array([1, 5]) * np.log(50)
    assert_allclose(bic, [expected, expected, [np.inf] * 2], rtol=1e-6)


@pytest.mark.slow
def test_recovery_from_a_long_sample_with_one_strength_for_the_system(x64):
    model = jv.LassoVAR("lasso", 2, combine="best", selection="system")
    found = jax.device_get(jv.solve(model, np.exp(simulated(10_000)[0].to_numpy())).params)
    assert ((found.lag[:, 0] != 0) == (SLOPES != 0)).all()
    assert_allclose(found.lag[:, 0], SLOPES, rtol=0.1)  # the penalty shrinks them
    assert_allclose(found.lag[:, 1], 0, atol=0.03)
    assert len(set(found.strength)) == 1


def test_spillovers_find_the_simulated_driver():
    fit = fitted(VAR)[0]
    found = jv.lasso.spillovers(fit)
    assert found.drivers[0] == "A"
    assert {"B", "C"} <= set(found.receivers)
    graph = found.to_networkx()
    assert graph["A"]["B"]["weight"] == found.matrix.loc["B", "A"]
    assert graph.has_edge("A", "C")
    assert not graph.has_edge("C", "A")
    # On 250 rows the lasso also keeps B in A's equation, as a weak stand-in for A's own lag.
    assert abs(fit.params.loc["A", "lag[1,B]"]) < 1 / np.sqrt(ROWS)
    assert nx.number_of_selfloops(graph) == 0
    assert graph.nodes["A"]["role"] == "driver"


def test_a_var_repeats_the_last_value_through_a_gap_but_never_fits_to_it():
    logs = LOGS.copy()
    logs.iloc[[50, 51], 0] = logs.iloc[100:120, 0] = np.nan
    centred = (logs - logs.mean()).ffill(limit=5).fillna(0).to_numpy()
    x = np.stack([centred[t - LAGS + 1 : t + 1][::-1].ravel() for t in range(LAGS - 1, ROWS - 1)])
    path = jv.lasso.path(fit_logs(VAR, logs))
    for asset in (0, 1):
        rows = logs.iloc[LAGS:, asset].notna().to_numpy(copy=True)
        rows &= logs.iloc[:, asset].ffill(limit=5).notna().to_numpy()[LAGS - 1 : -1]
        expected = np.linalg.lstsq(x[rows], centred[LAGS:, asset][rows])[0]
        assert_allclose(lags_of(path.loc[ASSETS[asset]])[-1], expected, atol=1e-8)


def test_a_var_names_the_assets_that_it_leaves_out():
    logs = LOGS.copy()
    logs["C"], logs.iloc[:-12, 3] = -9.0, np.nan
    with pytest.warns(jv.JaxvolWarning, match="constant: C\n.*too short: D"):
        fit = fit_logs(VAR, logs)
    assert fit.forecast().variance.notna().all().tolist() == [True, True, False, False]
    assert (fit.params.loc["A"].filter(like=",C]") == 0).all()
    assert jv.lasso.path(fit).index.unique("asset").tolist() == ["A", "B"]


def test_lag_lengths_of_a_backtest():
    realized = np.exp(simulated(ROWS + 4)[0])
    options = {"realized": realized, "window": ROWS, "refit_every": 2, "horizons": HORIZONS}
    run = jv.backtest({"ar": AR, "var": VAR}, **options)
    for name, model in run.models.items():
        first = jv.fit(model, realized=realized[:ROWS], horizons=HORIZONS)
        found = jv.lasso.lag_lengths(run, name, horizon=3).loc[realized.index[ROWS]]
        assert_allclose(found, jv.lasso.lag_lengths(first, horizon=3))


@pytest.mark.slow
def test_the_accelerator_layout_agrees_and_lowers_for_cuda(monkeypatch, x64):
    for module in (hints, penalized, paths):
        monkeypatch.setattr(module, "by_platform", lambda function, *x: function(False, *x))
    x, _ = regression(LOGS.to_numpy(), LAGS, 1, 0, joint=True)
    targets = (LOGS - LOGS.mean()).to_numpy()[LAGS:].T
    equations = paths.Equations(x.reshape(-1, LAGS, 4), targets, np.ones(targets.shape, bool))
    solve = jax.jit(lambda *arrays: VAR.path(paths.Equations(*arrays), {})[0].coefficients)
    module = jax.export.export(solve, platforms=["cuda"])(*equations).mlir_module()
    found = np.reshape(solve(*equations), (80, -1))
    monkeypatch.undo()
    assert "xla_cpu" not in module
    assert_allclose(found, lags_of(fitted(VAR)[1]), atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": "ridge"}, "penalty must be one of"),
        ({"lags": 0}, "lags must be a whole number"),
        ({"strength": -1}, "strength must be a number from 0 up"),
        ({"strength": [1, np.nan]}, "strength must be a number from 0 up"),
        ({"strength": "3"}, "strength must be a number from 0 up"),
        ({"penalty": "none", "strength": 1}, "takes no strength="),
        ({"strength": [1, 2], "grid_size": 10}, "leave out grid_size="),
        ({"strength": 1, "combine": "equal"}, "leave out combine="),
        ({"strength": 1, "selection": "system"}, "leave out selection="),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jv.InputError, match=message):
        jv.LassoVAR(**arguments)


def test_bad_questions():
    with pytest.raises(jv.InputError, match="need a LassoVAR"):
        jv.lasso.spillovers(fitted(AR)[0])
    with pytest.raises(jv.InputError, match="horizon must be one of 1, 3"):
        jv.lasso.path(fitted(AR)[0], horizon=2)
