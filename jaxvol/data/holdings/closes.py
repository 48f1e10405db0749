"""Look up an asset's close, at the end of the prices or on a position's date."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxvol.data.labels import dates_of


class Closes:
    def __init__(self, prices: pd.DataFrame | None) -> None:
        self.given = prices is not None and len(prices) > 0
        table = pd.DataFrame() if prices is None else prices
        self._values = table.to_numpy(float)
        self._columns = {asset: j for j, asset in enumerate(table.columns)}
        dates = dates_of(table.index, "prices") if self.given else None
        self.days = None if dates is None else dates.tz_localize(None).normalize()
        self._ends: dict[pd.Timestamp, int] = {}

    def at(self, asset: Hashable, date: pd.Timestamp | None = None) -> float:
        """The last close up to the date, or NaN."""
        if asset not in self._columns or (date is not None and self.days is None):
            return math.nan
        if date is not None and self.days is not None and date not in self._ends:
            self._ends[date] = int(self.days.searchsorted(date, "right"))
        column = self._values[: None if date is None else self._ends[date], self._columns[asset]]
        if len(column) and np.isnan(column[-1]):
            column = column[~np.isnan(column)]
        return float(column[-1]) if len(column) else math.nan

    def is_par(self, asset: Hashable) -> bool:
        """Whether the price is always 1, as that of cash is."""
        if self.at(asset) != 1:
            return False
        column = self._values[:, self._columns[asset]]
        return bool((column[~np.isnan(column)] == 1).all())
