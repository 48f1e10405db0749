"""Take bad prints out of the returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.labels import dates_of
from jaxvol.data.names import printable
from jaxvol.engine.inputs import Dataset
from jaxvol.errors import InputError


def rows_between(index: pd.Index, start: Any, end: Any) -> range:
    """Both ends count. Of dated rows, '2008-10' is the whole month, and a day all its hours."""
    dates = dates_of(index)
    try:
        if dates is None:
            return range(index.get_loc(start), index.get_loc(end) + 1)
        first, last = moments(start)[0], moments(end)[1]
    except (KeyError, TypeError, ValueError):
        given = repr(start) if start is end else f"{start!r} and {end!r}"
        like = printable(index[-1]) if dates is None else dates[-1].date()
        raise InputError(f"expected dates of the data, such as {like}; got {given}") from None
    dates = dates.tz_localize(None)
    return range(int((dates < first).sum()), int((dates <= last).sum()))


def moments(date: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and the last that a date covers."""
    if isinstance(date, str | int | np.integer | pd.Period):
        period = date if isinstance(date, pd.Period) else pd.Period(str(date))
    else:
        stamp = pd.Timestamp(date).tz_localize(None)
        period = pd.Period(stamp, "D" if stamp == stamp.normalize() else "us")
    if pd.isna(period):
        raise ValueError("no date")
    return period.start_time, period.end_time


def excluded_cells(exclude: Any, data: Dataset) -> list[tuple[int, int]]:
    """(row, column) pairs, in order."""
    cells = set()
    is_list = isinstance(exclude, Iterable) and not isinstance(exclude, str)
    for pair in [] if exclude is None else exclude if is_list else [exclude]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"exclude must list (asset, date) pairs, as [('KO', '2020-03-16')]; got {pair!r}"
            )
        asset, date = pair
        if not pd.api.types.is_hashable(asset) or asset not in data.assets:
            raise InputError(f"exclude names an asset that is not in the data: {printable(asset)}")
        rows, column = rows_between(data.index, date, date), data.assets.get_loc(asset)
        if len(rows) != 1 or np.isnan(data.panel.returns[rows[0], column]):
            found = f"{len(rows)} rows" if len(rows) > 1 else "no return"
            raise InputError(
                f"exclude needs one return of {printable(asset)} on {printable(date)}, and the "
                f"data have {found} there"
            )
        cells.add((rows[0], column))
    return sorted(cells)


def without(data: Dataset, cells: list[tuple[int, int]]) -> Dataset:
    """A wrong price spoils two returns, so one that takes back the excluded move is mended too.

    A move that stays, such as a split that was not adjusted, is simply dropped.
    """
    returns, named = data.panel.returns.copy(), set(cells)
    for row, column in cells:
        if (row, column) not in named:
            continue
        own = returns[:, column]
        move, own[row] = own[row], np.nan
        for after in (row + np.flatnonzero(np.isfinite(own[row:]))[:1]).tolist():
            if abs(move + own[after]) < abs(move) / 2:
                named.discard((after, column))  # It is mended, and need not go as well.
            elif (after, column) not in named:
                continue
            own[after] += move
    return dataclasses.replace(data, panel=data.panel.replace(returns=returns))
