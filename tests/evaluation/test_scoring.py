import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_pinball_loss

from jaxvol import evaluation as ev
from jaxvol.errors import InputError, JaxvolWarning


def test_evaluation_does_not_import_jax():
    code = "import sys, jaxvol.evaluation; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ("qlike", (np.log(2) + 0 + np.log(4) + 2) / 2),
        ("mse", 10),
        ("rmse", 10**0.5),
        ("rmsfe", 10**0.5),
        ("mae", 3),
        ("mafe", 3),
        (lambda forecast, outcome: outcome / forecast, 1),
    ],
)
def test_losses_by_hand(loss, expected):
    assert ev.scores([2.0, 4.0], [0.0, 8.0], loss).iloc[0, 0] == pytest.approx(expected)


def test_risk_losses(panel):
    returns, at_risk = panel(0), 1 + panel(1).abs()
    pinball = mean_pinball_loss(returns, -at_risk, alpha=0.05, multioutput="raw_values")
    assert_allclose(ev.scores(at_risk, returns, "quantile", level=0.05)["forecast"], pinball)
    # Patton, Ziegel and Chen write FZ0 for negative v and e.
    v, e = -at_risk, -1.3 * at_risk
    expected = -1 * (returns <= v) * (v - returns) / (0.05 * e) + v / e + np.log(-e) - 1
    assert_allclose(ev.daily_losses((-v, -e), returns, "fz0", level=0.05), expected)


@pytest.mark.parametrize("horizon", [1, 3])
def test_scale_and_tails_come_from_the_origin(panel, horizon):
    outcome, forecast = panel(0, ragged=True), panel(1)[100:]
    scaled = ev.daily_losses(forecast, outcome, "scaled_mafe", horizon=horizon)
    tails = ev.daily_losses(forecast, outcome, "pmse", horizon=horizon, tail=0.2, window=30)
    y = outcome["C"].dropna()
    for date in y.index.intersection(forecast.index):
        past = y.iloc[: y.index.get_loc(date) - horizon + 1]
        error = y[date] - forecast.at[date, "C"]
        low, high = np.quantile(past[-30:], [0.2, 0.8])
        assert_allclose(scaled.at[date, "C"], abs(error) / past.std())
        assert_allclose(tails.at[date, "C"], np.nan if low <= y[date] <= high else error**2)


def test_scores_use_the_common_sample_and_count_the_rest(panel):
    outcome, full, ragged = panel(0), panel(1), panel(2, ragged=True)
    with pytest.warns(JaxvolWarning, match=r"83 of 900 asset-days.*late had no forecast.*B, C"):
        table = ev.scores({"full": full, "late": ragged.iloc[::-1, ::-1]}, outcome, "mae")
    assert table.attrs == {"observations": 817, "left_out": 83}
    assert_allclose(table["full"], (full - outcome).abs()[ragged.notna()].mean())
    assert_allclose(table["late"], (ragged - outcome).abs().mean())


def test_series_match_whatever_their_names(panel):
    table = ev.scores({"m": panel(0)["A"].rename("garch")}, panel(1)["B"], "mse")
    assert table.loc["B", "m"] == pytest.approx(((panel(0)["A"] - panel(1)["B"]) ** 2).mean())


def test_summary():
    table = pd.DataFrame({"a": [1.0, 2, 3, 8], "b": [2.0, 2, 1, 9]})
    assert ev.summarize(table).loc["a"].to_dict() == {
        "mean": 3.5,
        "median": 2.5,
        "iqr": 2.5,
        "share_best": 0.625,
        "mean_gap": 0.5,
        "median_gap": 0,
    }


def test_bad_input_is_named(panel):
    h, proxy = 1 + panel(0) ** 2, panel(1) ** 2
    spoiled = h.copy()
    spoiled.loc["2020-01-03", "B"] = 0
    cases = {
        r"forecasts\['m'\] is not positive for asset B on 2020-01-03": ({"m": spoiled}, proxy),
        "for B on 2020-01-03 is infinite": (1 / spoiled, proxy),
        "outcome is negative": (h, panel(1)),
        "no column for C": (h, proxy[["A", "B"]]),
        "no date in common": (h.to_numpy(), proxy),
        "time zone": (h.tz_localize("UTC"), proxy),
        "more than one row on 2020-01-01": (pd.concat([h, h[:1]]), proxy),
        "of A hold the text 'x' on 2020-01-01": (h.assign(A="x"), proxy),
        "loss must be one of": (h, proxy, "qlik"),
        "one value for each date": (h, proxy, lambda f, y: np.mean(f - y)),
        "must be the pair": (h, proxy, "fz0"),
        "level": (h, proxy, "quantile"),
    }
    for message, arguments in cases.items():
        with pytest.raises(InputError, match=message):
            ev.scores(*arguments)
    with pytest.raises(InputError, match="no option level"):
        ev.scores(h, proxy, "mse", level=0.01)


@pytest.mark.parametrize("floor", [0, 0.1])
@pytest.mark.parametrize("window", [None, 50])
def test_log_square_against_a_loop(panel, floor, window):
    returns = panel(0, ragged=True)
    returns.iloc[60::9, 2] *= 0
    r = returns["C"].dropna().to_numpy()
    expected = []
    for t, square in enumerate(r**2):
        past = r[: window or t]
        lowest = np.quantile(past[past != 0] ** 2, floor) if len(past) else 0
        expected.append(np.log(max(square, lowest) if floor or square == 0 else square))
    result = ev.log_square(returns, floor, window=window)
    assert result.isna().equals(returns.isna())
    assert_allclose(result["C"].dropna(), expected)


def test_a_zero_before_any_floor_is_reported():
    with pytest.warns(JaxvolWarning, match="1 zero returns"):
        assert_allclose(ev.log_square(pd.Series([0, 1.0, 0])), [np.nan, 0, 0])


def test_log_square_forecast_adds_the_past_mean_gap(panel):
    h, x = 1 + panel(0) ** 2, panel(1)
    expected = np.log(h) + (x - np.log(h)).rolling(20).mean().shift(2)
    assert_allclose(ev.log_square_forecast(h, x, window=20, horizon=2), expected)


def test_variance_proxy_prefers_realized(panel):
    assert ev.variance_proxy(panel(0)).equals(panel(0) ** 2)
    assert ev.variance_proxy(panel(0), panel(1).abs()).equals(panel(1).abs())


def test_reference_scores_of_the_log_arch_benchmark(real, data_dir):
    returns = np.log(real("dow29_adjclose")).diff()[1:]
    returns = returns.mask(returns == 0, returns.abs()[returns != 0].min(), axis=1)
    long = pd.read_csv(data_dir / "reference/logarch_forecasts.csv.gz", parse_dates=["date"])
    wide = long.pivot(index="date", columns="ticker")
    x = ev.log_square(returns, 0)
    assert_allclose(ev.scores(wide["ar1_mean"], x, "rmsfe").mean(), 2.399924, atol=1e-5)
    assert_allclose(ev.scores(wide["ar1_mean"], x, "mafe").mean(), 1.875004, atol=1e-5)
    assert_allclose(ev.scores(np.exp(wide["ar1_smeared"]), returns**2).mean(), -7.195046, atol=1e-5)


def test_newest_first_text_dates_are_put_in_order(panel):
    text = panel(0).rename(index=lambda date: f"{date:%Y-%m-%d}")[::-1]
    assert_allclose(ev.log_square(text), ev.log_square(panel(0)))
