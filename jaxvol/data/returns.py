"""Turn prices into returns, and tell the two apart."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.data.tables import Table, TableLike, as_table, finite_table, like_input
from jaxvol.errors import InputError

Kind = Literal["prices", "returns", "levels", "unclear"]

# The median |change in logs| is about 0.01 for daily prices, 0.05 for monthly prices, 0.4 for
# realized variances and 1 for the positive ones among returns.
_LARGEST_PRICE_STEP = 0.25
_ROWS_JUDGED = 500
# The variance of the changes over that of the values: 2 for returns, and near 0 for levels.
_ROUGHEST_LEVELS = 0.3
_FEWEST_LEVELS = 20
# No asset's usual return is this many times the usual one of the others.
_LARGEST_RETURNS = 50

LEVELS_ADVICE = (
    'for a rate, a spread or a future, input="levels" (--input levels) or jv.data.differences '
    "takes differences"
)


def check_prices(prices: pd.DataFrame, what: str = "price") -> None:
    """Refuse an infinite, zero or negative price, naming the first."""
    values = prices.to_numpy()
    bad = (values <= 0) | np.isinf(values)
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        others = f" (and {bad.sum() - 1} more like it)" if bad.sum() > 1 else ""
        remedy = "a price must be positive and finite, so correct it or leave it empty"
        own = values[:, column]
        if (own < 0).sum() > max(2, np.isfinite(own).sum() / 5) and not is_smooth(own):
            remedy = (
                "these look like returns already, and not prices: use them as they are, or pass "
                'input="returns" (--input returns)'
            )
        elif np.isfinite(own[row]):
            remedy += f"; {LEVELS_ADVICE}"
        raise InputError(
            f"{printable(prices.columns[column])} has the {what} {own[row]:g} "
            f"{row_name(prices.index[row])}{others}; {remedy}"
        )


def log_returns(prices: TableLike) -> Table:
    """Decimal log returns of a DataFrame, Series or array of prices, in the same form.

    Each asset's return runs from its own previous price, so a holiday leaves one empty cell and
    loses no return. Dated rows are put oldest first, and the first row is dropped.

    Args:
        prices: Dates x assets, or one series. They must be positive; NaN is missing.

    >>> log_returns([100.0, float("nan"), 110.0]).round(4)
    array([   nan, 0.0953])
    """
    prices = as_pandas(prices, "prices")
    table = as_table(prices, "prices")
    check_prices(table)
    returns = _changes(np.log(table))
    returns.attrs["input"] = "prices"  # So that a report may give volatility in per cent.
    return like_input(returns, prices)


def differences(levels: TableLike) -> Table:
    """The changes in rates, spreads or other levels that may be negative, in their own units.

    Rows and gaps are treated as in `log_returns`.

    Args:
        levels: Dates x assets, or one series; NaN is missing.

    >>> differences([0.25, float("nan"), -0.5])
    array([  nan, -0.75])
    """
    levels = as_pandas(levels, "levels")
    changes = _changes(finite_table(levels, "levels"))
    changes.attrs["input"] = "levels"  # So that no fit takes a large change for a stock split.
    return like_input(changes, levels)


def kind_of_returns(returns: object) -> str:
    """What `log_returns` or `differences` made, or else "returns", which may be simple ones."""
    source = getattr(returns, "attrs", {}).get("input", "")
    return {"prices": "log returns", "levels": "changes"}.get(source, "returns")


def _changes(table: pd.DataFrame) -> pd.DataFrame:
    return (table - table.ffill().shift()).iloc[1:]


def is_smooth(column: np.ndarray) -> bool:
    """Whether each value stays near the last, as a level does and a return does not."""
    values = column[np.isfinite(column)]
    enough = len(values) >= _FEWEST_LEVELS and np.ptp(values) > 0
    return bool(enough and np.var(np.diff(values)) < _ROUGHEST_LEVELS * np.var(values))


def kind_of(column: np.ndarray) -> Kind:
    """Prices are positive and move by small steps; returns are rough and often negative."""
    values = column[np.isfinite(column)]
    # Zeros say nothing: they are idle days among returns and placeholders among prices.
    values = values[values != 0][-_ROWS_JUDGED:]
    positive = values[values > 0]
    if len(positive) >= max(2, 2 * len(values) / 3):
        steps = np.diff(np.log(positive))
        if np.median(np.abs(steps)) < _LARGEST_PRICE_STEP:
            return "unclear" if is_dummy(column) or _is_gross_return(positive) else "prices"
    if len(positive) < len(values) and is_smooth(column):
        return "levels"
    return "returns" if len(values) - len(positive) > 0.05 * len(values) else "unclear"


def kinds_of(columns: Sequence[np.ndarray]) -> list[Kind]:
    """`kind_of` each column, where the others help to judge a short one.

    A new listing's first few returns may by chance be positive and alike, as prices are. Their
    size, beside the other assets' returns, gives them away.
    """
    kinds = [kind_of(column) for column in columns]
    short = [k for k, kind in enumerate(kinds) if kind == "prices" and _is_short(columns[k])]
    if short and "returns" in kinds:
        others = [_sizes(x) for x, kind in zip(columns, kinds, strict=True) if kind == "returns"]
        largest = _LARGEST_RETURNS * np.median(np.concatenate(others))
        for k in short:
            kinds[k] = "unclear" if np.median(_sizes(columns[k])) < largest else "prices"
    return kinds


def _sizes(column: np.ndarray) -> np.ndarray:
    return np.abs(column[np.isfinite(column) & (column != 0)][-_ROWS_JUDGED:])


def _is_short(column: np.ndarray) -> bool:
    return len(_sizes(column)) < _FEWEST_LEVELS


def is_dummy(column: np.ndarray) -> bool:
    """Whether a column holds both 0 and 1, and nothing else."""
    zeros, ones = column == 0, column == 1
    return bool(zeros.any() and ones.any() and (zeros | ones | np.isnan(column)).all())


def _is_gross_return(values: np.ndarray) -> bool:
    """1 + r stays near one and, unlike a price, forgets its last value."""
    near_one = len(values) >= 30 and abs(np.median(values) - 1) < 0.05
    return bool(near_one and np.var(np.diff(values)) > 1.2 * np.var(values))


def looks_like_prices(frame: pd.DataFrame) -> list[Hashable]:
    """The labels of the columns that behave like prices rather than returns.

    Args:
        frame: A table of dates x assets.
    """
    table = pd.DataFrame(as_pandas(frame))
    values = table.to_numpy(dtype=np.float64, na_value=np.nan)
    # Counting signs dismisses nearly every column of returns without a closer look.
    rises, falls = (values > 0).sum(axis=0), (values < 0).sum(axis=0)
    suspects = np.flatnonzero(np.where(rises < _FEWEST_LEVELS, falls == 0, rises >= 2 * falls))
    if not any(kind_of(values[:, k]) == "prices" for k in suspects):
        return []
    kinds = kinds_of(list(values.T))
    return [table.columns[k] for k in suspects if kinds[k] == "prices"]
