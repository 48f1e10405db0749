"""Covariance scores of a backtest against plain NumPy on its own forecast matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxvol as jv
from tests.cases.covariance import NETWORK
from tests.models.covariance import plain

pytestmark = pytest.mark.slow

RETURNS = plain.returns().copy()
RETURNS.iloc[[100, 253, 254], 1] = np.nan
MODELS = {
    "dcc": jv.DCC(),
    "ewma": jv.EWMACovariance(),
    "zhou": jv.NetworkGARCH(NETWORK),
    "garch": jv.GARCH(),
}


def backtest(models, returns):
    return jv.backtest(models, returns, window=250, refit_every=2, horizons=(1, 3))


@pytest.fixture(scope="module")
def run():
    return backtest(MODELS, RETURNS)


def plain_losses(run, name, horizon):
    errors = (run.returns - run.forecasts(name, "mean", horizon)).dropna(how="all")
    if "covariance" in run.models[name].targets:
        days = plain.matrices(run.forecasts(name, "covariance", horizon))
    else:
        days = [np.diag(h) for h in run.forecasts(name, "variance", horizon).to_numpy()]
    rows = []
    for matrix, x in zip(days, errors.to_numpy(), strict=True):
        seen = ~np.isnan(x)
        matrix, x = matrix[np.ix_(seen, seen)], x[seen]
        w = np.linalg.inv(matrix).sum(axis=1)
        rows.append(
            [
                plain.qlike(matrix, x),
                np.mean((np.outer(x, x) - matrix) ** 2),
                (w @ x / w.sum()) ** 2,
            ]
        )
    return pd.DataFrame(
        rows, errors.index, ["multivariate_qlike", "covariance_mse", "portfolio_variance"]
    )


@pytest.mark.parametrize("horizon", [1, 3])
def test_scores_equal_plain_numpy(run, horizon):
    names = ["dcc", "ewma", "zhou"]
    for name in names:
        for loss, expected in plain_losses(run, name, horizon).items():
            found = run.losses(loss, horizon, models=names)[name]["joint"]
            assert found.index.equals(expected.index)
            assert_allclose(found, expected, rtol=1e-8)
            assert_allclose(run.scores(loss, horizon, models=names)[name], expected.mean())


@pytest.mark.slow
def test_diebold_mariano_on_covariance_losses(run):
    first, second = (plain_losses(run, name, 1).multivariate_qlike for name in ("ewma", "dcc"))
    expected = jv.evaluation.diebold_mariano(first, second)["statistic"].item()
    found = run.compare("dcc", loss="multivariate_qlike", models=["dcc", "ewma"])
    assert_allclose(found.loc["ewma", "statistic"], expected)


def test_days_are_dropped_unless_all_models_cover_the_same_assets(run):
    """With its one gap, GARCH's first window for S02 ends a day later than the others'."""
    with pytest.warns(jv.JaxvolWarning, match="1 days on which garch has no forecast for S02"):
        losses = run.losses("multivariate_qlike")
    assert all(
        table["joint"].dropna().index.equals(RETURNS.index[251:]) for table in losses.values()
    )
    assert_allclose(losses["garch"]["joint"].dropna(), plain_losses(run, "garch", 1).iloc[1:, 0])


def test_a_late_listing_is_not_scored_until_it_is_modelled():
    returns = plain.returns().copy()
    returns.iloc[:235, 2] = np.nan
    with pytest.warns(jv.JaxvolWarning, match=r"S03 \(3 of 6 windows\)"):
        run = backtest({"ewma": jv.EWMACovariance()}, returns)
    assert run.forecasts("ewma").S03.notna().tolist() == [False] * 6 + [True] * 6
    expected = plain_losses(run, "ewma", 1).multivariate_qlike
    assert_allclose(run.losses("multivariate_qlike")["ewma"]["joint"], expected)


def test_portfolio_value_at_risk(run):
    weights = {"S03": -0.3, "S01": 0.8, "S02": 0.5}
    w = RETURNS.iloc[250:].notna().to_numpy() * [0.8, 0.5, -0.3, 0]
    sd = np.einsum("ti,tij,tj->t", w, plain.matrices(run.forecasts("dcc", "covariance")), w) ** 0.5
    mean = np.sum(w * run.forecasts("dcc", "mean").to_numpy(), axis=1)
    assert_allclose(run.value_at_risk("dcc", 0.05, weights=weights), -mean - sd * norm.ppf(0.05))
    shortfall = -mean + sd * norm.pdf(norm.ppf(0.05)) / 0.05
    assert_allclose(run.expected_shortfall("dcc", 0.05, weights=weights), shortfall)


def test_bad_arguments(run):
    with pytest.raises(jv.InputError, match="takes no level="):
        run.scores("covariance_mse", level=0.05)
    with pytest.raises(jv.InputError, match="does not forecast 'covariance'"):
        run.value_at_risk("zhou", weights=[0.25] * 4)
