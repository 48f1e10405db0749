import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models.panel.features import prior_weights
from tests.cases import market
from tests.models.covariance.plain import correlation, matrices, qlike
from tests.models.panel.plain import design

MODEL = jv.PanelCovariance()
RETURNS = market(4, 262)["returns"].iloc[:250]
PARAMS = jv.Params(
    weights=np.asarray(prior_weights(False, 1), float), dcc_alpha=0.02, dcc_beta=0.95
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")]


def test_the_recursion_equals_a_plain_loop(x64):
    y, target = RETURNS.to_numpy(), RETURNS.corr().to_numpy()
    paths = MODEL.filter(PARAMS, y, {"target_correlation": target}).paths
    values, vectors = np.linalg.eigh(target)
    odds = 0.4 / 0.6 * np.maximum(values, 1)
    through = vectors * np.sqrt(odds / (1 + odds)) @ vectors.T
    average, echo = target, design(y)[0][..., 9]
    for t in range(5, len(y)):
        expected = correlation(target + through @ (average - target) @ through)
        shared = np.exp(-PARAMS.weights[9] * echo[t] / 2)
        expected = expected * np.outer(shared, shared) + np.diag(1 - shared**2)
        assert_allclose(paths["correlation"][t], expected, atol=1e-7)
        z = np.clip(y[t] / np.sqrt(paths["variance"][t]), -5, 5)
        average = 0.95 * average + 0.05 * np.outer(z, z)


def test_a_wide_and_ragged_panel():
    """More assets than days, a duplicate, late listings, gaps, and a listing after the fit."""
    draws = np.random.default_rng(0)
    truth = 0.4 + 0.6 * np.eye(120)
    full = draws.multivariate_normal(np.zeros(120), truth, 130)
    y = pd.DataFrame(np.where(draws.random(full.shape) < 0.01, np.nan, full))
    y[1], y.loc[:40, 2], y.loc[:90, 3], y.loc[:104, 4] = y[0], np.nan, np.nan, np.nan
    with pytest.warns(jv.JaxvolWarning, match="same returns under two names"):
        fit = jv.fit(MODEL, y[:100])
    assert fit.status.item() == "converged"

    found = matrices(fit.update(y[100:]).forecast().covariance)[0]
    assert np.linalg.eigvalsh(correlation(found))[0] > 0.02
    assert_allclose(np.mean(correlation(found)[2:6, 6:], axis=1), 0.4, atol=0.2)
    later = draws.multivariate_normal(np.zeros(120), truth, 20)
    diagonal = np.diag(np.diag(found))
    assert np.mean([qlike(found, x) - qlike(diagonal, x) for x in later]) < -20


def test_the_short_cut_through_the_window_agrees_with_the_filter(x64):
    y = RETURNS.to_numpy().copy()
    y[:220, 0] = y[240:243, 1] = y[100] = np.nan

    @jax.jit
    def both(y):
        quick = MODEL.condition(PARAMS, *MODEL.window(y, None)[:2])
        return quick.excess, MODEL.filter(PARAMS, y).state.excess

    assert_allclose(*both(y), atol=1e-10)


def test_speeds_are_recovered_from_a_simulation(x64):
    truth = PARAMS.replace(weights=PARAMS.weights / 2)
    draws = MODEL.simulate(
        truth, jax.random.key(0), 3000, {"target_correlation": 0.4 + 0.6 * np.eye(10)}
    )
    fit = jv.fit(MODEL, np.asarray(draws))
    assert_allclose(fit.common["dcc_alpha"], 0.02, atol=0.005)
    assert_allclose(fit.common["dcc_beta"], 0.95, atol=0.015)


def test_skfolio_optimises_with_the_forecast():
    pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    prior = EmpiricalPrior(covariance_estimator=jv.skfolio_estimator(MODEL))
    weights = (
        MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None).fit(RETURNS).weights_
    )
    expected = np.linalg.solve(jv.fit(MODEL, RETURNS).forecast().covariance, np.ones(4))
    assert_allclose(weights, expected / expected.sum(), atol=1e-3)
    with pytest.raises(jv.InputError, match="must forecast covariances"):
        jv.skfolio_estimator(jv.PanelVol())
