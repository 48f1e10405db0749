"""A caller's DataFrame, Series or array as a checked table of dates x assets."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.names import printable
from jaxvol.errors import InputError, name_some


def row_name(label: object) -> str:
    """A row for a message: 'on 2020-03-16', 'at 2020-03-16 09:30:00' or 'in row 7'."""
    if isinstance(label, pd.Timestamp):
        return f"on {label.date()}" if label == label.normalize() else f"at {label}"
    return f"in row {printable(label)}"


def as_table(data: Any, what: str, ticks: bool = False) -> pd.DataFrame:
    """A DataFrame, Series or array as float64 columns, oldest row first if it is dated.

    Only `ticks` may share a time stamp.
    """
    if not isinstance(data, pd.DataFrame | pd.Series):
        data = np.asarray(data)
        if data.ndim not in (1, 2):
            raise InputError(f"{what} must be a series or a table of dates x assets")
    table = pd.DataFrame(data)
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
    if table.index.inferred_type in ("string", "date", "datetime"):
        stamps = pd.to_datetime(table.index, format="ISO8601", errors="coerce", utc=True)
        if not stamps.hasnans:
            table = table.iloc[stamps.argsort(kind="stable")]
    elif isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        if table.index.hasnans:
            raise InputError(f"a row of the {what} has no date")
        table = table.sort_index(kind="stable")
    else:
        return table
    if table.index.has_duplicates and not ticks:
        repeated = table.index[table.index.duplicated()][0]
        raise InputError(f"the {what} have more than one row {row_name(repeated)}")
    return table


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
    """Undo `as_table`: give a Series for a Series and an array for an array."""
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
