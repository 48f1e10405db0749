"""From one night to the next: skipped days, assets that come and go, and old faults."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli import app
from jaxvol.data.exchanges import trading_days
from jaxvol.data.skipped_days import skipped
from jaxvol.engine.inputs import build_dataset
from tests.data.growing import extended

PRICES = jv.data.simulated_prices(assets=4, days=301)
RETURNS = jv.log_returns(PRICES)
THREE = RETURNS.iloc[:, :3]
WEEKDAYS = pd.bdate_range("2018-01-01", "2020-12-31")


def split(days, last, first):
    return days[days <= last], days[days >= first][:3]


@pytest.mark.parametrize(
    ("exchange", "last", "first", "gaps"),
    [
        ("XNYS", "2020-02-21", "2020-03-02", "2020-02-24 to 2020-02-28"),
        ("XNYS", "2020-11-25", "2020-11-27", ""),
        ("XNYS", "2020-11-24", "2020-11-27", "2020-11-25"),
        ("XNYS", "2020-04-09", "2020-04-14", "2020-04-13"),
        ("XLON", "2020-04-09", "2020-04-14", ""),
        ("XLON", "2020-11-25", "2020-11-27", "2020-11-26"),
        ("XTKS", "2019-04-26", "2019-05-07", ""),
    ],
)
def test_a_holiday_of_the_data_is_no_gap_and_one_of_another_market_is(exchange, last, first, gaps):
    assert skipped(*split(trading_days(exchange, WEEKDAYS), last, first)) == (gaps, "")


def test_other_calendars():
    daily, weekly = (pd.date_range("2018", "2021", freq=x) for x in ("D", "W-FRI"))
    assert skipped(*split(daily, "2020-12-24", "2020-12-26")).gaps == "2020-12-25"
    assert skipped(*split(WEEKDAYS, "2020-12-24", "2020-12-28")) == ("", "")
    assert skipped(*split(weekly, "2020-03-06", "2020-03-13")) == ("", "")
    assert "between 2020-03-06 and" in skipped(*split(weekly, "2020-03-06", "2020-03-20")).gaps
    unknown = WEEKDAYS.delete(slice(3, None, 31))
    assert skipped(*split(unknown, "2020-06-02", "2020-06-04")) == ("", "2020-06-03")
    assert skipped(*split(unknown, "2020-06-02", "2020-06-05")).gaps == "2020-06-03 to 2020-06-04"


@pytest.mark.parametrize("kind", ["fit", "run", "folder"])
@pytest.mark.filterwarnings("error::jaxvol.JaxvolWarning")
def test_skipped_days_are_refused_unless_allowed(kind, tmp_path):
    old, whole = RETURNS[:290], RETURNS.drop(RETURNS.index[290:293])
    grow = jv.fit(jv.EWMA(), old).update
    if kind != "fit":
        grow = jv.backtest(jv.EWMA(), old, window=250, out=tmp_path).extend
    if kind == "folder":

        def grow(table, **options):
            return jv.backtest(jv.EWMA(), table, window=250, out=tmp_path, **options)

    days = f"{RETURNS.index[290].date()} to {RETURNS.index[292].date()}.*allow_gaps=True"
    for table in (whole, whole.reindex(RETURNS.index)):
        with pytest.raises(jv.InputError, match=days):
            grow(table)
    assert_frame_equal(grow(whole, allow_gaps=True).returns, whole, check_freq=False)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (RETURNS[:290:5], RETURNS[286:], "one row every 7 days"),
        (RETURNS[:290], RETURNS[289:].shift(freq="16h"), "one row a day"),
        (RETURNS[:290].tz_localize("EST"), RETURNS[291:].tz_localize("UTC"), "one row a day"),
        (RETURNS[:290].tz_localize("UTC"), RETURNS[290:], "time zone UTC"),
    ],
)
def test_rows_of_another_period_or_clock_are_refused(old, new, words):
    with pytest.raises(jv.InputError, match=words):
        extended(build_dataset(old), new, allow_gaps=False)


@pytest.mark.filterwarnings("ignore:added to the fit")
def test_weights_by_date_hold_for_a_newcomer():
    weights = pd.Series(np.linspace(0.5, 1, 250), RETURNS.index[:250])
    data = extended(build_dataset(THREE[:250], sample_weight=weights), RETURNS)
    assert_allclose(data.panel.series["sample_weight"][:250, 3], weights)


@pytest.mark.parametrize("old", [THREE, THREE.assign(S04=np.nan)], ids=["new", "back"])
def test_a_fit_estimates_a_newcomer_on_its_own_dates(old):
    with warnings.catch_warnings(action="ignore"):
        fit = jv.fit(jv.GARCH(), old[:250])
    with pytest.warns(jv.JaxvolWarning, match="S04"):
        later = fit.update(RETURNS.iloc[:, ::-1])
    assert_frame_equal(later.params[:3], fit.params[:3], rtol=0, atol=0)
    assert_frame_equal(later.variance, jv.fit(jv.GARCH(), RETURNS[:250]).update(RETURNS).variance)


def test_shared_weights_serve_a_newcomer_and_other_joint_models_are_estimated_again():
    fit = jv.fit(jv.PanelVol(), THREE[:250])
    with pytest.warns(jv.JaxvolWarning, match="added to the fit: S04"):
        later = fit.update(RETURNS)
    assert_series_equal(later.common, fit.common)
    assert (later.forecast().variance > 0).all(axis=None)
    model = jv.EWMACovariance()
    with pytest.warns(jv.JaxvolWarning, match="S04"):
        later = jv.fit(model, THREE[:250]).update(RETURNS)
    expected = jv.fit(model, RETURNS[:250]).update(RETURNS)
    assert_frame_equal(later.forecast().covariance, expected.forecast().covariance)


@pytest.mark.parametrize("new", [THREE, THREE[290:], THREE.assign(S04=np.nan)])
def test_an_asset_that_leaves_keeps_its_rows(new):
    run = jv.backtest(jv.EWMA(), RETURNS[:290], window=250)
    with pytest.warns(jv.JaxvolWarning, match="nothing for S04"):
        later = run.extend(new)
    assert_frame_equal(later.forecasts("ewma")[:40], run.forecasts("ewma"), check_freq=False)
    assert later.returns["S04"].count() == 290 and later.returns["S01"].count() == 300


def test_a_run_of_single_assets_takes_a_newcomer_with_its_history(tmp_path):
    jv.backtest(jv.GARCH(), THREE[:290], window=250, out=tmp_path)
    with pytest.warns(jv.JaxvolWarning, match="added to the run: S04"):
        jv.backtest(jv.GARCH(), RETURNS, window=250, out=tmp_path)
    expected = jv.backtest(jv.GARCH(), RETURNS, window=250).forecasts("garch")
    assert_frame_equal(jv.load(tmp_path).forecasts("garch"), expected, check_freq=False)


@pytest.mark.parametrize("old", [THREE, RETURNS.assign(S04=RETURNS["S04"][:285])], ids=len)
@pytest.mark.filterwarnings("ignore:.*no forecast")
def test_no_saved_forecast_of_a_joint_model_changes_without_redo(old, tmp_path):
    def backtest(returns, **options):
        return jv.backtest({"m": jv.PanelVol()}, returns, window=250, refit_every=4, **options)

    saved = backtest(old[:290], out=tmp_path).forecasts("m")
    for table in (RETURNS[:299], RETURNS):
        with pytest.warns(jv.JaxvolWarning, match=r"alter saved forecasts: S04 .*redo=True"):
            found = backtest(table, out=tmp_path).forecasts("m")
        assert_allclose(found.reindex_like(saved).where(saved.notna()), saved, rtol=1e-9)
    assert found.iloc[-1].notna().all()
    with pytest.warns(jv.JaxvolWarning, match="have come in: S04"):
        redone = backtest(RETURNS, out=tmp_path, redo=True)
    assert_frame_equal(redone.forecasts("m"), backtest(RETURNS).forecasts("m"), check_freq=False)


def test_an_old_misprint_is_named_every_night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = PRICES.copy()
    prices.iloc[100, 0] /= 100
    (tmp_path / "book.csv").write_text("ticker,market value\nS01,1000\n")
    job = ["risk", "p.csv", "--positions", "book.csv", "--horizon", "1", "--out", "out"]
    for rows, flags in [(299, ["--model", "ewma", "--save", "fit"]), (300, ["--update", "fit"])]:
        prices[:rows].to_csv("p.csv")
        assert CliRunner().invoke(app, job + flags).exit_code == 0
        notes = json.loads((tmp_path / "out/risk.json").read_text())["notes"]
        assert any("S01" in x and str(prices.index[100].date()) in x for x in notes)
    with pytest.warns(jv.JaxvolWarning, match="this rests on.*S01"):
        jv.load("fit").update(jv.log_returns(prices)[-1:]).forecast()
