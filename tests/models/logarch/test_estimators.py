"""Estimates against plain versions of the formulas, other packages and known answers."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import jaxvol as jv
from benchmarks import logarch_peers as peers
from jaxvol.core.sandwich import estimator_covariances
from jaxvol.models.logarch.floors import _window_quantiles
from tests.cases import market

RULE = jv.networks.Nearest(k=2)
RETURNS = market(4, 262)["returns"]
FIRST = RETURNS.iloc[:250]
W = jv.networks.weight_matrix(RULE, FIRST, normalize="spectral").to_numpy()

pytestmark = pytest.mark.filterwarnings("ignore:.*unstable")


def log_squares(returns):
    squares = returns**2
    return np.log(squares.clip(lower=squares.where(squares > 0).quantile(0.01), axis=1)).to_numpy()


def test_least_squares_agrees_with_statsmodels():
    factor = pd.DataFrame({"market": RETURNS.mean(axis=1).abs().shift(fill_value=0)})
    fit = jv.fit(jv.LogARCH(lags=2), FIRST, x_variance=factor.iloc[:250])
    x, names = log_squares(FIRST)[:, 0], ["phi", "gamma[1]", "gamma[2]", "x_variance[market]"]
    ols = sm.OLS(x[2:], np.column_stack([np.ones(248), x[1:-1], x[:-2], factor[2:250]])).fit()
    assert_allclose(fit.params[names].iloc[0], ols.params)
    assert_allclose(fit.loglik.iloc[0], ols.llf)
    assert_allclose(fit.std_errors("robust")[names].iloc[0], ols.HC0_se)
    assert_allclose(fit.std_errors("hessian")[names].iloc[0], ols.bse * np.sqrt(244 / 248))
    assert fit.n_params.iloc[0] == 5

    path = list(x[-2:])
    for z in factor["market"][250:253]:
        path.append(ols.params @ [1, path[-1], path[-2], z])
    forecast = fit.forecast(3, x_variance=factor.iloc[250:253])
    assert_allclose(forecast.log_square.iloc[:, 0], path[2:])
    assert_allclose(forecast.variance.iloc[:, 0], np.exp(path[2:]) * np.exp(ols.resid).mean())


def test_every_window_of_qml_agrees_with_scipy():
    run = jv.backtest(
        {"m": jv.NetworkLogARCH(RULE)}, RETURNS, window=250, refit_every=2, horizons=(1, 3)
    )
    for start in range(0, 12, 2):
        m, s, rho = peers.qml(log_squares(RETURNS[start : start + 250]), W, linalg.eigvals(W))
        assert_allclose(run.common("m")["rho"].iloc[start // 2], rho, atol=1e-6)
        assert_allclose(run.forecasts("m", "log_square").iloc[start], m, atol=1e-6)
        assert_allclose(run.forecasts("m").iloc[start], np.exp(m + s), rtol=1e-6)


@pytest.mark.slow
def test_tsls_with_two_lags_and_a_gap_agrees_with_the_stacked_regression(x64):
    returns = FIRST.copy()
    returns.iloc[100, 2] = np.nan
    x = log_squares(returns)
    rows = np.stack([x[2:], x[1:-1], x[:-2]], axis=1)
    rows = rows[~np.isnan(rows).any(axis=(1, 2))]
    starred = np.stack(
        [
            np.sqrt(1 - 1 / (len(rows) - t)) * (rows[t] - rows[t + 1 :].mean(axis=0))
            for t in range(len(rows) - 1)
        ]
    )
    powers = [np.linalg.matrix_power(W, k) for k in range(1, 11)]
    z = np.vstack(
        [np.column_stack([*map(np.diag, r[1:]), *(p @ r[1] for p in powers)]) for r in rows[:-1]]
    )
    regressors = np.vstack([np.column_stack([W @ r[0], *map(np.diag, r[1:])]) for r in starred])
    projected = z @ linalg.pinv(z.T @ z, rtol=1.4901e-8) @ (z.T @ regressors)
    bread = linalg.inv(projected.T @ regressors)
    expected = bread @ projected.T @ starred[:, 0].ravel()
    errors = starred[:, 0].ravel() - regressors @ expected
    scores = (projected * errors[:, None]).reshape(len(starred), 4, -1).sum(axis=1)

    own = pd.DataFrame(W, FIRST.columns, FIRST.columns)
    fit = jv.fit(jv.NetworkLogARCH(own, "tsls", lags=2), returns)

    def flat(common, params):
        return [common["rho"], *params["gamma[1]"], *params["gamma[2]"]]

    assert_allclose(flat(fit.common, fit.params), expected, atol=1e-6)
    found = flat(fit.std_errors(common=True), fit.std_errors())
    assert_allclose(found, np.sqrt(((scores @ bread) ** 2).sum(axis=0)), rtol=1e-5)


@pytest.mark.slow
def test_long_memory_maximises_its_likelihood():
    fit = jv.fit(jv.NetworkLogARCH(RULE, memory=(1, 5, 40)), FIRST)
    x, rho = log_squares(FIRST), fit.common["rho"]
    means = [
        pd.DataFrame(z).rolling(span).mean().to_numpy()[39:]
        for z in (x, x @ W.T)
        for span in (1, 5, 40)
    ]
    regressors = np.column_stack([np.tile(np.eye(4), (211, 1)), *(z.ravel() for z in means)])

    def regress(rho):
        ols = sm.OLS((x - rho * x @ W.T)[40:].ravel(), regressors[:-4]).fit()
        return ols.params, ols.llf + 210 * np.linalg.slogdet(np.eye(4) - rho * W)[1]

    coefficients, loglik = regress(rho)
    names = [f"{kind}[{span}]" for kind in ("gamma", "network_gamma") for span in (1, 5, 40)]
    assert_allclose([*fit.params["phi"], *fit.common[names]], coefficients)
    assert_allclose(fit.loglik.iloc[0], loglik)
    assert loglik > max(regress(rho + step)[1] for step in (-1e-4, 1e-4))
    system = np.eye(4) - rho * W
    assert_allclose(
        fit.forecast().log_square.iloc[0], linalg.solve(system, regressors[-4:] @ coefficients)
    )

    by_lag = [(np.arange(40) < span) / span for span in (1, 5, 40)]
    own, spill = coefficients[4:].reshape(2, 3) @ by_lag
    companion = np.eye(160, k=-4)
    companion[:4] = linalg.solve(system, np.kron(own, np.eye(4)) + np.kron(spill, W))
    assert_allclose(fit.persistence.iloc[0], np.abs(linalg.eigvals(companion)).max(), atol=2e-3)


@pytest.mark.slow
def test_qml_errors_agree_with_automatic_derivatives(x64):
    fit, x = jv.fit(jv.NetworkLogARCH(RULE), FIRST), log_squares(FIRST)

    def days(p):
        u = x[1:] - p[0] * x[1:] @ W.T - p[2:6] - p[6:] * x[:-1]
        volume = jax.numpy.linalg.slogdet(np.eye(4) - p[0] * W)[1]
        return (jax.numpy.log(p[1]) + u**2 / p[1]).sum(axis=1) / 2 - volume

    def flat(common, params):
        return np.array([*common[["rho", "sigma2"]], *params["phi"], *params["gamma[1]"]])

    expected = jax.jit(lambda p: estimator_covariances(days, p))(flat(fit.common, fit.params))
    for kind, covariance in expected.items():
        found = flat(fit.std_errors(kind, common=True), fit.std_errors(kind))
        assert_allclose(found, np.sqrt(np.diag(covariance)), rtol=1e-7)


@pytest.mark.slow
def test_recovery_from_simulation_with_gaps_and_more_assets_than_days(x64):
    assets, days = 300, 120
    ring = (np.eye(assets, k=1) + np.eye(assets, k=1 - assets)) / 2
    weights, model = ring + ring.T, jv.NetworkLogARCH(ring + ring.T, floor=0)
    truth = jv.Params(rho=0.4, phi=-3.0, gamma=0.3)
    returns = np.array(
        jax.jit(lambda key: model.simulate(truth, key, days, {"W": weights}))(jax.random.key(0))
    )
    assert np.log(returns**2).mean() == pytest.approx(-3 / (1 - 0.4 - 0.3), abs=0.12)
    fit = jv.fit(model, returns)
    assert fit.common["rho"] == pytest.approx(0.4, abs=0.015)
    assert fit.params["gamma[1]"].mean() == pytest.approx(0.3, abs=0.03)
    assert fit.common["sigma2"] == pytest.approx(np.pi**2 / 2, rel=0.06)

    returns[:60, :150] = np.nan
    returns[np.random.default_rng(0).random(returns.shape) < 0.03] = np.nan
    assert jv.fit(model, returns).common["rho"] == pytest.approx(0.4, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["tsls", "qml"])
def test_the_papers_study(estimator, real, data_dir):
    returns = jv.log_returns(real("dow29_adjclose"))
    returns = returns.mask(returns == 0, returns.abs().where(returns != 0).min(), axis=1)
    model = jv.NetworkLogARCH(jv.networks.InverseDistance(), estimator, floor=0)
    models = {f"inv-1_{estimator}": model}
    if estimator == "qml":
        models["ar1_mean"] = jv.LogARCH(floor=0)
    run = jv.backtest(models, returns, window=2540)
    expected = pd.read_csv(
        data_dir / "reference/logarch_forecasts.csv.gz", index_col=[0, 1]
    ).unstack()
    for name in models:
        assert_allclose(
            run.forecasts(name, "log_square"), expected[name][returns.columns], atol=1e-4
        )
    if estimator == "qml":
        smeared = np.log(run.forecasts("ar1_mean"))
        assert_allclose(smeared, expected["ar1_smeared"][returns.columns], atol=1e-4)
    scores = pd.read_csv(data_dir / "reference/logarch_scores.csv", index_col=[0, 1]).loc["inv-1"]
    assert_allclose(run.scores("rmsfe", floor=0).mean().iloc[0], scores.rmsfe[estimator], atol=1e-3)
    assert_allclose(run.scores().mean().iloc[0], scores.qlike[f"{estimator}_smeared"], atol=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([0, 0.01, 0.3, 0.99]))
def test_rolling_floors_are_each_windows_quantile(seed, window, quantile):
    rng = np.random.default_rng(seed)
    values = (
        rng.choice([0, 1, 1, np.nan], 300) * rng.random(300).round(2) * np.geomspace(1, 1e6, 300)
    )
    stops = np.arange(window, 300)
    parts = [values[stop - window : stop] for stop in stops]
    expected = [np.quantile(x[x > 0], quantile) if (x > 0).any() else 1 for x in parts]
    assert_allclose(_window_quantiles(values, stops - window, stops, quantile), expected)
