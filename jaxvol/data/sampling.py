"""From intraday prices to each day's sampled returns, and to a table of a measure of those."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data import trading_days
from jaxvol.data.bars import matched
from jaxvol.data.hours import time_of_day
from jaxvol.data.labels import dated, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import check_prices
from jaxvol.data.tables import Table, TableLike, as_table, like_input
from jaxvol.errors import InputError, name_some, warn

_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp("1970-01-01")
_PART_DAYS = "part days at the ends of the data are left empty: {}; part_days=True keeps them"
_NO_OPEN = "a day whose first bar has no open starts at that bar's close: {}"


class _Unset(str):
    """A default that can be told from the same text given on purpose."""


MIDNIGHT: str = _Unset("00:00")


class Returns(NamedTuple):
    """One asset's sampled log returns, in order, with the number of each one's day."""

    values: np.ndarray
    day: np.ndarray
    days: int

    def sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.day, terms, self.days)

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.day, minlength=self.days)


class _Stamps(NamedTuple):
    """What sampling needs to know of each row. Times are in days."""

    labels: pd.DatetimeIndex
    clock: np.ndarray
    elapsed: np.ndarray  # Unlike the clock, this never goes back.
    day: np.ndarray
    on_boundary: np.ndarray
    slot: np.ndarray

    @classmethod
    def of(cls, index: pd.DatetimeIndex, interval: Any, day_start: Any) -> "_Stamps":
        clock, start = index.tz_localize(None), time_of_day(str(day_start), "day_start")
        since = clock - _EPOCH - (start - _DAY if start >= _DAY / 2 else start)
        slot = np.arange(len(index)) if interval is None else _slots(clock, _as_interval(interval))
        times = (clock - _EPOCH) / _DAY, (index - index.min()) / _DAY
        columns = *times, since // _DAY, since % _DAY == pd.Timedelta(0), slot
        return cls(index, *map(np.asarray, columns))


class _Ticks(NamedTuple):
    logs: np.ndarray
    elapsed: np.ndarray
    day: np.ndarray
    slot: np.ndarray

    def pause(self) -> float:
        waits = np.diff(self.elapsed)
        return trading_days.shortest_pause(waits[(np.diff(self.day) == 0) & (waits > 0)])

    def resumes(self) -> np.ndarray:
        """For each price but the first, whether it begins a day after a pause."""
        return (np.diff(self.day) != 0) & (np.diff(self.elapsed) > self.pause())


class Sample:
    """The returns of every asset. Making it gives one warning of all that is in doubt."""

    def __init__(
        self,
        name: str,
        prices: TableLike,
        interval: Any,
        open: TableLike | None,
        day_start: Any,
        part_days: bool,
        overnight: bool = False,
    ) -> None:
        table = dated(as_table(prices, "prices", ticks=True))
        if not isinstance(table.index, pd.DatetimeIndex):
            raise InputError(f"{name} needs prices with time stamps as their index")
        check_prices(table)
        stamps = _Stamps.of(table.index, interval, day_start)
        if len(np.unique(stamps.day)) == len(table):
            raise InputError(
                f"{name} needs intraday prices, and these have one row a day; for daily "
                "bars use parkinson, garman_klass or rogers_satchell"
            )
        opens = None if open is None else matched(close=prices, open=open)["open"].to_numpy()
        self._prices, self._columns, self._unit = prices, table.columns, table.index.unit
        self._assets: dict[int, tuple[Returns, np.ndarray, np.ndarray]] = {}
        self._notes: dict[str, list[str]] = {}
        for k, closes in enumerate(table.to_numpy().T):
            if (seen := ~np.isnan(closes)).any():
                asset, own = printable(table.columns[k]), _Stamps(*(x[seen] for x in stamps))
                days, day = np.unique(self._days_of(asset, own, day_start), return_inverse=True)
                ticks = _Ticks(np.log(closes[seen]), own.elapsed, day, own.slot)
                if opens is not None:
                    ticks = self._with_opens(asset, ticks, np.log(opens[seen, k]), own.labels)
                returns, measured = _sampled(ticks, len(days), overnight)
                if not part_days:
                    self._drop_part_days(asset, own.elapsed, days[day], days, measured)
                self._assets[k] = returns, days, measured
        empty = stamps.day[table.isna().all(axis=1)]
        self._days = np.unique(np.concatenate([empty, *(x[1] for x in self._assets.values())]))
        if self._notes:
            warn("\n".join(text.format(name_some(x)) for text, x in self._notes.items()))

    def _note(self, text: str, place: str) -> None:
        self._notes.setdefault(text, []).append(place)

    def _days_of(self, asset: str, stamps: _Stamps, day_start: Any) -> np.ndarray:
        day = stamps.day
        if day_start is MIDNIGHT:
            day, doubt = trading_days.whole_sessions(stamps.clock)
            if doubt:
                self._note(doubt + ": {}", asset)
        return trading_days.with_closes(stamps.elapsed, day, stamps.on_boundary)

    def _with_opens(self, asset: str, ticks: _Ticks, opens: np.ndarray, labels: pd.Index) -> _Ticks:
        """The open of a day's first bar after a pause becomes a price. Other bars lose nothing."""
        resumes = ticks.resumes()
        steps, gaps = np.diff(ticks.logs)[~resumes], (opens[1:] - ticks.logs[:-1])[~resumes]
        if len(steps) >= 20 and (far := np.abs(gaps) > 3 * steps.std() + 1e-4).mean() > 0.2:
            raise InputError(
                f"the opens of {asset} are often far from the close before, as "
                f"{row_name(labels[1:][~resumes][far.argmax()])}; adjusted closes do not go with "
                'unadjusted opens, so read them with field="close"'
            )
        firsts = np.flatnonzero(np.r_[True, resumes])
        if (lacking := np.isnan(opens[firsts])).any():
            self._note(_NO_OPEN, f"{asset} ({row_name(labels[firsts[lacking][0]])})")
        known = firsts[~lacking]
        logs = np.insert(ticks.logs, known, opens[known])
        return _Ticks(logs, *(np.insert(x, known, x[known]) for x in ticks[1:]))

    def _drop_part_days(
        self, asset: str, times: np.ndarray, day: np.ndarray, days: np.ndarray, measured: np.ndarray
    ) -> None:
        for part, share in trading_days.part_days(times, day).items():
            if measured[at := np.searchsorted(days, part)]:
                measured[at] = False
                when = row_name(_EPOCH + part * _DAY)
                self._note(_PART_DAYS, f"{asset} {when} ({share:.0%} of a day)")

    def by_day(self, measure: Callable[[Returns], np.ndarray]) -> Table:
        values = np.full((len(self._days), len(self._columns)), np.nan)
        for k, (returns, days, measured) in self._assets.items():
            values[np.searchsorted(self._days, days[measured]), k] = measure(returns)[measured]
        index = pd.DatetimeIndex(self._days.astype("M8[D]"), name="date").as_unit(self._unit)
        return like_input(pd.DataFrame(values, index, self._columns), self._prices)


def _sampled(ticks: _Ticks, days: int, overnight: bool) -> tuple[Returns, np.ndarray]:
    """The returns that count, and the days that have a measure."""
    new_day = np.diff(ticks.day) != 0
    kept = np.r_[True, new_day] | np.r_[new_day | (np.diff(ticks.slot) != 0), True]
    ticks = _Ticks(*(x[kept] for x in ticks))
    trading, day = ~ticks.resumes(), ticks.day
    measured = np.bincount(day[1:], trading, days) > 0
    measured[day[0]] &= not overnight
    counted = overnight | trading
    return Returns(np.diff(ticks.logs)[counted], day[1:][counted], days), measured


def _slots(clock: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    """Stamps share a slot if the same multiple of `step` on the clock follows them."""
    midnights, a_day = clock.normalize(), -(-_DAY // step)
    # A date's last slot ends at midnight, and so is the next date's first.
    return np.asarray((midnights - _EPOCH).days * a_day - (midnights - clock) // step)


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
