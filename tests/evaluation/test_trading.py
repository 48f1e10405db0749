import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.evaluation import TradingCosts, trading_positions, trading_profit

DAYS = pd.bdate_range("2019-01-01", periods=5)


def table(*values):
    return pd.DataFrame({"X": values}, DAYS, dtype=float)


HELD = table(np.nan, 1, np.nan, -1, 0)
CLOSE, OPEN = table(100, 104, np.nan, 101, 99), table(99, 103, np.nan, 105, 100)


def test_positions_use_the_quantiles_of_the_markets_own_earlier_days():
    rng = np.random.default_rng(0)
    returns = pd.DataFrame(rng.normal(size=(80, 2))).mask(rng.random((80, 2)) < 0.1)
    forecasts = pd.DataFrame(rng.normal(size=(80, 2))).where(returns.notna())[40:]
    found = trading_positions(forecasts, returns, tail=0.3, window=20)
    assert found.isna().equals(forecasts.isna())
    for (day, market), forecast in forecasts.stack().dropna().items():
        low, high = returns[market][:day].dropna()[-20:].quantile([0.3, 0.7])
        assert found.loc[day, market] == int(forecast > high) - int(forecast < low)
    with pytest.warns(jv.JaxvolWarning, match="get no position"):
        trading_positions(forecasts, returns, window=50)


def test_real_opens_and_the_papers_assumption():
    assert_array_equal(trading_profit(HELD, close=CLOSE, open=OPEN), table(np.nan, 1, np.nan, 4, 0))
    paper = trading_profit(HELD, close=CLOSE, entry="previous_close")
    assert_array_equal(paper, table(np.nan, 4, np.nan, 3, 0))


def test_the_papers_costs():
    def profit(market):
        costs = {"X": jv.nar.PAPER_COSTS[market]}
        return trading_profit(HELD, close=CLOSE, open=OPEN, costs=costs)["X"].dropna()

    sales, purchases = np.array([104, 105]), np.array([103, 101])
    in_new_york = 250 * (sales - purchases) - (250 * sales * 0.0000221 + 2 * 0.003 + 0.000119)
    assert_allclose(profit("SPX"), [*in_new_york, 0], rtol=1e-12)
    in_tokyo = 1000 * (sales - purchases - 0.000822 * (sales + purchases))
    assert_allclose(profit("N225"), [*in_tokyo, 0], rtol=1e-12)


def test_stale_and_missing_opens_are_reported():
    with pytest.warns(jv.JaxvolWarning, match=r"stale opens.*X 67%"):
        trading_profit(HELD, close=CLOSE, open=table(99, 100, np.nan, 104, 100))
    with pytest.warns(jv.JaxvolWarning, match="1 trades lack a price"):
        profit = trading_profit(HELD, close=CLOSE, open=table(99, np.nan, np.nan, 105, 100))
    assert profit["X"].sum() == 4


def test_the_stale_opens_of_the_world_indices(real):
    close, opens = (real(f"world_indices_{x}")[["N225", "FTSE", "AORD"]] for x in ("close", "open"))
    with pytest.warns(jv.JaxvolWarning, match=r"\(FTSE 92%, AORD 48%\)"):
        trading_profit(close * 0, close=close, open=opens)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs open="),
        ({"open": OPEN, "entry": "previous_close"}, "does not use open="),
        ({"open": OPEN - 99}, "open is not a positive price for asset X on 2019-01-01"),
        ({"open": OPEN, "costs": {"Y": TradingCosts()}}, "no TradingCosts for X"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(jv.InputError, match=message):
        trading_profit(HELD, close=CLOSE, **arguments)
