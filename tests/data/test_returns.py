import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from jaxvol.data import log_returns, looks_like_prices, read_returns
from jaxvol.errors import InputError


def test_each_asset_runs_across_its_own_days(prices):
    returns = log_returns(prices)
    assert returns.index.equals(prices.index[1:])
    for asset in prices:
        own = prices[asset].dropna()
        expected = {
            own.index[i]: math.log(own.iloc[i] / own.iloc[i - 1]) for i in range(1, len(own))
        }
        assert returns[asset].dropna().to_dict() == pytest.approx(expected, abs=1e-14)


def test_the_form_follows_the_input(prices):
    returns = log_returns(prices)
    assert_series_equal(log_returns(prices["LOW"]), returns["LOW"])
    np.testing.assert_array_equal(log_returns(prices.to_numpy()), returns)
    np.testing.assert_array_equal(log_returns(prices["LOW"].tolist()), returns["LOW"])


def test_newest_first_is_put_in_order(prices):
    assert_frame_equal(log_returns(prices[::-1]), log_returns(prices))
    as_text = prices.set_axis(prices.index.strftime("%Y-%m-%d"))
    np.testing.assert_array_equal(log_returns(as_text[::-1]), log_returns(prices))


@pytest.mark.parametrize("bad", [0, -1, np.inf, "oops"])
def test_a_bad_price_is_named(prices, bad):
    prices = prices.astype(object)
    prices.loc["2024-03-01", "LOW"] = bad
    with pytest.raises(InputError, match=r"LOW .* on 2024-03-01"):
        log_returns(prices)


def test_repeated_dates_and_a_column_of_dates_are_refused(prices):
    with pytest.raises(InputError, match="more than one row on 2024-02-26"):
        log_returns(pd.concat([prices, prices[:1]]))
    with pytest.raises(InputError, match="belong in the index"):
        log_returns(prices.reset_index())


def test_only_prices_look_like_prices():
    rng = np.random.default_rng(1)
    returns = rng.standard_t(5, 400) / 100
    walk = np.exp(returns.cumsum())
    table = pd.DataFrame(
        {
            "stock": 50 * walk,
            "penny": walk / 1000,
            "returns": returns,
            "per cent": 100 * returns,
            "gross": 1 + returns,
            "squares": returns**2,
            "idle": np.where(rng.random(400) < 0.8, 0, returns),
            "dummy": returns > 0,
            "zeros": 0.0,
            "empty": np.nan,
        }
    )
    assert looks_like_prices(table) == ["stock", "penny"]


@pytest.mark.parametrize("first", [[0.010, 0.011, 0.012], [0.02, -0.01, 0.022, 0.019]])
def test_a_new_listing_is_judged_beside_the_others(first, save):
    days = pd.bdate_range("2024-01-01", periods=100, name="date")
    table = pd.DataFrame({"old": np.random.default_rng(1).normal(0, 0.01, 100)}, days)
    table["new"] = pd.Series(first, days[-len(first) :])
    assert looks_like_prices(table) == looks_like_prices(100 * table) == []
    np.testing.assert_allclose(read_returns(save(table.to_csv()))[0], table)
    table["new"] = pd.Series([20.0, 20.5, 20.2], days[-3:])
    assert looks_like_prices(table) == ["new"]
