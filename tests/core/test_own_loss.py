"""A user's loss means the same in fitting and in scoring, and in any units."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.loss_order import forecast_comes_first
from tests.cases import market
from tests.cases.covariance import NETWORK

RETURNS = market(4, 262)["returns"]
SQUARES = RETURNS**2
FORECAST = SQUARES.ewm(alpha=0.1).mean().shift()[1:]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("forecast, outcome", True),
        ("h, proxy", True),
        ("y_pred, y_true", True),
        ("predicted_rv, rv", True),
        ("forecast, variance", True),
        ("variance, realizedVariance", True),
        ("proxy, variance", False),
        ("actual, b", False),
        ("r2, sigma2", False),
        ("products, covariance", False),
        ("a, b", None),
        ("x, variance", None),
        ("*pair", None),
    ],
)
def test_names_settle_the_order(names, expected):
    assert forecast_comes_first(eval(f"lambda {names}: 0")) is expected


def test_scoring_reads_the_names_and_keeps_double_precision():
    expected = jv.evaluation.scores(FORECAST, SQUARES, "qlike")
    for loss in (
        lambda proxy, variance: jnp.log(variance) + proxy / variance,
        lambda forecast, outcome: np.log(forecast) + outcome / forecast,
        lambda a, b: np.log(a) + b / a,
    ):
        with warnings.catch_warnings(action="error"):
            assert_allclose(jv.evaluation.scores(FORECAST, SQUARES, loss), expected, rtol=1e-12)
    with pytest.warns(jv.JaxvolWarning, match=r"not least.*\(forecast, outcome\)"):
        jv.evaluation.scores(FORECAST, SQUARES, lambda a, b: np.log(b) + a / b)


def test_fitting_reads_the_names():
    def qlike(forecast, outcome):
        return jnp.log(forecast) + outcome / forecast

    with warnings.catch_warnings(action="error", category=jv.JaxvolWarning):
        own, named = (jv.fit(jv.EWMA(None), RETURNS, loss=loss) for loss in (qlike, "qlike"))
    assert_allclose(own.params, named.params, rtol=1e-5)


def test_a_loss_that_rewards_a_wrong_forecast_is_named():
    with pytest.warns(jv.JaxvolWarning, match=r"not least.*\(proxy, variance\)"):
        jv.fit(jv.EWMA(), RETURNS, loss=lambda a, b: jnp.log(a) + b / a)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda p, h: jnp.stack([p, h]), "must return one number"),
        (lambda p, h: None, "must return one number"),
        (lambda p, h: np.log(h) + p / h, "jax.numpy"),
    ],
)
@pytest.mark.parametrize("model", [jv.NetworkGARCH(NETWORK), jv.EWMACovariance(None)], ids=repr)
def test_a_loss_that_cannot_be_fitted_says_why(model, loss, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(model, RETURNS, loss=loss)


def squared_error(proxy, variance):
    return jnp.mean((proxy - variance) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [jv.GARCH(), jv.LogARCH(), jv.EWMACovariance(None), jv.NetworkGARCH(NETWORK)],
    ids=lambda model: type(model).__name__,
)
def test_a_function_equal_to_mse_gives_its_fit_in_any_units(model):
    expected = jv.fit(model, RETURNS, loss="mse").variance
    for unit in (1e-2, 1, 1e4):
        found = jv.fit(model, unit * RETURNS, loss=squared_error).variance
        assert_allclose(found / unit**2, expected, rtol=1e-3)
