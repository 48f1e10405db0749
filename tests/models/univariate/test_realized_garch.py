import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.models.univariate.plain import SEEDS, backcast

MODEL = jv.RealizedGARCH()
TRUTH = jv.Params(
    mu=0.02, omega=0.1, gamma=[0.4], beta=[0.55], xi=-0.2, phi=1.04, tau=[-0.07, 0.07], sigma_u=0.4
)


@jax.jit
def filtered(theta, y, x):
    params, inputs = MODEL.layout({}).unflatten(theta), {"realized": x}
    return MODEL.filter(params, y, inputs).variance, MODEL.loss(params, y, inputs)


@given(SEEDS)
def test_equals_a_plain_loop_with_missing_and_zero_days(x64, seed):
    rng = np.random.default_rng(seed)
    theta = np.hstack(list(TRUTH.values())) * rng.uniform(0.5, 1, 9)
    mu, omega, gamma, beta, xi, phi, tau1, tau2, sigma = theta
    y = rng.normal(size=100)
    x = rng.lognormal(size=100) * rng.choice([1, 0, np.nan], 100, p=[0.8, 0.1, 0.1])
    log_h = np.log(backcast((y - y.mean()) ** 2))
    log_x, expected, loglik = xi + phi * log_h, [], 0
    for t in range(100):
        log_h = omega + gamma * log_x + beta * log_h
        z = (y[t] - mu) / np.exp(log_h / 2)
        log_x = xi + phi * log_h + tau1 * z + tau2 * (z * z - 1)
        loglik -= (np.log(2 * np.pi) + z * z + log_h) / 2
        if x[t] > 0:
            loglik += stats.norm.logpdf(np.log(x[t]), log_x, sigma)
            log_x = np.log(x[t])
        expected.append(np.exp(log_h))
    variance, loss = filtered(theta, y, x)
    assert_allclose(variance, expected)
    assert_allclose(-100 * loss, loglik)


def drawn(rows):
    mu, omega, gamma, beta, xi, phi, tau1, tau2, sigma = np.hstack(list(TRUTH.values()))
    (z, u), log_h, log_x = np.random.default_rng(0).normal(size=(2, rows)), [0.0], []
    for surprise in tau1 * z + tau2 * (z * z - 1) + sigma * u:
        log_x.append(xi + phi * log_h[-1] + surprise)
        log_h.append(omega + gamma * log_x[-1] + beta * log_h[-1])
    return mu + np.exp(np.array(log_h[:-1]) / 2) * z, np.exp(log_x)


@pytest.mark.slow
def test_recovery_forecasts_and_unusable_realized_variances(recovered):
    y, x = drawn(3000)
    fit, errors = recovered(MODEL, TRUTH, y, realized=x)
    assert errors["gamma[1]"] < 0.03
    density = stats.norm.logpdf(fit.residuals, scale=fit.volatility)
    assert_allclose(fit.describe("returns_loglik"), density.sum())
    simulated = fit.forecast(10, method="simulation", paths=40_000)
    assert_allclose(simulated.variance, fit.forecast(10).variance, rtol=0.015)

    bad = np.column_stack([x, x * np.nan, x * 0 + 1])
    bad[7, 0] = 0
    with pytest.warns(jv.JaxvolWarning, match=r"missing or zero .* in row 7 \(1 days in all\)"):
        fit = jv.fit(MODEL, np.column_stack([y] * 3), realized=bad)
    assert fit.status.tolist() == ["converged", "too_short", "constant"]


@pytest.mark.slow
def test_beats_garch_out_of_sample(real):
    returns, realized = (real(f"us30_{x}").iloc[-2000:] for x in ("returns", "rv5"))
    models = {"garch": jv.GARCH(), "realized": MODEL}
    run = jv.backtest(models, returns, realized=realized, window=1000, refit_every=250)
    scores = run.scores("qlike")
    assert (scores["realized"] < scores["garch"]).mean() > 0.9
