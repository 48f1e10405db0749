"""Name the columns of a file that has no header, as trading platforms and exchanges write them."""

import dataclasses
import re

import numpy as np
import pyarrow as pa

from jaxvol.data.reader.grid import Grid
from jaxvol.data.reader.numerals import NumberReader, is_number, is_text, settle_decimal
from jaxvol.data.reader.request import Notes, ReadOptions, option
from jaxvol.errors import InputError

# The usual order, then KuCoin's and Coinbase's.
_ORDERS = (
    ("Open", "High", "Low", "Close"),
    ("Open", "Close", "High", "Low"),
    ("Low", "High", "Open", "Close"),
)
# A bar's range is two or three times the move from one close to the next. Four assets that keep
# their order lie much further apart.
_WIDEST_RANGE = 8
_ROWS_JUDGED = 500


def name_columns(grid: Grid, free: list[int], options: ReadOptions, notes: Notes) -> Grid:
    """column1, column2..., except that bars among the `free` columns get their usual names."""
    names = grid.labels
    numbers = [j for j in free if not is_text(grid.columns[j])]
    by_number = re.fullmatch(r"column ?\d+", options.field or "", re.I)
    if len(numbers) >= 4 and not by_number and options.input != "returns":
        # A bad cell is reported later, if its column is the one to be read.
        texts = (grid.columns[j][:_ROWS_JUDGED].to_pylist() for j in numbers[:5])
        sound = ([x if x and is_number(x) else None for x in column] for column in texts)
        cells = [pa.chunked_array([column], pa.string()) for column in sound]
        decimal = settle_decimal(cells, grid.delimiter, options, Notes())
        reader = NumberReader(decimal, options.missing)
        values = np.stack([reader.read(column, grid.place) for column in cells], axis=1)
        if found := _bar_names(values[np.isfinite(values[:, :4]).all(axis=1)], numbers):
            for column, name in zip(numbers, found, strict=False):
                names[column] = name
            notes.tell(f"There is no header; the values are bars: {', '.join(found)}.")
    return dataclasses.replace(grid, names=names)


def _bar_names(values: np.ndarray, columns: list[int]) -> list[str]:
    if len(values) < 3:
        return []
    bars = values[:, :4]
    for order in _ORDERS:
        high, low, close = (bars[:, order.index(name)] for name in ("High", "Low", "Close"))
        # Real downloads hold a few bars whose close lies outside the range.
        if np.mean((high == bars.max(axis=1)) & (low == bars.min(axis=1))) < 0.95:
            continue
        if (high - low).mean() <= _WIDEST_RANGE * np.abs(np.diff(close)).mean():
            if values.shape[1] > 4 and _follows(values[:, 4], close):
                return [*order, "Adj Close", "Volume"][: len(columns)]
            return [*order, "Volume"] if len(columns) == 5 else list(order)
        if order == _ORDERS[0]:
            raise InputError(
                "the columns may be open, high, low and close, or four assets, and have no names; "
                f"add a header line, or pick the close with "
                f"{option('field', f'column{columns[3] + 1}')}"
            )
    return []


def _follows(adjusted: np.ndarray, close: np.ndarray) -> bool:
    """An adjusted close has the returns of the close, except at dividends and splits."""
    if not ((adjusted > 0) & (close > 0)).all():
        return False
    moves = np.diff(np.log(close))
    return bool(
        np.median(np.abs(np.diff(np.log(adjusted)) - moves)) < np.median(np.abs(moves)) / 10
    )
