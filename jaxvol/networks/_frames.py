"""Checks on the DataFrames that users pass."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas
from jaxvol.data.tables import finite_table
from jaxvol.errors import InputError

from .base import label_order, quoted


def numbers(table: pd.DataFrame, what: str) -> np.ndarray:
    """The table's values as floats."""
    try:
        return table.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}") from error


def return_table(returns: Any) -> pd.DataFrame:
    """Returns as a DataFrame of floats, dates x assets."""
    returns = as_pandas(returns, "returns")
    if returns.ndim != 2:
        raise InputError("returns must be a table, dates x assets")
    label_order(pd.DataFrame(returns).columns, "returns")
    return finite_table(returns, "returns")


def is_square(table: Any) -> bool:
    """Whether rows and columns have the same labels, in any order."""
    return isinstance(table, pd.DataFrame) and set(table.index) == set(table.columns)


def square_values(table: pd.DataFrame, what: str) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Sorted labels, and the non-negative matrix in that order. An empty diagonal counts as 0."""
    if not is_square(table):
        odd = quoted(table.index.symmetric_difference(table.columns, sort=False))
        raise InputError(f"{what} needs the same labels on rows and columns; only one has {odd}")
    table = table.iloc[label_order(table.index, what), label_order(table.columns, what)]
    matrix = numbers(table, what)
    matrix = np.where(np.isnan(matrix) & np.eye(len(matrix), dtype=bool), 0, matrix)
    for i, j in np.argwhere(~np.isfinite(matrix) | (matrix < 0))[:1]:
        raise InputError(
            f"{what} must be finite and non-negative, but has {matrix[i, j]} from "
            f"{table.index[i]} to {table.index[j]}"
        )
    return tuple(table.index), matrix
