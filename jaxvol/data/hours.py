"""When markets open and close, in UTC, for models that work across time zones.

A well-known index symbol needs no hours. For any other column, `hours` maps its label to one of:

- `("Asia/Tokyo", "09:00", "15:00")`: a time zone, and the local open and close. A close at or
  before the open means that the session starts on the evening before its date.
- a known symbol (`"N225"`) or an exchange's code in `exchange_calendars` (`"XTKS"`).

A close is known at an opening if it is stamped strictly before it. To keep that test safe, presets
err towards an early open and a late close: they close 15 minutes after trading ends, for the
closing auction, and half days and late starts keep their regular hours. Hours that you give are
used exactly.
"""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas
from jaxvol.data.exchanges import (
    calendar_class,
    exchange_of,
    preset_times,
    trading_days,
    usual_weekdays,
)
from jaxvol.data.labels import dates_of
from jaxvol.data.names import printable
from jaxvol.data.reader.request import is_time_zone
from jaxvol.data.tables import Moment
from jaxvol.errors import InputError, name_some, warn

Hours = Mapping[Any, tuple[str, str, str] | str]

_EXAMPLE = '("Asia/Tokyo", "09:00", "15:00")'
_DAY = pd.Timedelta(days=1)
_LONGEST_CLOSURE = pd.Timedelta(days=60)


class SessionTimes(NamedTuple):
    """UTC stamps, dates x markets, with NaT where a market did not trade.

    Args:
        open, close: When each session began and ended.
    """

    open: pd.DataFrame
    close: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class _Market:
    zone: str
    exchange: str | None  # Gives the holidays, and the hours unless the user does.
    own_times: tuple[pd.Timedelta, pd.Timedelta] | None = None

    def stamps(self, dates: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
        opens, closes = self.own_times or preset_times(str(self.exchange), dates)
        # An hour that daylight saving repeats or skips resolves to the safe side.
        return (
            self._utc(dates + opens, first=True, skipped="shift_backward"),
            self._utc(dates + closes, first=False, skipped=pd.Timedelta(hours=1)),
        )

    def _utc(self, local: pd.DatetimeIndex, first: bool, skipped: Any) -> pd.DatetimeIndex:
        placed = local.tz_localize(self.zone, np.full(len(local), first), skipped)
        return placed.tz_convert("UTC").as_unit("us")


def session_times(table: pd.DataFrame, hours: Hours | None = None) -> SessionTimes:
    """The UTC open and close of each market (column) on each date (row) of a table.

    The dates are the markets' local trading days, and an empty cell is a day on which that market
    was shut, so holidays and special sessions follow the data. For NumPy, take
    `times.close.to_numpy("datetime64[us]")`.

    Args:
        table: Dates x markets, such as their returns.

    >>> day = pd.DataFrame({"N225": [0.01]}, index=pd.to_datetime(["2019-07-01"]))
    >>> print(session_times(day).open.iloc[0, 0])
    2019-07-01 00:00:00+00:00
    """
    table = as_pandas(table)
    dates = _local_dates(table)
    opens, closes = {}, {}
    for label, market in _markets(table.columns, hours).items():
        traded = table[label].notna().to_numpy()
        opens[label], closes[label] = (stamps.where(traded) for stamps in market.stamps(dates))
    return SessionTimes(*(pd.DataFrame(side, index=table.index) for side in (opens, closes)))


def next_openings(
    markets: pd.DataFrame | Iterable[Hashable], after: Moment, hours: Hours | None = None
) -> pd.DataFrame:
    """Each market's first session that opens at or after a time (UTC, unless it names a zone).

    Gives a row for each market: its local trading `date`, and its UTC `open` and `close`.

    `markets` is a list of labels or a table. From a market's first value to its last, a table
    settles which days it traded, as in `session_times`. Beyond that the exchange's calendar does.
    A market with no calendar opens on the weekdays of its last 60 values, or Monday to Friday,
    and its holidays are unknown.

    Args:
        after: The time, as a time stamp or its text.
    """
    moment, rows, uncovered = utc_moment(after), {}, []
    for label, sessions in coming_sessions(markets, moment, hours).items():
        *rows[label], is_guess = sessions[sessions["open"] >= moment].iloc[0]
        uncovered += [label] * bool(is_guess)
    if uncovered:
        warn(
            f"no holiday calendar covers {moment.date()} for {printable(name_some(uncovered))}, so "
            "the next opening allows for weekends only"
        )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["date", "open", "close"])


def coming_sessions(
    markets: pd.DataFrame | Iterable[Hashable], moment: pd.Timestamp, hours: Hours | None = None
) -> dict[Hashable, pd.DataFrame]:
    """Some weeks of each market's sessions, from the first that has not closed before `moment`.

    The columns are those of `next_openings`, and `uncovered`: the exchange's calendar ends short.
    """
    if hasattr(markets, "columns") or isinstance(markets, pd.Series):
        markets = as_pandas(markets)
    table = markets if isinstance(markets, pd.DataFrame) else None
    dates = pd.DatetimeIndex([]) if table is None else _local_dates(table)
    today = moment.tz_localize(None).normalize()
    days = pd.date_range(today - 2 * _DAY, today + _LONGEST_CLOSURE, unit="us")
    found = {}
    for label, market in _markets(
        [markets] if isinstance(markets, str) else markets, hours
    ).items():
        seen = dates if table is None else dates[table[label].notna().to_numpy()].sort_values()
        beyond = days[(days < seen[0]) | (days > seen[-1])] if len(seen) else days
        listed = trading_days(market.exchange, beyond) if market.exchange else None
        guessed = beyond[:0]
        if listed is None or listed.empty:
            weekdays = usual_weekdays(market.exchange, today)
            if market.exchange is None and len(seen) >= 10:
                weekdays = set(seen[-60:].day_of_week)
            listed = beyond[beyond.day_of_week.isin(weekdays)]
            guessed = listed if market.exchange else guessed
        coming = listed.union(seen[seen >= days[0]][: len(days)]) if len(seen) else listed
        opens, closes = market.stamps(coming)
        columns = {"date": coming, "open": opens, "close": closes}
        found[label] = pd.DataFrame({**columns, "uncovered": coming.isin(guessed)})[
            closes >= moment
        ]
    return found


def utc_moment(after: Any) -> pd.Timestamp:
    try:
        moment = pd.NaT if isinstance(after, int | float) else pd.Timestamp(after)
    except (ValueError, TypeError):
        moment = pd.NaT
    if moment is pd.NaT:
        raise InputError(f"expected a time such as '2019-11-01 08:00+09:00', but got {after!r}")
    return moment.tz_localize("UTC") if moment.tz is None else moment.tz_convert("UTC")


def _local_dates(table: pd.DataFrame) -> pd.DatetimeIndex:
    if not isinstance(table, pd.DataFrame) or (dates := dates_of(table.index)) is None:
        raise InputError("market hours need a DataFrame with dates as its index")
    dates = dates.tz_localize(None).normalize().as_unit("us")
    if dates.has_duplicates:
        raise InputError("market hours need one row for each date, and a date for each row")
    return dates


def _markets(labels: Iterable[Hashable], hours: Hours | None) -> dict[Hashable, _Market]:
    """Entries for other markets are allowed, so that one mapping serves as markets come and go."""
    labels, hours = list(labels), {} if hours is None else hours
    if not isinstance(hours, Mapping):
        raise InputError(f'hours must map each column to its hours, as in {{"N225": {_EXAMPLE}}}')
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"the market {printable(twice)} appears more than once")
    unknown = [label for label in labels if label not in hours and not exchange_of(str(label))]
    if unknown:
        raise InputError(
            f"no trading hours are known for {printable(name_some(unknown))}. Give a time zone and "
            f"the local open and close, as in hours={{{unknown[0]!r}: {_EXAMPLE}}}, or an index "
            f'that keeps the same hours, as in hours={{{unknown[0]!r}: "SPX"}}. On the command '
            f"line: --hours {printable(unknown[0])}=Asia/Tokyo,09:00,15:00"
        )
    return {label: _market(label, hours.get(label, str(label))) for label in labels}


def _market(label: Hashable, entry: Any) -> _Market:
    if isinstance(entry, str) and (exchange := exchange_of(entry, codes=True)):
        return _Market(str(calendar_class(exchange).tz), exchange)
    subject = f"the hours of {printable(label)}"
    if not isinstance(entry, tuple | list) or len(entry) != 3:
        raise InputError(
            f"{subject} must be like {_EXAMPLE}, a known index symbol or an exchange's code such "
            f'as "XTKS", but are {entry!r}'
        )
    zone = str(entry[0])
    if not is_time_zone(zone):
        raise InputError(f"{subject} name the unknown time zone {zone!r}; expected {_EXAMPLE}")
    opens, closes = (time_of_day(str(time), subject) for time in entry[1:])
    # Other hours for a known market leave its holidays as they are.
    exchange = exchange_of(str(label))
    if exchange and str(calendar_class(exchange).tz) != zone:
        exchange = None
    return _Market(zone, exchange, (opens - _DAY if closes <= opens else opens, closes))


def time_of_day(text: str, subject: str) -> pd.Timedelta:
    parts = re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", text.strip())
    time = parts and pd.Timedelta(f"{parts[1]}:{parts[2]}:{parts[3] or '00'}")
    if time is None or time > _DAY:
        raise InputError(f"{subject}: {text!r} is not a 24-hour time such as '15:00'")
    return time
