"""Bring prices into one currency."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.holdings.currencies import MAJOR, PENCE, code_of
from jaxvol.data.labels import dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import check_prices
from jaxvol.data.tables import Table, TableLike, finite_table, like_input
from jaxvol.errors import InputError, name_some

_PAIR = re.compile(r"([A-Z]{3})[ /._-]?([A-Z]{3})(?:=X| CURNCY)?")
_OLDEST_RATE = pd.Timedelta(days=7)
# For decades a unit of each has been worth far less than a dollar, a euro or a pound.
_SMALL = "JPY KRW INR IDR HKD CNY CNH TWD THB SEK NOK DKK MXN ZAR HUF CZK".split()  # noqa: SIM905


def in_currency(
    prices: TableLike,
    currencies: Mapping | pd.Series | str,
    rates: TableLike,
    base: str = "USD",
    *,
    per_base: bool = False,
) -> Table:
    """Prices in one currency, so that their returns hold the exchange risk.

    A date without a rate takes the last one, if that is at most a week old. An empty price stays
    empty.

    Args:
        prices: Dates x assets.
        currencies: The code of each asset's currency, such as "EUR", or one code for all. "GBX" and
            "GBp" are pence.
        rates: Dates x currencies. A column "EUR" is the price of one euro in the base currency. A
            pair says its own direction: "EURUSD" is dollars for a euro, and "USD/JPY" yen for a
            dollar.
        base: The currency of the result.
        per_base: The columns with one code are the other way up: so many units for one of the base.

    >>> import pandas as pd
    >>> days = pd.to_datetime(["2024-01-02", "2024-01-03"])
    >>> prices = pd.DataFrame({"SAP": [100.0, 100.0], "KO": [60.0, 61.0]}, days)
    >>> rates = pd.DataFrame({"EURUSD": [1.25, 1.5]}, days)
    >>> in_currency(prices, {"SAP": "EUR", "KO": "USD"}, rates)["SAP"].tolist()
    [125.0, 150.0]
    """
    table, quotes = finite_table(prices, "prices"), finite_table(rates, "rates")
    if not isinstance(base, str) or not re.fullmatch("[A-Z]{3}", base := code_of(base.strip())):
        raise InputError(f"base must be a currency's code, such as 'USD'; got {base!r}")
    dates, quoted = dates_of(table.index, "prices"), dates_of(quotes.index, "rates")
    if dates is None or quoted is None:
        raise InputError("prices and rates are matched by date, so both need dates for their rows")
    dates, quotes = dates.tz_localize(None), quotes.set_axis(quoted.tz_localize(None))
    codes, factors = _codes(currencies, table.columns), np.ones(table.shape)
    for code in dict.fromkeys(codes):
        own = codes == code
        whole = "GBP" if code == PENCE else code
        factors[:, own] = 0.01 if code == PENCE else 1
        if whole == base:
            continue
        rate = _rate(quotes, whole, base, per_base, table.columns[own])
        last = rate.index.searchsorted(dates, "right") - 1
        is_old = (last < 0) | (dates - rate.index[last] > _OLDEST_RATE)
        if (lacking := is_old[:, None] & table.notna().to_numpy() & own).any():
            row, column = np.argwhere(lacking)[0]
            raise InputError(
                f"{printable(table.columns[column])} has a price {row_name(dates[row])}, and there "
                f"is no rate of {whole} in the week up to then; add rates, or drop those prices"
            )
        factors[:, own] *= rate.to_numpy()[last, None]
    return like_input(table * factors, prices)


def _codes(currencies: Any, assets: pd.Index) -> np.ndarray:
    if isinstance(currencies, str):
        currencies = dict.fromkeys(assets, currencies)
    if not isinstance(currencies, Mapping | pd.Series):
        raise InputError(f"currencies must be a dict such as {{'SAP': 'EUR'}}; got {currencies!r}")
    found: dict[Any, str] = {}
    for asset, given in currencies.items():
        code = code_of(given.strip()) if isinstance(given, str) else ""
        if code and found.setdefault(asset, code) != code:
            raise InputError(f"{printable(asset)} is in both {found[asset]} and {code}")
    if lacking := [printable(asset) for asset in assets if asset not in found]:
        raise InputError(f"currencies gives no currency for {name_some(lacking)}")
    return np.array([found[asset] for asset in assets])


def _rate(
    quotes: pd.DataFrame, code: str, base: str, per_base: bool, assets: pd.Index
) -> pd.Series:
    """The price of one unit in the base currency, on the dates that have one."""
    inverted = {}
    for column in quotes.columns:
        name = str(column).strip().upper()
        if name == code:
            inverted[column] = per_base
        elif (pair := _PAIR.fullmatch(name)) and {*pair.groups()} == {code, base}:
            inverted[column] = pair[1] == base
    if len(inverted) != 1:
        raise InputError(
            f"rates needs one column named {code}, {code}{base} or {base}{code}, for "
            f"{name_some(map(printable, assets))}; it has "
            f"{name_some(map(printable, quotes.columns))}"
        )
    ((column, is_inverted),) = inverted.items()
    check_prices(quotes[[column]], "rate")
    if (rate := quotes[column].dropna()).empty:
        raise InputError(f"the column {printable(column)} of the rates is empty")
    rate = 1 / rate if is_inverted else rate
    large = [x for x in (code, base) if x in MAJOR and x not in _SMALL]
    if large and {code, base} & {*_SMALL} and (rate.median() > 1) == (code in _SMALL):
        raise InputError(
            f"the column {printable(column)} makes one {code} worth {rate.median():.4g} {base}, so "
            f"it is the other way up; name it {code + base if is_inverted else base + code}"
        )
    return rate
