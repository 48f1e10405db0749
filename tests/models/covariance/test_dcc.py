"""DCC's other margins, losses and estimators, and what a researcher may weight or trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.covariance import ledoit_wolf

import jaxvol as jv
from jaxvol.models.covariance.shrinkage import shrunk_correlation
from tests.cases.covariance import NETWORK
from tests.models.covariance import plain

RETURNS = plain.returns().iloc[:250]


@pytest.mark.parametrize("days", [30, 60, 240])
def test_shrinkage_beats_the_linear_kind_at_any_ratio(days, x64):
    draws = np.random.default_rng(0)
    loadings = draws.normal(0.5, 0.3, (60, 3))
    truth = plain.correlation(loadings @ loadings.T + np.eye(60))
    z = draws.multivariate_normal(np.zeros(60), truth, days)
    ours = jax.jit(shrunk_correlation)(z.T @ z / days, jnp.array(days), np.ones(60, bool))
    linear = plain.correlation(ledoit_wolf(z, assume_centered=True)[0])

    def expected_qlike(matrix):
        return np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, truth))

    assert expected_qlike(ours) < expected_qlike(linear)


@pytest.mark.slow
def test_the_composite_likelihood_recovers_the_speeds_in_any_column_order():
    draws, target = np.random.default_rng(0), 0.3 + 0.7 * np.eye(12)
    q, y = target, np.empty((1500, 12))
    for t in range(len(y)):
        y[t] = np.linalg.cholesky(plain.correlation(q)) @ draws.standard_normal(12)
        q = 0.03 * target + 0.04 * np.outer(y[t], y[t]) + 0.93 * q
    y[:500, 0], y[:, 1] = np.nan, y[:, 2]
    model = jv.DCC(jv.EWMA(0.999), method="composite", target="shrunk")
    with pytest.warns(jv.JaxvolWarning, match="same returns"):
        fit, turned = jv.fit(model, y), jv.fit(model, y[:, draws.permutation(12)])
    assert_allclose(fit.common, [0.04, 0.93], atol=0.015)
    assert_allclose(turned.common, fit.common, rtol=1e-5)
    assert np.linalg.eigvalsh(fit.forecast().covariance)[0] > 0


@pytest.mark.slow
def test_margins_with_t_shocks_and_an_ar_mean():
    margin = jv.GARCH(mean=jv.ARMA(1, 0), dist="t")
    fit, alone = jv.fit(jv.DCC(margin), RETURNS), jv.fit(margin, RETURNS)
    assert_allclose(fit.variance, alone.variance, rtol=1e-3)
    ours, theirs = fit.forecast(3), alone.forecast(3)
    for name in ("mean", "variance", "cumulative_variance"):
        assert_allclose(ours.target(name), theirs.target(name), rtol=1e-3)
    assert_allclose(ours.value_at_risk(), theirs.value_at_risk(), rtol=1e-3)
    expected = plain.dcc_correlations(alone.std_residuals[1:].to_numpy(), *fit.common, ahead=1)
    assert_allclose(ours.target("correlation").loc[1], expected[-1], atol=1e-4)
    drawn = fit.forecast(1, method="simulation", paths=40_000).value_at_risk(0.005)
    assert_allclose(drawn, theirs.value_at_risk(0.005)[:1], rtol=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_dcc_minimises_a_weighted_and_penalised_mse():
    y, weight = 100 * RETURNS, np.linspace(0.5, 3, 250)

    def penalty(params):
        return 500 * ((params.dcc_alpha - 0.1) ** 2 + (params.dcc_beta - 0.7) ** 2)

    model = jv.DCC(jv.EWMA(0.97))
    fit = jv.fit(model, y, loss="mse", sample_weight=weight, penalty=penalty)
    x, sd = fit.residuals.to_numpy(), fit.volatility.to_numpy()

    def total(values):
        forecasts = plain.dcc_correlations(x / sd, *values) * sd[:, None] * sd[:, :, None]
        errors = np.mean((x[:, None] * x[:, :, None] - forecasts) ** 2, axis=(1, 2))
        return weight @ errors + penalty(jv.Params(dcc_alpha=values[0], dcc_beta=values[1]))

    best = minimize(total, [0.05, 0.7], method="Nelder-Mead", bounds=[(0, 0.2), (0, 0.79)])
    assert_allclose(fit.common, best.x, atol=1e-3)


@pytest.mark.slow
def test_a_decay_and_a_network_can_be_traced(x64):
    y, raw = 100 * RETURNS.to_numpy(), np.random.default_rng(0).random((4, 4)) * (1 - np.eye(4))

    def of_decay(decay):
        return jv.solve(jv.EWMACovariance(decay), y).loglik

    def of_network(power):
        weights = {"W": jnp.where(raw > 0, (raw + np.eye(4)) ** power, 0)}
        return jv.solve(jv.NetworkGARCH(NETWORK), y, weights).loglik

    for function, at in ((of_decay, 0.96), (of_network, 1.0)):
        points = at + np.array([0, 1e-5, -1e-5])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(points)
        assert slopes[0] != 0
        assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-3)


def test_a_fixed_decay_takes_no_weights_and_a_wide_dcc_points_elsewhere():
    with pytest.raises(jv.InputError, match="cannot weight"):
        jv.fit(jv.EWMACovariance(), RETURNS, sample_weight=np.ones(250))
    y = np.random.default_rng(0).normal(size=(30, 100))
    panel = jv.protocol.Panel(y, tuple(range(100)), np.arange(30))
    params = jv.Params(left_out=np.zeros((1, 100)))
    assert "PanelCovariance" in jv.DCC().notices(params, panel)[0]
    assert jv.DCC(method="composite", target="shrunk").notices(params, panel) == []
