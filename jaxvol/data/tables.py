"""The one door for a caller's data: any container becomes a checked table of dates x assets."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas, date_columns
from jaxvol.data.labels import dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.errors import InputError, name_some


class SupportsArray(Protocol):
    """A JAX array, or a table of Polars, Arrow or xarray."""

    def __array__(self) -> np.ndarray: ...


Table: TypeAlias = pd.DataFrame | pd.Series | np.ndarray
TableLike: TypeAlias = Table | SupportsArray | Sequence | Mapping
Moment: TypeAlias = str | datetime.date | np.datetime64


def as_table(data: Any, what: str, ticks: bool = False) -> pd.DataFrame:
    """Float64 columns, oldest row first if the labels spell dates. The labels stay as they are.

    Only `ticks` may share a time stamp.
    """
    data = as_pandas(data, what)
    if data.ndim not in (1, 2):
        raise InputError(f"{what} must be a series or a table of dates x assets")
    table = pd.DataFrame(data)
    dates = dates_of(table.index, what)
    if dates is None:
        _refuse_misplaced_dates(table, what, columns=data.ndim == 2)
    elif dates.has_duplicates and not ticks:
        long = any(dtype.kind in "OU" for dtype in table.dtypes)
        raise InputError(
            f"the {what} have more than one row {row_name(dates[dates.duplicated()].min())}"
            + "; index a long table by both date and asset" * long
        )
    for asset, dtype in table.dtypes.items():
        if dtype.kind in "Mmbc":
            raise InputError(
                f"column {printable(asset)} of the {what} holds {dtype}, not numbers; dates "
                "belong in the index"
            )
    try:
        table = table.astype(np.float64)
    except (TypeError, ValueError):
        table = table.apply(_as_numbers, what=what)
    times = table.index if dates is None and _counts_time(table.index) else dates
    if times is None or times.is_monotonic_increasing:
        return table
    return table.iloc[times.argsort(kind="stable")]


def _counts_time(index: pd.Index) -> bool:
    """Elapsed times, and years with a fraction as R's time series have."""
    years = index.dtype.kind == "f" and 1600 <= index.min() <= index.max() < 2200
    return index.dtype.kind == "m" or bool(years and (index.to_numpy(float) % 1).any())


def _refuse_misplaced_dates(table: pd.DataFrame, what: str, columns: bool) -> None:
    if isinstance(table.columns, pd.DatetimeIndex | pd.PeriodIndex) and table.shape[1] > 1:
        raise InputError(f"the dates of the {what} run across the columns; transpose the table")
    if table.index.nlevels > 2 and any(x.dtype.kind == "M" for x in table.index.levels):
        raise InputError(
            f"the rows of the {what} have {table.index.nlevels} levels; index them by date, or by "
            "date and asset"
        )
    if columns and (misplaced := date_columns(table, what)):
        raise InputError(
            f"column {printable(misplaced[0])} of the {what} holds dates; they belong in the "
            "index, where set_index puts them"
        )


def _as_numbers(column: pd.Series, what: str) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(np.float64)
    text = column[numbers.isna() & column.notna()]
    if len(text):
        raise InputError(
            f"the {what} of {printable(column.name)} hold the text {text.iloc[0]!r} "
            f"{row_name(text.index[0])}; read_table reads files as they were saved"
        )
    return numbers


def like_input(table: pd.DataFrame, original: Any) -> Any:
    """Undo `as_table`: give a Series for a Series and an array for an array.

    Any other table, and a stacked panel, gives a DataFrame.
    """
    original = as_pandas(original)
    if isinstance(original, pd.DataFrame):
        return table
    if isinstance(original, pd.Series):
        return table.iloc[:, 0].rename(original.name)
    return table.to_numpy(copy=True).reshape(-1, *np.shape(original)[1:])


def finite_table(data: Any, what: str) -> pd.DataFrame:
    """`as_table`, with one column for each asset and no infinite value."""
    table = as_table(data, what)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise InputError(f"{what} has more than one column named {name_some(repeated)}")
    reject_cells(np.isinf(table.to_numpy()), table, f"the value in {what}", "is infinite")
    return table


def reject_cells(bad: np.ndarray, like: pd.DataFrame, subject: str, problem: str) -> None:
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        place = f"{printable(like.columns[column])} {row_name(like.index[row])}"
        raise InputError(f"{subject} for {place} {problem}")
