"""Daily variances estimated from each day's range, in the units of `log_returns` squared."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.bars import first_marked, matched
from jaxvol.data.tables import Table, TableLike, like_input
from jaxvol.errors import InputError, warn

# Adjusted prices are rounded one by one, which can leave a close a hair above its high.
_ROUNDING = 1e-4


def parkinson(high: TableLike, low: TableLike) -> Table:
    """Parkinson's (1980) variance of the trading day: ln(H/L)² / (4 ln 2). It assumes no drift."""
    logs = _log_bars(high=high, low=low)
    return like_input((logs["high"] - logs["low"]) ** 2 / (4 * np.log(2)), high)


def garman_klass(open: TableLike, high: TableLike, low: TableLike, close: TableLike) -> Table:
    """Garman and Klass's (1980) variance: ½ ln(H/L)² - (2 ln 2 - 1) ln(C/O)², with no drift."""
    o, h, lo, c = _log_bars(open=open, high=high, low=low, close=close).values()
    return like_input(0.5 * (h - lo) ** 2 - (2 * np.log(2) - 1) * (c - o) ** 2, open)


def rogers_satchell(open: TableLike, high: TableLike, low: TableLike, close: TableLike) -> Table:
    """Rogers and Satchell's (1991) variance: ln(H/C) ln(H/O) + ln(L/C) ln(L/O), for any drift.

    It is zero on a day that opens at one end of its range and closes at the other.
    """
    o, h, lo, c = _log_bars(open=open, high=high, low=low, close=close).values()
    return like_input((h - c) * (h - o) + (lo - c) * (lo - o), open)


def _log_bars(**prices: Any) -> dict[str, pd.DataFrame]:
    """Log prices with the same dates and assets, and a range that holds the open and close."""
    logs = {name: np.log(table) for name, table in matched(**prices).items()}
    if (inverted := logs["high"] < logs["low"] - _ROUNDING).any(axis=None):
        raise InputError(f"the high is below the low for {first_marked(inverted)}")
    if "open" in logs:
        logs["high"], logs["low"] = _widened(logs)
    return logs


def _widened(logs: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    high = np.maximum(logs["high"], np.maximum(logs["open"], logs["close"]))
    low = np.minimum(logs["low"], np.minimum(logs["open"], logs["close"]))
    outside = (high > logs["high"] + _ROUNDING) | (low < logs["low"] - _ROUNDING)
    if (often := outside.sum() > 0.2 * high.count()).any():
        raise InputError(
            "the open or close is often outside the day's range, as for "
            f"{first_marked(outside.loc[:, often])}; an adjusted close does not go with unadjusted "
            'bars, so read it with field="close"'
        )
    if outside.any(axis=None):
        warn(
            f"widened the range of {outside.to_numpy().sum()} bars to hold their open and close; "
            f"the first is {first_marked(outside)}"
        )
    return high, low
