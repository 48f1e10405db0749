"""The dates that row labels spell. Results keep the labels; order and matching go by the dates."""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.names import printable
from jaxvol.data.reader import fields
from jaxvol.data.reader.dates import (
    COMPACT_DAY,
    DayOrderError,
    could_be_dates,
    is_date,
    read_stamps,
)
from jaxvol.data.reader.request import Notes, ReadOptions
from jaxvol.errors import InputError

_TEMPORAL = ("date", "datetime", "datetime64", "period")
_UNIX_TIMES = 1e8  # From 1973 on, in seconds; nobody numbers rows so high.


def row_name(label: object) -> str:
    """A row for a message: 'on 2020-03-16', 'at 2020-03-16 09:30:00' or 'in row 7'."""
    if isinstance(label, pd.Timestamp):
        return f"on {label.date()}" if label == label.normalize() else f"at {label}"
    return f"in row {printable(label)}"


def dates_of(index: pd.Index, what: str = "table") -> pd.DatetimeIndex | None:
    """Each row's date, of any type or in any spelling that the reader knows, or else None."""
    if isinstance(index, pd.RangeIndex):
        return None
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    dates = _from_parts(index) if isinstance(index, pd.MultiIndex) else _from_labels(index, what)
    if dates is not None and dates.hasnans:
        raise InputError(f"a row of the {what} has no date")
    return dates


def dated(table: pd.DataFrame, what: str = "table") -> pd.DataFrame:
    """The table with its dates as a DatetimeIndex, if it has any."""
    dates = dates_of(table.index, what)
    return table if dates is None or dates is table.index else table.set_axis(dates)


def _from_labels(index: pd.Index, what: str) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    known = index.dropna()
    if known.empty:
        return None
    if index.dtype.kind == "M" or known.inferred_type in _TEMPORAL:
        with contextlib.suppress(TypeError, ValueError):  # Mixed offsets are read as text.
            return pd.DatetimeIndex(list(index), name=index.name)
    if index.dtype.kind in "iuf" or known.inferred_type == "integer":
        if not _are_date_numbers(known.to_numpy(float), index.name):
            return None
    elif not _are_date_texts(known):
        return None
    if index.hasnans:
        raise InputError(f"a row of the {what} has no date")
    codes, distinct = index.factorize()
    texts = pa.chunked_array([[_text(label) for label in distinct]], pa.string())
    try:
        return _read(texts)[codes].rename(index.name)
    except InputError as error:
        raise InputError(printable(f"the dates of the {what} cannot be read: {error}")) from None


def _text(label: object) -> str:
    if isinstance(label, float):
        return np.format_float_positional(label, trim="-")
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _are_date_numbers(numbers: np.ndarray, name: object) -> bool:
    """Years and a spreadsheet's days could as well number the rows, so they need a name."""
    least, most = numbers.min(), numbers.max()
    if not np.isfinite(most) or least < 1600:
        return False
    if least >= _UNIX_TIMES:
        return bool(most < 5e18)
    sample = numbers[:: len(numbers) // 50 + 1]
    if (numbers % 1 == 0).all() and all(COMPACT_DAY.fullmatch(f"{x:.0f}") for x in sample):
        return True
    word = fields.plain(str(name))
    years = word == "year" and most < 2200 and not (numbers % 1).any()
    return bool(years or (word in fields.SURE_DATE_NAMES and 1e4 <= least <= most < 8e4))


def _are_date_texts(labels: pd.Index) -> bool:
    sample = [_text(label) for label in labels[:: len(labels) // 9 + 1]]
    if all(text.isascii() and text.isdigit() for text in sample):
        return _are_date_numbers(np.array(sample, float), labels.name)
    return sum(map(is_date, sample)) > len(sample) / 2


def _read(texts: pa.ChunkedArray) -> pd.DatetimeIndex:
    def read(**options: object) -> pd.DatetimeIndex:
        return read_stamps(texts, lambda row: "a label", ReadOptions(**options), Notes())  # type: ignore[arg-type]

    if not (sound := could_be_dates(texts)).all():
        raise InputError(f"{texts[int(sound.argmin())].as_py()!r} is not a date like the others")
    try:
        dates = read()
    except DayOrderError:
        return _either_order(read(dayfirst=False), read(dayfirst=True), texts[0].as_py())
    if dates.has_duplicates:  # The hour that repeats when the clocks go back.
        with contextlib.suppress(InputError):
            return read(timezone="UTC").tz_localize("UTC")
    return dates


def _either_order(one: pd.DatetimeIndex, other: pd.DatetimeIndex, example: str) -> pd.DatetimeIndex:
    """Where day and month could be swapped, the reading whose rows run in order, evenly."""
    readings = [x for x in (one, other) if x.is_monotonic_increasing or x.is_monotonic_decreasing]
    readings = readings or [one, other]
    if not np.array_equal(readings[0].argsort(), readings[-1].argsort()):
        raise InputError(
            f"{example} may have the day or the month first, and the order of the rows depends on "
            "it; convert them with pandas.to_datetime"
        )
    if len(one) < 3:
        return readings[0]
    steps = [np.diff(np.sort(x.asi8)) for x in readings]
    return readings[int(np.argmin([x.max() / max(x.min(), 1) for x in steps]))]


def _from_parts(index: pd.MultiIndex) -> pd.DatetimeIndex | None:
    """Levels named year, month and day; a day and a time; or a grouping key above the dates."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    names = [fields.plain(str(name)) for name in index.names]
    with contextlib.suppress(TypeError, ValueError):
        if names in (["year", "month"], ["year", "month", "day"]):
            parts = {"day": 1, **dict(zip(names, levels, strict=True))}
            return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
        if levels[-1].inferred_type in ("time", "timedelta64"):
            days = dates_of(levels[-2])
            return None if days is None else days + pd.to_timedelta(levels[-1].astype(str))
    return dates_of(levels[-1]) if levels[-1].is_unique else None
