"""Any container of a table as the pandas object or plain array that says the same."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.labels import dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.data.reader import fields
from jaxvol.data.reader.dates import COMPACT_DAY
from jaxvol.errors import InputError, name_some

_DATE_NAMES = {*fields.DATE_NAMES} - {"year"}  # A year may be a regressor.


def as_pandas(data: Any, what: str = "table") -> Any:
    """A DataFrame, a Series or an array, with any panel spread over columns. Rows keep their order.

    What comes back passes through again unchanged.
    """
    data = unpacked(data, what)
    if is_stacked(data):
        return _spread(data, what)
    return data


def unpacked(data: Any, what: str) -> Any:
    """`as_pandas`, except that a stacked panel stays stacked."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        # Lazy tables, of polars and of Dask.
        data = getattr(data, "collect", getattr(data, "compute", lambda: data))()
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if hasattr(data, "to_pandas"):
        data = data.to_pandas() if len(getattr(data, "dims", ())) < 3 else np.asarray(data)
    elif hasattr(data, "__arrow_c_stream__"):
        data = pa.table(data).to_pandas()
    elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = pd.DataFrame({name: _unmasked(data[name]) for name in data.dtype.names})
    else:
        return _as_array(data, what)
    return _indexed(data, what) if isinstance(data, pd.DataFrame) else data


def _unmasked(array: Any) -> np.ndarray:
    if not np.ma.is_masked(array):
        return np.asarray(array)
    number = array.dtype.kind in "iuf"
    values = array.data.astype(float if number else object)
    values[array.mask] = np.nan if number else None
    return values


def _as_array(data: Any, what: str) -> np.ndarray:
    masked_rows = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
    try:
        return _unmasked(np.ma.stack(data) if masked_rows else data)
    except ValueError:
        raise InputError(f"the rows of the {what} differ in length") from None


def date_columns(table: pd.DataFrame, what: str) -> list[Hashable]:
    """A price may look like a date, so other numbers than yyyymmdd need a name such as "date"."""
    found = []
    for place, (name, dtype) in enumerate(zip(table.columns, table.dtypes, strict=True)):
        named = fields.plain(str(name)) in _DATE_NAMES or fields.heads_dates(str(name))
        if dtype.kind in "iuf" and not named:
            cells = [] if dtype.kind == "f" else table.iloc[:50, place].astype(str).tolist()
            if not cells or not all(len(x) == 8 and COMPACT_DAY.fullmatch(x) for x in cells):
                continue
        if dates_of(pd.Index(table.iloc[:, place]), what) is not None:
            found.append(name)
    return found


def _indexed(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """A container that has no index keeps its dates, and a long one its assets, in columns."""
    if not isinstance(table.index, pd.RangeIndex) or not (dated := date_columns(table, what)):
        return table
    if len(dated) > 1:
        raise InputError(f"the {what} have more than one column of dates: {name_some(dated)}")
    labels = pd.Index(table[dated[0]])
    index = pd.DatetimeIndex(dates_of(labels, what), name=labels.name)
    table = table.drop(columns=dated).set_axis(index)
    known = (*fields.ASSET_NAMES, *fields.POSSIBLE_ASSET_NAMES)
    for name, column in table.items():
        named = fields.plain(str(name)) in known and column.dtype.kind != "f"
        words = column.dtype.kind in "OU" and pd.to_numeric(column, errors="coerce").isna().all()
        if table.shape[1] > 1 and column.notna().any() and (words or (named and _repeats(column))):
            return table.set_index(name, append=True)
    return table


def _repeats(column: pd.Series) -> bool:
    return column.index.has_duplicates or column.nunique() == 1


def is_stacked(data: Any) -> bool:
    """Whether the rows are (date, asset), in either order."""
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    return labelled and data.index.nlevels == 2 and _time_level(data.index) is not None


def _time_level(index: pd.MultiIndex) -> int | None:
    """None if the levels are no panel: (year, month), (day, time of day) or (year, date)."""
    dated = [dates_of(level, "panel") is not None for level in index.levels]
    kinds = [level.inferred_type for level in index.levels]
    if all(dated) or {"time", "timedelta64"} & set(kinds):
        # A PERMNO such as 200112 may pass for a month.
        return kinds.index("datetime64") if {*kinds} == {"datetime64", "integer"} else None
    if any(dated):
        time = dated.index(True)
        grouped = kinds[1 - time] != "string" and index.get_level_values(time).is_unique
        return None if grouped and len(index.unique(1 - time)) > 1 else time
    if "integer" not in kinds:
        return None
    time = kinds.index("integer")
    years = kinds[1 - time] == "integer" and index.levels[time].min() >= 1600
    return None if years else time


def _spread(data: pd.DataFrame | pd.Series, what: str) -> pd.DataFrame:
    if data.ndim == 2:
        if data.shape[1] != 1:
            raise InputError(
                f"the {what} have a row for each date and asset, and the columns "
                f"{name_some(map(printable, data.columns), 5)}; pass one column or, of stacked "
                "matrices, pick one matrix with .loc[...]"
            )
        data = data.iloc[:, 0]
    time = _time_level(data.index) or 0
    (rows, dates), (columns, assets) = (
        data.index.get_level_values(level).factorize() for level in (time, 1 - time)
    )
    if min(rows.min(initial=0), columns.min(initial=0)) < 0:
        raise InputError(f"a row of the {what} has no {'date' if rows.min() < 0 else 'asset'}")
    if (twice := data.index.duplicated()).any():
        asset, date = assets[columns[twice][0]], dates[rows[twice][0]]
        raise InputError(
            f"the {what} have more than one row for {printable(asset)} {row_name(date)}"
        )
    numbers = data.dtype.kind in "iuf"
    values = np.full((len(dates), len(assets)), np.nan, float if numbers else object)
    values[rows, columns] = data.to_numpy(values.dtype, na_value=np.nan)
    table = pd.DataFrame(values, dates.rename(data.index.names[time]), list(assets))
    # Stacking may have dropped the empty cells, which leaves row numbers out of order.
    return table.sort_index() if dates.dtype.kind in "iu" else table
