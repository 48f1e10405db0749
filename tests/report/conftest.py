import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def returns():
    """Three assets whose volatility moves slowly, under names that are markup and formulas."""
    rng = np.random.default_rng(0)
    volatility = 0.01 * np.exp(np.sin(np.arange(400) / 25))[:, None]
    names = ["<script>alert(1)</script>", r"_US$ \frac{ HK$", '"日経" & {{ 7 * 7 }}']
    dates = pd.bdate_range("2019-01-01", periods=400)
    return pd.DataFrame(volatility * rng.standard_normal((400, 3)), dates, names)


@pytest.fixture
def figures():
    matplotlib.use("agg")
    yield
    plt.close("all")
