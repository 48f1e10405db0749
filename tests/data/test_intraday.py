import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxvol.data import (
    bipower_variation,
    realized_kernel,
    realized_quarticity,
    realized_semivariances,
    realized_variance,
)
from jaxvol.errors import InputError


@pytest.fixture
def ticks():
    """Irregular trades over three days, some in the same second; B misses the second day."""
    rng = np.random.default_rng(3)
    seconds = np.sort(rng.integers(34_200, 57_600, (3, 400)) + 86_400 * np.arange(3)[:, None], None)
    stamps = pd.Timestamp("2024-03-08") + pd.to_timedelta(seconds, "s")
    table = pd.DataFrame(np.exp(rng.normal(0, 1e-3, (1200, 2)).cumsum(0)), stamps, ["A", "B"])
    table.iloc[400:800, 1] = table.iloc[::3, 1] = np.nan
    return table


@pytest.mark.parametrize("overnight", [False, True])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_realized_variance_equals_a_plain_loop(ticks, overnight, zone):
    found = realized_variance(ticks.tz_localize(zone), "5min", overnight=overnight)
    for asset in ticks:
        expected, last = {}, math.nan
        trades = ticks[asset].dropna()
        for day, own in trades.groupby(trades.index.normalize()):
            grid = pd.date_range(own.index[0].ceil("5min"), own.index[-1].ceil("5min"), freq="5min")
            path = [last] * overnight + [own.iloc[0], *(own[:time].iloc[-1] for time in grid)]
            expected[day], last = (np.diff(np.log(path)) ** 2).sum(), own.iloc[-1]
        np.testing.assert_allclose(found[asset], pd.Series(expected).reindex(found.index))


def test_every_price_and_bad_intervals(ticks, prices):
    first_day = (np.diff(np.log(ticks["A"][:400])) ** 2).sum()
    assert realized_variance(ticks["A"], None).iloc[0] == pytest.approx(first_day)
    for interval in (5, "5", "0min", "1D", "soon"):
        with pytest.raises(InputError, match="such as '5min'"):
            realized_variance(ticks, interval)
    with pytest.raises(InputError, match="one row a day"):
        realized_variance(prices)


@pytest.mark.parametrize(("day_start", "shift"), [("00:00", 0), ("17:00", 7), ("06:00", -6)])
@pytest.mark.parametrize("step", ["30min", "6h"])
def test_a_market_that_never_closes_loses_no_return(step, day_start, shift):
    stamps = pd.date_range("2024-03-08", "2024-03-13", freq=step, tz="America/New_York")
    moves = pd.Series(np.random.default_rng(0).normal(0, 0.01, len(stamps)), stamps)[1:]
    prices = np.exp(moves.cumsum().reindex(stamps, fill_value=0))
    days = (moves.index.tz_localize(None) + pd.Timedelta(hours=shift)).normalize()
    found = realized_variance(prices, None, day_start=day_start, part_days=True).dropna()
    assert found.to_dict() == pytest.approx((moves**2).groupby(days).sum().to_dict())


def test_a_weekend_is_a_pause():
    stamps = pd.date_range("2024-01-05", "2024-01-08 23:00", freq="h")
    prices = pd.Series(np.where(stamps.day < 8, 100, 90), stamps)[stamps.day_of_week < 5]
    assert realized_variance(prices, "1h").tolist() == [0, 0]
    assert realized_variance(prices, "1h", overnight=True).iloc[1] == pytest.approx(
        np.log(0.9) ** 2
    )


@pytest.mark.parametrize("interval", [None, "5min"])
def test_the_other_measures_equal_plain_loops(ticks, interval):
    semi = realized_semivariances(ticks, interval)
    found = [
        *semi,
        bipower_variation(ticks, interval),
        realized_quarticity(ticks, interval),
        realized_kernel(ticks, interval, bandwidth=3),
    ]
    assert_frame_equal(semi.negative + semi.positive, realized_variance(ticks, interval))
    assert all(table["B"].isna().tolist() == [False, True, False] for table in found)
    trades = ticks["B"].dropna()
    for day, own in trades.groupby(trades.index.normalize()):
        path = (
            own if interval is None else [own.iloc[0], *own.groupby(own.index.ceil("5min")).last()]
        )
        r = np.diff(np.log(path))
        n, parzen = len(r), {0: 1, 1: 23 / 32, 2: 1 / 4, 3: 1 / 32}
        expected = [
            sum(r[r < 0] ** 2),
            sum(r[r > 0] ** 2),
            math.pi / 2 * n / (n - 1) * sum(abs(r[i] * r[i - 1]) for i in range(1, n)),
            n / 3 * sum(r**4),
            sum(parzen.get(abs(i - j), 0) * r[i] * r[j] for i in range(n) for j in range(n)),
        ]
        np.testing.assert_allclose([table.loc[day, "B"] for table in found], expected)


def sessions(steps):
    """Prices from log returns of shape (days, seconds), one trade every 10 seconds."""
    days, count = steps.shape
    seconds = 34_200 + 10 * np.arange(count) + 86_400 * np.arange(days)[:, None]
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds.ravel(), "s")
    return pd.Series(np.exp(steps.cumsum()), stamps)


def test_measures_tell_the_diffusion_from_jumps_and_noise():
    rng = np.random.default_rng(5)
    steps = rng.normal(0, 0.01 / math.sqrt(2340), (150, 2341))
    assert realized_quarticity(sessions(steps), "1min").mean() == pytest.approx(1e-8, rel=0.05)

    jumpy = sessions(steps - 0.01 * (np.arange(2341) == 1000))
    assert realized_variance(jumpy, None).mean() == pytest.approx(2e-4, rel=0.03)
    assert bipower_variation(jumpy, None).mean() == pytest.approx(1e-4, rel=0.07)
    negative, positive = realized_semivariances(jumpy, None)
    assert (negative.mean(), positive.mean()) == pytest.approx((1.5e-4, 0.5e-4), rel=0.03)

    noisy = sessions(steps) * np.exp(rng.normal(0, 3e-4, steps.size))
    assert realized_variance(noisy, None).mean() > 5e-4
    kernel = realized_kernel(noisy)
    assert kernel.mean() == pytest.approx(1e-4, rel=0.04)
    assert ((kernel - 1e-4) ** 2).mean() < ((realized_variance(noisy) - 1e-4) ** 2).mean()


@given(st.lists(st.sampled_from([-1, 0, 1]), min_size=3, max_size=60))
def test_a_kernel_is_never_negative_and_ignores_the_price_level(moves):
    prices = sessions(1e-3 * np.array([moves]))
    kernel = realized_kernel(prices).iloc[0]
    assert 0 <= kernel <= 1e-6 * len(moves) ** 2
    assert realized_kernel(7 * prices).iloc[0] == pytest.approx(kernel, abs=1e-12)


def test_a_measure_names_itself_and_needs_enough_returns(ticks, prices):
    with pytest.raises(InputError, match="bipower_variation needs intraday prices"):
        bipower_variation(prices)
    with pytest.raises(InputError, match="bandwidth must be a whole number"):
        realized_kernel(ticks, bandwidth=2.5)
    assert bipower_variation(ticks["A"][:2], None).isna().all()
