"""Checks on the DataFrames that users pass."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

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
    if np.ndim(returns) != 2:
        raise InputError("returns must be a table, dates x assets")
    table = pd.DataFrame(returns)
    label_order(table.columns, "returns")
    values = numbers(table, "returns")
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"the return of {table.columns[column]} on {table.index[row]} is infinite")
    return pd.DataFrame(values, table.index, table.columns)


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
