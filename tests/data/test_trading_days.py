"""Intraday prices give whole trading days, or a notice."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from jaxvol.data import realized_variance

pytestmark = pytest.mark.filterwarnings("error")
# Clocks change in America on March 10 and in Sydney on April 7.
DAYS = pd.bdate_range("2024-03-04", "2024-04-19")
MEASURES = [
    realized_variance,
    lambda *given, **options: jv.data.realized_semivariances(*given, **options).negative,
    jv.data.bipower_variation,
    jv.data.realized_quarticity,
    jv.data.realized_kernel,
]


def market(zone="America/New_York", opens="09:30", hours=6.5, step="5min", days=DAYS):
    times = pd.Timedelta(opens + ":00") + pd.timedelta_range(0, f"{hours}h", freq=step)
    stamps = pd.DatetimeIndex(np.add.outer(days.to_numpy(), times.to_numpy()).ravel())
    steps = np.random.default_rng(0).normal(0, 1e-3, len(stamps))
    return pd.Series(100 * np.exp(steps.cumsum()), stamps.tz_localize(zone), name="A")


def bars(prices):
    """Closes and opens, stamped at each bar's end."""
    opens = prices.groupby(prices.index.date).shift().dropna()
    return prices[opens.index], opens


@pytest.mark.parametrize(
    ("zone", "opens", "hours", "stamped"),
    [
        ("Australia/Sydney", "10:00", 6, "UTC"),
        ("America/New_York", "04:00", 16, "UTC"),
        ("America/New_York", "09:30", 6.5, "Asia/Shanghai"),  # Mostly on the next date.
        ("Asia/Tokyo", "09:00", 6, "America/Los_Angeles"),
    ],
)
@pytest.mark.parametrize("overnight", [False, True])
def test_a_session_is_whole_and_keeps_its_date_in_another_zone(
    zone, opens, hours, stamped, overnight
):
    prices = market(zone, opens, hours, "1min")
    expected = realized_variance(prices, overnight=overnight)
    if stamped == "America/Los_Angeles":  # No midnight is crossed, so the stamps' dates stand.
        expected.index -= pd.Timedelta(days=1)
    for moved in (prices.tz_convert(stamped), prices.tz_convert(stamped).tz_localize(None)):
        assert_series_equal(realized_variance(moved, overnight=overnight), expected)


def test_each_asset_has_its_own_sessions():
    markets = {"S": market("Australia/Sydney", "10:00", 6), "N": market()}
    table = pd.DataFrame({name: x.tz_convert("UTC") for name, x in markets.items()})
    expected = pd.DataFrame({name: realized_variance(x) for name, x in markets.items()})
    assert_frame_equal(realized_variance(table), expected)


def test_without_a_weekend_the_date_is_in_doubt():
    prices = market("Australia/Sydney", "10:00", 6, days=DAYS[1:4])
    with pytest.warns(jv.JaxvolWarning, match="dated by their end.*day_start=: A"):
        found = realized_variance(prices.tz_convert("UTC"))
    assert_series_equal(found, realized_variance(prices))


def test_a_given_day_start_is_obeyed():
    prices = market("Australia/Sydney", "10:00", 6).tz_convert("UTC")
    found = realized_variance(prices, day_start="00:00", part_days=True)
    assert list(found.index.date) == sorted(set(prices.index.date))


def test_currencies_are_told_when_their_day_begins():
    prices = market(opens="17:05", hours=23.75, days=DAYS - pd.Timedelta(days=1))
    with pytest.warns(jv.JaxvolWarning, match="pass day_start='17:00'"):
        realized_variance(prices)
    assert list(realized_variance(prices, day_start="17:00").dropna().index) == list(DAYS)


def test_a_close_on_the_stroke_of_day_start_ends_its_own_day():
    prices = market()
    assert_series_equal(realized_variance(prices, day_start="16:00"), realized_variance(prices))


def test_thin_trading_round_the_clock_keeps_calendar_days():
    seconds = np.sort(np.random.default_rng(1).integers(0, 60 * 86_400, 900))
    prices = pd.Series(
        np.arange(100.0, 1000), pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    )
    assert_series_equal(realized_variance(prices), realized_variance(prices, day_start="00:00"))


@pytest.mark.parametrize("measure", MEASURES)
def test_part_days_at_the_ends_are_left_empty(measure):
    whole = market()
    prices = whole.iloc[39:-76]
    with pytest.warns(
        jv.JaxvolWarning, match=r"A on 2024-03-04 \(50% .* A on 2024-04-19 \(3% "
    ) as said:
        found = measure(prices)
    assert len(said) == 1 and found.iloc[[0, -1]].isna().all()
    assert_series_equal(found[1:-1], measure(whole)[1:-1])
    assert measure(prices, part_days=True).notna().all()


def test_early_closes_are_whole_days():
    prices = market()
    short_fridays = prices[(prices.index.day_of_week < 4) | (prices.index.hour < 13)]
    assert realized_variance(short_fridays).notna().all()


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("stamped_at_start", [False, True])
def test_opens_restore_each_days_first_bar(measure, stamped_at_start):
    prices = market()
    closes, opens = (x.shift(-5 * stamped_at_start, freq="min") for x in bars(prices))
    assert_series_equal(measure(closes, open=opens), measure(prices))
    assert not np.allclose(measure(closes), measure(prices), atol=0)


def test_with_opens_the_night_is_a_return_of_its_own():
    prices = market(step="1min")
    closes, opens = bars(prices)
    found = realized_variance(closes, open=opens.tz_convert("UTC")[::-1], overnight=True)
    assert_series_equal(found, realized_variance(prices, overnight=True))


def test_opens_must_go_with_the_closes():
    closes, opens = bars(market())
    with pytest.raises(jv.InputError, match="same dates, but only one has 2024-03-04 09:35"):
        realized_variance(closes, open=opens[1:])
    with pytest.raises(jv.InputError, match=r"opens of A are often far .* 2024-03-04"):
        realized_variance(closes, open=1.02 * opens)
    opens.iloc[78] = np.nan
    with pytest.warns(jv.JaxvolWarning, match=r"no open .* A \(at 2024-03-05 09:35"):
        found = realized_variance(closes, open=opens)
    assert found.iloc[1] == realized_variance(closes).iloc[1]
