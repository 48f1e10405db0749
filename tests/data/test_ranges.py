import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxvol.data import (
    garman_klass,
    parkinson,
    rogers_satchell,
)
from jaxvol.errors import InputError, JaxvolWarning


def test_range_estimators_recover_a_brownian_variance():
    paths = np.exp(np.random.default_rng(4).normal(0, 0.01 / 50, (1500, 2500)).cumsum(axis=1))
    bars = np.ones(1500), np.maximum(paths.max(1), 1), np.minimum(paths.min(1), 1), paths[:, -1]
    for variances in (parkinson(*bars[1:3]), garman_klass(*bars), rogers_satchell(*bars)):
        assert variances.mean() == pytest.approx(1e-4, rel=0.07)


def test_one_bar_by_hand():
    logs = {"Open": 0, "High": 0.03, "Low": -0.01, "Close": 0.02}
    bar = [pd.Series([math.exp(value)], name=name) for name, value in logs.items()]
    assert parkinson(*bar[1:3])[0] == pytest.approx(0.0016 / 2.7725887)
    assert garman_klass(*bar)[0] == pytest.approx(0.0008 - 0.3862944 * 0.0004)
    assert rogers_satchell(*bar)[0] == pytest.approx(0.01 * 0.03 + 0.03 * 0.01)


def test_bars_are_matched_by_label_and_checked(prices):
    high, low = prices * [1.01, 1.02, 1.03], prices * 0.99
    assert_frame_equal(parkinson(high, low.iloc[::-1, ::-1]), parkinson(high, low))
    assert parkinson(high, low).isna().equals(prices.isna())
    with pytest.raises(InputError, match="same assets, but only one has LOW"):
        parkinson(high, low.drop(columns="LOW"))
    with pytest.raises(InputError, match="below the low for LOW on 2024-02-26"):
        parkinson(low, high)
    with pytest.raises(InputError, match="adjusted close"):
        garman_klass(prices, high, low, prices / 2)
    close = prices.copy()
    close.loc["2024-03-01", "LOW"] *= 1.05
    with pytest.warns(JaxvolWarning, match="range of 1 bars .* LOW on 2024-03-01"):
        assert rogers_satchell(prices, high, low, close).min(axis=None) >= 0


def test_bars_with_a_zone_on_only_one_table(prices):
    high, low = prices * 1.01, prices * 0.99
    assert_frame_equal(parkinson(high, low.tz_localize("Asia/Tokyo")), parkinson(high, low))
