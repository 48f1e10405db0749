"""Match the tables of a bar's open, high, low and close by date and asset."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas
from jaxvol.data.labels import dated, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import check_prices
from jaxvol.data.tables import as_table
from jaxvol.data.zones import comparable
from jaxvol.errors import InputError, name_some


def matched(**prices: Any) -> dict[str, pd.DataFrame]:
    """Checked prices, all with the rows and the columns of the first."""
    prices = {name: as_pandas(values, f"{name} prices") for name, values in prices.items()}
    tables = {name: as_table(values, f"{name} prices") for name, values in prices.items()}
    if len({table.index.dtype for table in tables.values()}) > 1:
        tables = {name: dated(table) for name, table in tables.items()}
    lead, first = next(iter(tables.items()))
    found = {}
    for name, table in tables.items():
        if not isinstance(prices[name], pd.DataFrame) and table.shape[1] == first.shape[1] == 1:
            table = table.set_axis(first.columns, axis=1)  # Series are named High, Low...
        if table.columns.has_duplicates:
            twice = name_some(table.columns[table.columns.duplicated()])
            raise InputError(f"the {name} prices hold {printable(twice)} more than once")
        rows = first.index
        if isinstance(rows, pd.DatetimeIndex) and isinstance(table.index, pd.DatetimeIndex):
            own, rows = comparable(table.index, rows, f"the {lead} and {name} prices")
            table = table.set_axis(own)
        axes = ("dates", table.index, rows), ("assets", table.columns, first.columns)
        for what, own, others in axes:
            if len(odd := own.symmetric_difference(others, sort=False)):
                raise InputError(
                    f"the {lead} and {name} prices must have the same {what}, but only one has "
                    f"{printable(name_some(odd.astype(str), 3))}"
                )
        check_prices(table, f"{name} price")
        found[name] = table.reindex(index=rows, columns=first.columns).set_axis(first.index)
    return found


def first_marked(marked: pd.DataFrame) -> str:
    row, column = np.argwhere(marked.to_numpy())[0]
    return f"{printable(marked.columns[column])} {row_name(marked.index[row])}"
