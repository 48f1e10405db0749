"""A one-day trading rule on forecasts of the mean return, and its profit after costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, probability, whole_number
from jaxvol.errors import InputError, name_some, warn

from ._tables import Table, align, known_at_origin, labelled, origin_rows, reject, shaped_like

_STALE_SHARE = 0.05
# Vendors that store prices in single precision repeat a close only to about seven digits.
_SAME_PRICE = 2e-7


@dataclass(frozen=True)
class TradingCosts:
    """What one unit is worth, and what a round trip costs, in the market's currency.

    Args:
        point_value: The money that one point of the price is worth.
        commission: A share of the value traded: 0.001 for 0.1%.
        commission_on: The legs that pay it: "both", "sale" or "purchase".
        fee: A fixed amount on each leg.
        sale_charge: A fixed amount on the sale.
    """

    point_value: float = 1.0
    commission: float = 0.0
    commission_on: str = "both"
    fee: float = 0.0
    sale_charge: float = 0.0

    def __post_init__(self) -> None:
        one_of("commission_on", self.commission_on, ("both", "sale", "purchase"))
        for name in ("point_value", "commission", "fee", "sale_charge"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"{name} must be a number of at least 0, got {value!r}")
        if self.point_value == 0:
            raise InputError("point_value must be above 0")

    def profit(self, purchase: np.ndarray, sale: np.ndarray) -> np.ndarray:
        """The gain from buying one unit and selling it, in either order, after costs.

        Args:
            purchase, sale: The two prices.
        """
        charged = {"both": purchase + sale, "sale": sale, "purchase": purchase}[self.commission_on]
        points = sale - purchase - self.commission * charged
        return self.point_value * points - 2 * self.fee - self.sale_charge


def trading_positions(
    forecasts: Table, returns: Table, *, tail: float = 0.2, window: int = 250
) -> pd.DataFrame | pd.Series:
    """1 where a forecast exceeds the 1 - `tail` quantile of returns, -1 below the `tail` quantile.

    The quantiles are those of the market's `window` returns before the day. Otherwise the position
    is 0, or NaN without a forecast or a full window. Both tables are in the same units.

    Args:
        forecasts: Forecasts of the returns, indexed by the target date.
    """
    tail, window = probability("tail", tail, 0.5), whole_number("window", window, 2)
    (forecast, past), dates = align({"forecasts": forecasts}, {"returns": returns})
    expected, y = forecast.to_numpy(), past.to_numpy()
    low, high = known_at_origin(
        y,
        origin_rows(~np.isnan(y), 1),
        lambda own: [own.rolling(window).quantile(q) for q in (tail, 1 - tail)],
    )
    if (short := ~np.isnan(expected) & np.isnan(low)).any():
        warn(
            f"{short.sum()} forecasts get no position, because fewer than {window} returns come "
            f"before them (markets: {name_some(forecast.columns[short.any(axis=0)])})"
        )
    positions = np.where(
        np.isnan(expected + low), np.nan, 1.0 * (expected > high) - (expected < low)
    )
    return shaped_like(forecasts, labelled(positions, forecast).loc[dates])


def trading_profit(
    positions: Table,
    *,
    close: Table,
    open: Table | None = None,
    entry: str = "open",
    costs: TradingCosts | Mapping[Any, TradingCosts] | None = None,
) -> pd.DataFrame | pd.Series:
    """Each day's profit from holding 1, 0 or -1 units from the `entry` price until the close.

    Args:
        positions: Dates x markets, as from `trading_positions`.
        close, open: The closing and opening prices, dates x markets.
        entry: "open" trades at the real opening price. "previous_close" is the assumption of Huang,
            Chiang and Lin (2021); it earns the overnight gap, which nobody can trade.
        costs: A `TradingCosts` for all markets, or a dict with one for each. By default none.
    """
    one_of("entry", entry, ("open", "previous_close"))
    if entry == "open" and open is None:
        raise InputError(
            "trading at the open needs open=, the opening prices; entry='previous_close' assumes "
            "instead that yesterday's close can be traded, which overstates the profit"
        )
    if entry != "open" and open is not None:
        raise InputError("entry='previous_close' does not use open=; leave out one of them")
    prices = {"close": close} if open is None else {"close": close, "open": open}
    (held, *tables), dates = align({"positions": positions}, prices)
    side = held.to_numpy()
    reject(~np.isnan(side) & ~np.isin(side, (-1, 0, 1)), held, "a position is not 1, 0 or -1")
    for name, table in zip(prices, tables, strict=True):
        reject(table.to_numpy() <= 0, table, f"{name} is not a positive price")
    last, previous = tables[0].to_numpy(), tables[0].ffill().shift().to_numpy()
    first = previous if open is None else tables[1].to_numpy()
    if open is not None:
        _warn_of_stale_opens(held, first, previous)
    if (unpriced := (np.abs(side) == 1) & np.isnan(first + last)).any():
        warn(
            f"{unpriced.sum()} trades lack a price and are not made (markets: "
            f"{name_some(held.columns[unpriced.any(axis=0)])})"
        )
    purchase, sale = np.where(side > 0, first, last), np.where(side > 0, last, first)
    charges = _by_market(costs, held.columns)
    gains = np.stack([x.profit(purchase[:, i], sale[:, i]) for i, x in enumerate(charges)], axis=1)
    profit = np.where(np.abs(side) == 1, gains, 0 * side)
    return shaped_like(positions, labelled(profit, held).loc[dates])


def _by_market(
    costs: TradingCosts | Mapping[Any, TradingCosts] | None, markets: pd.Index
) -> list[TradingCosts]:
    if not isinstance(costs, Mapping):
        costs = dict.fromkeys(markets, TradingCosts() if costs is None else costs)
    if lacking := [x for x in markets if not isinstance(costs.get(x), TradingCosts)]:
        raise InputError(f"costs holds no TradingCosts for {name_some(lacking)}")
    return [costs[market] for market in markets]


def _warn_of_stale_opens(held: pd.DataFrame, opens: np.ndarray, previous: np.ndarray) -> None:
    days = held.notna().to_numpy() & ~np.isnan(opens + previous)
    stale = days & (np.abs(opens / previous - 1) <= _SAME_PRICE)
    shares = pd.Series(stale.sum(axis=0) / np.maximum(days.sum(axis=0), 1), held.columns)
    if len(worst := shares[shares > _STALE_SHARE].sort_values(ascending=False)):
        listed = name_some((f"{market} {share:.0%}" for market, share in worst.items()), most=30)
        warn(
            f"stale opens: the open merely repeats the last close on many days ({listed}). "
            "Nobody could trade at it, so the profit on those days is overstated"
        )
