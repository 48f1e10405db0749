import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def returns():
    """Seven assets with unequal exposure to one factor."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 7)) + rng.standard_normal((200, 1)) * rng.uniform(0, 2, 7)
    return pd.DataFrame(values / 100, pd.bdate_range("2020-01-01", periods=200), list("ABCDEFG"))
