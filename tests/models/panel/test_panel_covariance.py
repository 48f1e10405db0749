import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models.panel.features import Design
from jaxvol.models.panel.prior import prior_weights
from tests.cases import market
from tests.models.covariance.plain import correlation, matrices, qlike
from tests.models.panel.plain import design

MODEL = jv.PanelCovariance()
RETURNS = market(4, 262)["returns"].iloc[:250]
WEIGHTS = np.asarray(prior_weights(Design(2, False), 1, 4), float)
ECHO = Design(2, False).names.index("echo")
PARAMS = jv.Params(weights=WEIGHTS, dcc_alpha=0.02, dcc_beta=0.95)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")]


def test_the_recursion_equals_a_plain_loop(x64):
    y, target = RETURNS.to_numpy(), RETURNS.corr().to_numpy()
    paths = MODEL.filter(PARAMS, y, {"target_correlation": target}).paths
    values, vectors = np.linalg.eigh(target)
    odds = 0.4 / 0.6 * np.maximum(values, 1)
    through = vectors * np.sqrt(odds / (1 + odds)) @ vectors.T
    average, echo = target, design(y)[0][..., ECHO]
    for t in range(5, len(y)):
        expected = correlation(target + through @ (average - target) @ through)
        shared = np.exp(-PARAMS.weights[ECHO] * echo[t] / 2)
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
    y[:, 3] = y[:, 2] + 0.01 * y[::-1, 3]

    @jax.jit
    def both(y):
        quick = MODEL.condition(PARAMS, *MODEL.window(y, None)[:2])
        states = quick, MODEL.filter(PARAMS, y).state
        return [(state.excess, state.hedges.excess) for state in states]

    for quick, slow in zip(*both(y), strict=True):
        assert np.any(quick != 0)
        assert_allclose(quick, slow, atol=1e-10)


@pytest.mark.parametrize("is_fund", [False, True], ids=["share classes", "fund"])
def test_a_hedge_keeps_its_own_variance(is_fund):
    """Even on the eve of one leg's earnings, after a holiday of both, and over several days."""
    draws = np.random.default_rng(1)
    y = draws.standard_normal((500, 1)) + draws.standard_normal((500, 12))
    y[500 - 63 :: -63, 0] = 9 * draws.choice([-1, 1], 7)
    weights = np.r_[np.full(11, 1 / 11) if is_fund else np.eye(11)[0], -1]
    y[:, -1] = y[:, :-1] @ weights[:-1] + 0.06 * draws.standard_normal(500)
    y[300, [0, -1]] = np.nan
    forecast = jv.fit(MODEL, y, horizons=(1, 2)).forecast()
    first, summed = matrices(forecast.covariance)[0], matrices(forecast.cumulative_covariance)[1]
    assert 0.7 < np.sqrt(weights @ first @ weights) / 0.06 < 1.5
    assert 0.7 < np.sqrt(weights @ summed @ weights / 2) / 0.06 < 1.5
    assert np.linalg.eigvalsh(first)[0] > 1e-3
    own = slice(-1 if is_fund else None)
    assert_allclose(np.diag(first)[own], forecast.variance.iloc[0, own], rtol=1e-9)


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
