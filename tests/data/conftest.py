import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def prices():
    """A clean table with a late listing, a holiday, four-digit prices and a ticker named NA."""
    steps = np.random.default_rng(0).normal(0, 0.01, (30, 3))
    values = (np.exp(steps.cumsum(axis=0)) * [25, 1800, 3]).round(4)
    values[:2, 0] = values[7, 1] = np.nan
    dates = pd.bdate_range("2024-02-26", periods=30, name="date", unit="us")
    return pd.DataFrame(values, pd.DatetimeIndex(dates, freq=None), ["NA", "LOW", "BRK.B"])


@pytest.fixture
def save(tmp_path):
    """save(text or bytes, name) writes a file and gives its path."""

    def write(content, name="prices.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
