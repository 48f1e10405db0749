"""Turn prices into returns, and tell the two apart."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxvol.data.names import printable
from jaxvol.errors import InputError

Kind = Literal["prices", "returns", "unclear"]

# The median |change in logs| is about 0.01 for daily prices, 0.05 for monthly prices, 0.4 for
# realized variances and 1 for the positive ones among returns.
_LARGEST_PRICE_STEP = 0.25
_ROWS_JUDGED = 500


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
        if dtype.kind in "Mmb":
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


def check_prices(prices: pd.DataFrame, what: str = "price") -> None:
    """Refuse an infinite, zero or negative price, naming the first."""
    values = prices.to_numpy()
    bad = (values <= 0) | np.isinf(values)
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        others = f" (and {bad.sum() - 1} more like it)" if bad.sum() > 1 else ""
        raise InputError(
            f"{printable(prices.columns[column])} has the {what} {values[row, column]:g} "
            f"{row_name(prices.index[row])}{others}; a price must be positive and finite, "
            "so correct it or leave it empty"
        )


def log_returns(prices: Any) -> Any:
    """Decimal log returns of a DataFrame, Series or array of prices, in the same form.

    Each asset's return runs from its own previous price, so a holiday leaves one empty cell and
    loses no return. Dated rows are put oldest first, and the first row is dropped.

    >>> log_returns([100.0, float("nan"), 110.0]).round(4)
    array([   nan, 0.0953])
    """
    table = as_table(prices, "prices")
    check_prices(table)
    logs = np.log(table)
    return like_input((logs - logs.ffill().shift()).iloc[1:], prices)


def kind_of(column: np.ndarray) -> Kind:
    """Prices are positive and move by small steps; returns are often negative."""
    values = column[np.isfinite(column)]
    # Zeros say nothing: they are idle days among returns and placeholders among prices.
    values = values[values != 0][-_ROWS_JUDGED:]
    positive = values[values > 0]
    if len(positive) >= max(2, 2 * len(values) / 3):
        steps = np.diff(np.log(positive))
        if np.median(np.abs(steps)) < _LARGEST_PRICE_STEP:
            return "unclear" if is_dummy(column) or _is_gross_return(positive) else "prices"
    return "returns" if len(values) - len(positive) > 0.05 * len(values) else "unclear"


def is_dummy(column: np.ndarray) -> bool:
    """Whether a column holds both 0 and 1, and nothing else."""
    zeros, ones = column == 0, column == 1
    return bool(zeros.any() and ones.any() and (zeros | ones | np.isnan(column)).all())


def _is_gross_return(values: np.ndarray) -> bool:
    """1 + r stays near one and, unlike a price, forgets its last value."""
    near_one = len(values) >= 30 and abs(np.median(values) - 1) < 0.05
    return bool(near_one and np.var(np.diff(values)) > 1.2 * np.var(values))


def looks_like_prices(frame: pd.DataFrame) -> list[Hashable]:
    """The labels of the columns that behave like prices rather than returns."""
    table = pd.DataFrame(frame)
    values = table.to_numpy(dtype=np.float64, na_value=np.nan)
    # Counting signs dismisses nearly every column of returns without a closer look.
    suspects = np.flatnonzero((values > 0).sum(axis=0) >= 2 * (values < 0).sum(axis=0))
    return [table.columns[i] for i in suspects if kind_of(values[:, i]) == "prices"]
