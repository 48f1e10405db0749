"""No variance forecast is out of all proportion to its window without a word."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.api.untrusted import window_variances
from jaxvol.core.panel import Schedule
from jaxvol.engine.inputs import build_dataset
from jaxvol.engine.job import Job
from jaxvol.solvers.minimize import Options
from tests.cases import market

DATA = market(4, 600)
RETURNS = DATA["returns"]
SETTINGS = {"window": 250, "refit_every": 2, "horizons": (1, 3)}


def halted(first, stop):
    panel = RETURNS.copy()
    panel.iloc[first:stop, 2] = 0.0
    return panel


@pytest.mark.parametrize("model", [jv.EWMA(), jv.EWMACovariance(), jv.HAR()], ids=repr)
def test_the_yardstick_is_the_windows_own_variance(model):
    data = {name: table[:262].copy() for name, table in DATA.items()}
    for table in data.values():
        table.iloc[5:8, 1] = np.nan
    job = jv.backtest({"m": model}, **data, **SETTINGS)._runs["m"].job
    found = window_variances(job)
    for lane in (0, len(job.lanes) // 2, -1):
        window = job.lanes.window(lane)
        rows = {name: table.iloc[window.rows] for name, table in data.items()}
        expected = (
            rows["realized"].mean()
            if isinstance(model, jv.protocol.Direct)
            else rows["returns"].var(ddof=0)
        )
        assert_allclose(found[lane], expected if model.joint else expected.iloc[window.asset])


@pytest.mark.parametrize("model", [jv.EWMA(), jv.EWMACovariance()], ids=repr)
def test_a_backtest_names_a_forecast_that_fades_away(model):
    with warnings.catch_warnings(action="error", category=jv.JaxvolWarning):
        jv.backtest(model, RETURNS, **SETTINGS)
    with pytest.warns(jv.JaxvolWarning, match=r"1000 times .*: S03 \(\d+ of 175 windows\)$"):
        run = jv.backtest({"m": model}, halted(300, 460), **SETTINGS)
    if not model.joint:
        usual = run.returns.rolling(250).var(ddof=0).shift()
        status = run.status("m")
        faded = (run.forecasts("m") < usual[250:] / 1000).loc[status.index]
        assert faded.any(axis=None)
        assert (status == "degenerate").equals(faded)


def test_a_fit_that_cannot_forecast_has_its_own_status(tmp_path):
    with pytest.warns(jv.JaxvolWarning, match="degenerate.*: S03"):
        fit = jv.fit(jv.EWMA(), halted(450, 600))
    fit.save(tmp_path)
    assert jv.load(tmp_path).status.tolist() == ["converged"] * 2 + ["degenerate", "converged"]
    with pytest.warns(jv.JaxvolWarning, match="1000 times .*: S03$"):
        assert fit.forecast(2).variance.notna().all(axis=None)


def test_a_forecast_that_explodes_is_named():
    fit, new = jv.fit(jv.EWMA(), RETURNS[:-1]), RETURNS[-1:].copy()
    new["S02"] = np.log(100)
    with warnings.catch_warnings(action="ignore"):
        updated = fit.update(new)
    with pytest.warns(jv.JaxvolWarning, match="1000 times .*: S02$"):
        updated.forecast(2)


def test_a_listing_of_a_few_rows_has_no_variance_to_be_judged_by():
    returns = jv.log_returns(jv.data.simulated_prices(assets=2, days=61))
    returns.iloc[:48, 1] = np.nan
    job = Job(jv.PanelVol(), build_dataset(returns).panel, Schedule(50, 5), Options(), "float64")
    usual = window_variances(job)
    assert usual[0, 1] == 0
    np.testing.assert_allclose(usual[1], returns[5:55].var(ddof=0))
