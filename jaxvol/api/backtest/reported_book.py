"""Check the arguments with which `Backtest.report` validates a book."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxvol.api.arguments import sorted_horizons
from jaxvol.api.portfolio import portfolio_weights
from jaxvol.checks import one_of
from jaxvol.data.tables import finite_table
from jaxvol.data.units import not_decimal
from jaxvol.errors import InputError
from jaxvol.report.held_book import DAYS, HeldBook

_SETTINGS = ("horizons", "method", "filter", "proxies", "exclude", "paths", "seed", "linear")


def held_book(
    returns: pd.DataFrame, positions: Any, risk: Mapping[str, Any] | None, units: str | None
) -> HeldBook | None:
    if positions is None:
        if risk:
            raise InputError("risk= holds the settings of a book's risk, so it needs positions=")
        return None
    if not isinstance(risk, Mapping | None):
        raise InputError(f"risk maps keywords to values, as {{'filter': 'book'}}; got {risk!r}")
    keywords = {one_of("a key of risk", key, _SETTINGS): x for key, x in (risk or {}).items()}
    days = tuple(sorted({1, *sorted_horizons(keywords.pop("horizons", DAYS))}))
    method = one_of("method", keywords.pop("method", None), (None, "historical", "normal", "t"))
    linear = one_of("linear", keywords.pop("linear", False), (False, True))

    assets = returns.columns
    if not isinstance(positions, pd.DataFrame):
        positions = pd.Series(portfolio_weights(positions, assets, "positions"), assets)
    else:
        positions = finite_table(positions, "positions")
    book = HeldBook(positions, days, method, keywords)
    held = returns.loc[:, assets.isin(book.sizes.index)]
    if not (linear or units == "percent" or not_decimal(held)):
        return book
    if book.demands:
        raise InputError(
            f"{book.demands[0]} needs decimal log returns, by which positions are revalued; "
            "these returns are in per cent or are differences"
        )
    return HeldBook(positions, days, method, linear=True)
