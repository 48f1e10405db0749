import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def panel():
    """panel(seed) gives 300 days of normal draws; if ragged, B lists late and C has holidays."""

    def draw(seed, days=300, ragged=False):
        values = np.random.default_rng(seed).standard_normal((days, 3))
        if ragged:
            values[:40, 1] = values[5::7, 2] = np.nan
        return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=days), list("ABC"))

    return draw
