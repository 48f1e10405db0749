"""The market data that arch ships, so that comparisons with it run in any clone."""

import functools

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500, wti


@functools.cache
def shipped_returns():
    """Per cent log returns of two indices and of oil, 1999 to 2018, on the days that all traded."""
    prices = {
        "sp500": sp500.load()["Adj Close"],
        "nasdaq": nasdaq.load()["Adj Close"],
        "wti": wti.load()["DCOILWTICO"],
    }
    return 100 * np.log(pd.DataFrame(prices).dropna()).diff().iloc[1:]
