"""Turn prices into returns, and tell the two apart."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxvol.data.names import printable
from jaxvol.data.tables import as_table, like_input, row_name
from jaxvol.errors import InputError

Kind = Literal["prices", "returns", "unclear"]

# The median |change in logs| is about 0.01 for daily prices, 0.05 for monthly prices, 0.4 for
# realized variances and 1 for the positive ones among returns.
_LARGEST_PRICE_STEP = 0.25
_ROWS_JUDGED = 500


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
