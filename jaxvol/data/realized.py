"""Daily variances measured from intraday prices or from daily bars.

Results are variances of decimal log returns, to match `log_returns`; multiply by 10,000 to go
with returns in per cent. Each function gives a Series for a Series and a DataFrame for a DataFrame.

Shared arguments:
    prices: Time stamps x assets, or one series.
    interval, day_start: How prices are sampled and when a day begins, as in `realized_variance`.
"""

import datetime
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.checks import older_name, whole_number
from jaxvol.data.containers import as_pandas
from jaxvol.data.hours import time_of_day
from jaxvol.data.labels import dated, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import check_prices
from jaxvol.data.tables import Table, TableLike, as_table, like_input
from jaxvol.docstrings import explained
from jaxvol.errors import InputError, name_some, warn

# Adjusted prices are rounded one by one, which can leave a close a hair above its high.
_ROUNDING = 1e-4
# A week runs from Saturday to Friday, which also keeps the weeks of Gulf markets whole.
_PERIODS = {"week": "W-FRI", "month": "M"}
_DAY = pd.Timedelta(days=1)
# In hours. Futures break for an hour or two a day, and no market's night is as short as this.
_LONGEST_LULL = 3
# The constant of the Parzen kernel's best bandwidth, and the returns a day from which its two
# ingredients are estimated: every 2 and every 20 minutes in a session of six and a half hours.
_PARZEN_BANDWIDTH, _DENSE_RETURNS, _SPARSE_RETURNS = 3.5134, 195, 20


class Semivariances(NamedTuple):
    """The two parts of the realized variance.

    Args:
        negative, positive: The sums of the squares of the falls and of the rises.
    """

    negative: Table
    positive: Table


class _Returns(NamedTuple):
    """One asset's sampled log returns, in order."""

    values: np.ndarray
    day: np.ndarray
    days: int

    def sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.day, terms, self.days)

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.day, minlength=self.days)


def realized_variance(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    overnight: bool = False,
    day_start: str | datetime.time = "00:00",
) -> Table:
    """Each day's sum of squared intraday log returns (Andersen and Bollerslev, 1998).

    Prices are sampled at the day's first trade, and then as the last trade at or before each
    multiple of `interval` on the clock; None uses every price. A day with no return is empty.

    Where trading runs on into the next day, the return across the boundary counts in the later
    day. After a pause it counts only with `overnight`, which leaves an asset's first day empty.

    `day_start` is when a day begins, in the index's own time zone. From noon on it starts the next
    date's day: with "17:00", Sunday evening belongs to Monday.

    Args:
        prices: Time stamps x assets, or one series.
    """
    return _by_day(
        "realized_variance", lambda r: r.sums(r.values**2), prices, interval, day_start, overnight
    )


@explained()
def realized_semivariances(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    overnight: bool = False,
    day_start: str | datetime.time = "00:00",
) -> Semivariances:
    """`realized_variance` split by the returns' sign (Barndorff-Nielsen, Kinnebrock and Shephard).

    Args:
        overnight: Also count the return across a pause in trading.
    """

    def part(sign: int) -> Table:
        def measure(returns: _Returns) -> np.ndarray:
            return returns.sums(np.maximum(sign * returns.values, 0) ** 2)

        return _by_day("realized_semivariances", measure, prices, interval, day_start, overnight)

    return Semivariances(part(-1), part(1))


@explained()
def bipower_variation(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    day_start: str | datetime.time = "00:00",
) -> Table:
    """Each day's variance without its jumps (Barndorff-Nielsen and Shephard, 2004).

    Of n returns it is (pi / 2) n / (n - 1) sum |r_i| |r_{i-1}|. A day with fewer than two is empty.
    """

    def measure(returns: _Returns) -> np.ndarray:
        sizes, n = np.abs(returns.values), returns.counts
        follows = np.diff(returns.day, prepend=-1) == 0
        products = returns.sums(sizes * np.roll(sizes, 1) * follows)
        return np.pi / 2 * products * n / np.where(n > 1, n - 1, np.nan)

    return _by_day("bipower_variation", measure, prices, interval, day_start)


@explained()
def realized_quarticity(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    day_start: str | datetime.time = "00:00",
) -> Table:
    """Each day's (n / 3) sum r_i^4, of n returns (Barndorff-Nielsen and Shephard, 2002).

    2 / n times it estimates the variance of the error in `realized_variance`. Its unit is a
    variance squared, so multiply by 1e8 to go with returns in per cent.
    """

    def measure(returns: _Returns) -> np.ndarray:
        return returns.counts / 3 * returns.sums(returns.values**4)

    return _by_day("realized_quarticity", measure, prices, interval, day_start)


@explained()
def realized_kernel(
    prices: TableLike,
    interval: str | datetime.timedelta | None = None,
    *,
    bandwidth: int | None = None,
    day_start: str | datetime.time = "00:00",
) -> Table:
    """Each day's variance from noisy prices (Barndorff-Nielsen, Hansen, Lunde and Shephard, 2009).

    It is the sum over |j| <= H of k(j / (H + 1)) sum_i r_i r_{i-j}, with Parzen's weights k, and
    is never negative. By default it uses every price.

    Args:
        bandwidth: H. By default each day has its own, from its ratio of noise to variance.
    """
    if bandwidth is not None:
        whole_number("bandwidth", bandwidth, 0)

    def measure(returns: _Returns) -> np.ndarray:
        days = np.split(returns.values, returns.counts.cumsum()[:-1])
        return np.array([_parzen_sum(day, bandwidth) if day.any() else 0.0 for day in days])

    return _by_day("realized_kernel", measure, prices, interval, day_start)


def _parzen_sum(returns: np.ndarray, bandwidth: int | None) -> float:
    n = len(returns)
    if bandwidth is None:
        logs = np.append(0, returns.cumsum())
        dense, sparse = (max(n // count, 1) for count in (_DENSE_RETURNS, _SPARSE_RETURNS))
        noise = np.mean((logs[dense:] - logs[:-dense]) ** 2) / 2
        variance = np.mean((logs[sparse:] - logs[:-sparse]) ** 2) * n / sparse
        # Prices that only bounce have no variance at the sparse step.
        ratio = noise / variance if variance > noise else 1.0
        bandwidth = int(np.ceil(_PARZEN_BANDWIDTH * ratio**0.4 * n**0.6))
    lags = np.arange(1, min(bandwidth, n - 1) + 1)
    x = lags / (bandwidth + 1)
    weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    covariances = [returns[lag:] @ returns[:-lag] for lag in lags]
    return max(float(returns @ returns + 2 * weights @ covariances), 0.0)


def _by_day(
    name: str,
    measure: Callable[[_Returns], np.ndarray],
    prices: TableLike,
    interval: Any,
    day_start: Any,
    overnight: bool = False,
) -> Table:
    table = dated(as_table(prices, "prices", ticks=True))
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{name} needs prices with time stamps as their index")
    check_prices(table)
    clock = table.index.tz_localize(None)
    start = time_of_day(str(day_start), "day_start")
    start = start - _DAY if start >= _DAY / 2 else start
    day, days = pd.factorize((clock - start).normalize(), sort=True)
    if len(days) == len(table):
        raise InputError(
            f"{name} needs intraday prices, and these have one row a day; for daily "
            "bars use parkinson, garman_klass or rogers_satchell"
        )
    if interval is None:
        slot = np.arange(len(table))
    else:
        slot = -((clock.normalize() - clock) // _as_interval(interval)).to_numpy()
    variances = np.full((len(days), table.shape[1]), np.nan)
    hours = ((table.index - table.index[0]) / pd.Timedelta(hours=1)).to_numpy()
    for k, logs in enumerate(np.log(table.to_numpy()).T):
        if (seen := ~np.isnan(logs)).any():
            ticks = (x[seen] for x in (logs, hours, day, slot))
            returns, measured = _sampled(*ticks, days=len(days), overnight=overnight)
            variances[measured, k] = measure(returns)[measured]
    return like_input(pd.DataFrame(variances, days.rename("date"), table.columns), prices)


def _as_interval(interval: Any) -> pd.Timedelta:
    # pandas would take a bare 5 for nanoseconds.
    has_unit = isinstance(interval, datetime.timedelta | np.timedelta64) or (
        isinstance(interval, str) and not interval.strip().isdigit()
    )
    try:
        step = pd.Timedelta(interval) if has_unit else pd.NaT
    except ValueError:
        step = pd.NaT
    if not pd.Timedelta(0) < step < pd.Timedelta(days=1):
        raise InputError(f"interval must be under a day, such as '5min' or '30s', not {interval!r}")
    return step


def _sampled(*ticks: np.ndarray, days: int, overnight: bool) -> tuple[_Returns, np.ndarray]:
    """The returns that count, and the days that have a measure."""
    logs, hours, day, slot = ticks
    new_day = np.diff(day) != 0
    sampled = np.r_[True, new_day] | np.r_[new_day | (np.diff(slot) != 0), True]
    returns, waits, day = np.diff(logs[sampled]), np.diff(hours[sampled]), day[sampled]
    inside = np.diff(day) == 0
    usual_wait = np.median(waits[inside]) if inside.any() else 0
    trading = inside | (waits <= max(_LONGEST_LULL, 1.5 * usual_wait))
    measured = np.bincount(day[1:], trading, days) > 0
    measured[day[0]] &= not overnight
    counted = overnight | trading
    return _Returns(returns[counted], day[1:][counted], days), measured


def parkinson(high: TableLike, low: TableLike) -> Table:
    """Parkinson's (1980) variance of the trading day: ln(H/L)² / (4 ln 2). It assumes no drift."""
    logs = _log_bars(high=high, low=low)
    return like_input((logs["high"] - logs["low"]) ** 2 / (4 * np.log(2)), high)


def garman_klass(open: TableLike, high: TableLike, low: TableLike, close: TableLike) -> Table:
    """Garman and Klass's (1980) variance: ½ ln(H/L)² - (2 ln 2 - 1) ln(C/O)², with no drift."""
    o, h, lo, c = _log_bars(open=open, high=high, low=low, close=close).values()
    return like_input(0.5 * (h - lo) ** 2 - (2 * np.log(2) - 1) * (c - o) ** 2, open)


def rogers_satchell(open: TableLike, high: TableLike, low: TableLike, close: TableLike) -> Table:
    """Rogers and Satchell's (1991) variance: ln(H/C) ln(H/O) + ln(L/C) ln(L/O), for any drift.

    It is zero on a day that opens at one end of its range and closes at the other.
    """
    o, h, lo, c = _log_bars(open=open, high=high, low=low, close=close).values()
    return like_input((h - c) * (h - o) + (lo - c) * (lo - o), open)


def _log_bars(**prices: Any) -> dict[str, pd.DataFrame]:
    """Log prices with the same dates and assets, and a range that holds the open and close."""
    prices = {name: as_pandas(values, f"{name} prices") for name, values in prices.items()}
    tables = {name: as_table(values, f"{name} prices") for name, values in prices.items()}
    if len({table.index.dtype for table in tables.values()}) > 1:
        tables = {name: dated(table) for name, table in tables.items()}
    lead, first = next(iter(tables.items()))
    logs = {}
    for name, table in tables.items():
        if not isinstance(prices[name], pd.DataFrame) and table.shape[1] == first.shape[1] == 1:
            table = table.set_axis(first.columns, axis=1)  # Series are named High, Low...
        if table.columns.has_duplicates:
            twice = name_some(table.columns[table.columns.duplicated()])
            raise InputError(f"the {name} prices hold {printable(twice)} more than once")
        for what, own, others in zip(("dates", "assets"), table.axes, first.axes, strict=True):
            if len(odd := own.symmetric_difference(others, sort=False)):
                raise InputError(
                    f"the {lead} and {name} prices must have the same {what}, but only one has "
                    f"{printable(name_some(odd.astype(str), 3))}"
                )
        check_prices(table, f"{name} price")
        logs[name] = np.log(table.reindex_like(first))
    if (inverted := logs["high"] < logs["low"] - _ROUNDING).any(axis=None):
        raise InputError(f"the high is below the low for {_first(inverted)}")
    if "open" in logs:
        logs["high"], logs["low"] = _widened(logs)
    return logs


def _first(marked: pd.DataFrame) -> str:
    row, column = np.argwhere(marked.to_numpy())[0]
    return f"{printable(marked.columns[column])} {row_name(marked.index[row])}"


def _widened(logs: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    high = np.maximum(logs["high"], np.maximum(logs["open"], logs["close"]))
    low = np.minimum(logs["low"], np.minimum(logs["open"], logs["close"]))
    outside = (high > logs["high"] + _ROUNDING) | (low < logs["low"] - _ROUNDING)
    if (often := outside.sum() > 0.2 * high.count()).any():
        raise InputError(
            "the open or close is often outside the day's range, as for "
            f"{_first(outside.loc[:, often])}; an adjusted close does not go with unadjusted "
            'bars, so read it with field="close"'
        )
    if outside.any(axis=None):
        warn(
            f"widened the range of {outside.to_numpy().sum()} bars to hold their open and close; "
            f"the first is {_first(outside)}"
        )
    return high, low


@older_name("min_days", "min_observations")
def aggregate(
    daily: TableLike,
    period: Literal["week", "month"],
    *,
    min_observations: int = 1,
    min_days: int = 1,
) -> Table:
    """Sum daily variances, or log returns, over each week or month.

    Each sum is dated by its period's last calendar day (Friday, for a week), so it never precedes
    its data. An asset with fewer than `min_observations` values in a period is empty there: use
    that to drop the part periods at the ends of a sample.

    Args:
        daily: Dates x assets, or one series.
        period: "week" or "month".
        min_observations: The fewest values that make a sum.
        min_days: An older name of `min_observations`.
    """
    if period not in _PERIODS:
        raise InputError(f"period must be 'week' or 'month', not {period!r}")
    if not isinstance(min_observations, int | np.integer) or min_observations < 1:
        name = "min_days" if min_days is min_observations else "min_observations"
        raise InputError(f"{name} must be a whole number, 1 or more, not {min_observations!r}")
    table = dated(as_table(daily, "daily values"))
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError("aggregate needs values with dates as their index")
    if (infinite := np.isinf(table)).any(axis=None):
        raise InputError(f"the value of {_first(infinite)} is infinite")
    sums = table.groupby(table.index.tz_localize(None).to_period(_PERIODS[period])).sum(
        min_count=min_observations
    )
    ends = sums.index.end_time.normalize().as_unit(table.index.unit)
    return like_input(sums.set_axis(pd.DatetimeIndex(ends, freq=None, name="date")), daily)
