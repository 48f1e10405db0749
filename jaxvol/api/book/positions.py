"""A caller's positions, as market values in the data's column order."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.portfolio import portfolio_weights
from jaxvol.data.labels import dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.data.tables import finite_table
from jaxvol.data.units import not_decimal
from jaxvol.engine.inputs import Dataset
from jaxvol.errors import InputError, name_some


def market_values(
    positions: Any, assets: pd.Index, what: str = "positions"
) -> tuple[np.ndarray, list[str]]:
    """One book, and what was assumed of it."""
    notes = []
    if isinstance(positions, pd.DataFrame) and positions.shape[1] == 1:
        positions = positions.iloc[:, 0]
    if isinstance(positions, pd.Series) and positions.index.has_duplicates:
        repeated = positions.index[positions.index.duplicated()].unique()
        notes.append(f"repeated {what} were added up: {name_some(map(printable, repeated))}")
        positions = positions.groupby(level=0, sort=False).agg(lambda x: x.sum(skipna=False))
    return portfolio_weights(positions, assets, what), notes


def dated_values(positions: Any, data: Dataset) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """(books, assets) values, and the book at the close of each of the data's rows, or -1."""
    is_table = isinstance(positions, pd.DataFrame) and not (
        positions.shape[1] == 1
        and positions.columns[0] not in data.assets
        and dates_of(positions.index, "positions") is None
    )
    if not is_table:
        values, notes = market_values(positions, data.assets)
        return values[None], np.zeros(len(data.index), int), notes
    table = finite_table(positions, "positions").fillna(0.0)
    if unknown := [x for x in table.columns[table.any()] if x not in data.assets]:
        first = table.index[(table[unknown] != 0).any(axis=1)][0]
        raise InputError(
            f"positions names assets that are not in the data: {name_some(map(printable, unknown))}"
            f", first {row_name(first)}"
        )
    own, theirs = dates_of(table.index, "positions"), dates_of(data.index)
    if own is not None and theirs is not None:
        if own.tz is not None and theirs.tz is not None and not own.equals(own.normalize()):
            own = own.tz_convert(theirs.tz)
        own, theirs = own.tz_localize(None), theirs.tz_localize(None)
        if theirs.normalize().is_unique:  # A day's book is that of its close, whatever the hour.
            own, theirs = own.normalize(), theirs.normalize()
        in_force = np.searchsorted(own.as_unit("us").asi8, theirs.as_unit("us").asi8, "right") - 1
    else:
        if own is not None or theirs is not None or not table.index.isin(data.index).all():
            raise InputError(
                "a table of positions must have a row for each date and a column for each asset, "
                f"with rows labelled as the data's are, such as {printable(data.index[-1])}"
            )
        table = table.iloc[np.argsort(data.index.get_indexer(table.index))]
        rows = data.index.get_indexer(table.index)
        in_force = np.searchsorted(rows, np.arange(len(data.index)), "right") - 1
    return table.reindex(columns=data.assets, fill_value=0.0).to_numpy(float), in_force, []


def check_held(data: Dataset, held: np.ndarray) -> None:
    """Refuse a book that holds nothing, or whose returns cannot revalue it."""
    if not held.any():
        raise InputError("positions holds nothing: every market value is 0")
    returns = data.table(data.panel.returns).loc[:, held]
    if returns.isna().all(axis=None):
        raise InputError(
            f"the fit has no returns of {name_some(map(printable, returns.columns))}, and a "
            "position is revalued by its returns"
        )
    if assets := not_decimal(returns):
        raise InputError(
            f"the returns of {name_some(map(printable, assets))} look like per cent; positions are "
            "revalued by exp(r) - 1, so fit decimal log returns, as jv.log_returns gives them"
        )
