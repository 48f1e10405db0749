"""Which trading days a table's new rows leave out, judged by the calendar of its old rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxvol.data.exchanges import EXCHANGES, trading_days
from jaxvol.errors import name_some

_RECENT_ROWS = 60
_HISTORY = pd.Timedelta(days=730)
# The old rows may have values on so many of their own market's holidays.
_MISFITS = 2
# After so many holidays in common, no other exchange need be tried.
_ENOUGH_HOLIDAYS = 8


class Skipped(NamedTuple):
    gaps: str = ""
    """The days that are left out, for a message."""
    doubtful: str = ""
    """Days that may be holidays, of a market whose calendar is not known."""


def skipped(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> Skipped:
    """`old` and `new` are local times at which something was observed."""
    old, new = old.normalize().unique(), new.normalize().unique()
    if len(old) < 3 or new.empty:
        return Skipped()
    recent = old[old >= min(old[-1] - _HISTORY, old[-3])]
    steps = np.diff(recent) / pd.Timedelta(days=1)
    if np.median(steps) > 3:
        return _between_periods(recent[-1:].append(new), max(1.5 * np.median(steps), steps.max()))
    span = pd.date_range(recent[0], new[-1])
    counts = [np.bincount(x.day_of_week, minlength=7) for x in (recent, span[span <= old[-1]])]
    span = span[(2 * counts[0] > counts[1])[span.day_of_week]]
    absent = span.difference(recent.append(new))
    closures, missing = absent[absent < old[-1]], absent[absent > old[-1]]
    if missing.empty:
        return Skipped()
    never_rests = (2 * counts[0] > counts[1]).all()
    holidays = missing[:0] if never_rests else _holidays(span, closures, missing)
    if holidays is not None:
        return Skipped(_listed(missing.difference(holidays), span))
    if _longest_run(missing, span) > _longest_run(closures, span):
        return Skipped(_listed(missing, span))
    return Skipped(doubtful=_listed(missing, span))


def too_soon(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> str:
    """The first new row that comes too soon for data with one row a day, week or month."""
    recent = old[-_RECENT_ROWS:]
    if len(recent) < 3 or new.empty or not recent.normalize().is_unique:
        return ""
    steps = np.diff(recent.append(new).normalize()) / pd.Timedelta(days=1)
    usual = np.median(steps[: len(recent) - 1])
    early = steps[len(recent) - 1 :] < min(usual / 2, steps[: len(recent) - 1].min())
    if recent.is_normalized:  # Midnight in another zone may well fall on the wrong date.
        early |= new != new.normalize()
    if not early.any():
        return ""
    period = "a day" if usual <= 3 else f"every {usual:.0f} days"
    return f"the data have one row {period}, which the new row at {new[early][0]} does not fit"


def _between_periods(dates: pd.DatetimeIndex, longest: float) -> Skipped:
    long = np.flatnonzero(np.diff(dates) / pd.Timedelta(days=1) > longest)
    return Skipped(
        name_some(f"those between {dates[i]:%Y-%m-%d} and {dates[i + 1]:%Y-%m-%d}" for i in long)
    )


def _holidays(
    span: pd.DatetimeIndex, closures: pd.DatetimeIndex, missing: pd.DatetimeIndex
) -> pd.DatetimeIndex | None:
    """Those of the `missing` days, on the exchanges that explain the earlier `closures`."""
    own, covered = [], []
    for shut in _closures(span):
        # Vendors lose a day now and then, and markets shut without notice.
        if len(closures.difference(shut)) > len(closures) // 3:
            continue
        covered.append(missing.isin(shut))
        if len(shut[shut < missing[0]].difference(closures)) <= _MISFITS:
            own.append(covered[-1])
            if len(closures) >= _ENOUGH_HOLIDAYS and (closures.isin(shut).all() or own[-1].all()):
                break
    if own:
        return missing[np.any(own, axis=0)]
    # A table of several markets has a row whenever any is open, and currencies hardly rest.
    return missing[np.mean(covered, axis=0) > 0.5] if covered else None


def _closures(span: pd.DatetimeIndex) -> Iterator[pd.DatetimeIndex]:
    """The holidays of each exchange, and those on which American bonds and currency rates rest."""
    for exchange in EXCHANGES:
        if (sessions := trading_days(exchange, span)) is not None:
            yield span.difference(sessions)
    yield span.intersection(USFederalHolidayCalendar().holidays(span[0], span[-1]))


def _runs(days: pd.DatetimeIndex, span: pd.DatetimeIndex) -> list[np.ndarray]:
    places = span.get_indexer(days)
    return np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if len(places) else []


def _longest_run(days: pd.DatetimeIndex, span: pd.DatetimeIndex) -> int:
    return max(map(len, _runs(days, span)), default=0)


def _listed(days: pd.DatetimeIndex, span: pd.DatetimeIndex) -> str:
    ends = ((span[run[0]], span[run[-1]]) for run in _runs(days, span))
    return name_some(
        f"{first:%Y-%m-%d}" + f" to {last:%Y-%m-%d}" * (last > first) for first, last in ends
    )
