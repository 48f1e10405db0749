"""The panels on which `PanelVol` was designed, and those that were kept back to test it."""

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness

DESIGN = ("sp500_adjclose", "oxfordman_returns", "etf18_returns", "fx22", "crypto22")
HELD_OUT = ("us105_2020", "dow29_adjclose", "uk64", "commodities23")


def per_cent(prices: pd.DataFrame) -> pd.DataFrame:
    return 100 * jv.log_returns(prices)


def sp500() -> pd.DataFrame:
    """Prices. BF.B and BRK.B repeat BF-B and BRK-B."""
    return harness.table("sp500_adjclose").drop(columns=["BF.B", "BRK.B"])


def returns_of(name: str) -> pd.DataFrame:
    """Log returns in per cent."""
    table = sp500() if name == "sp500_adjclose" else harness.table(name)
    if name == "oxfordman_returns":
        return table
    return 100 * np.log1p(table) if name == "etf18_returns" else per_cent(table)
