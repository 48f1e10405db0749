"""The past dates that a book's scenarios replay, as tables without gaps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxvol.api.book.market import Market, some_columns
from jaxvol.evaluation import gaps


class History(NamedTuple):
    """The tables are (dates, columns). A holiday is a day without a move."""

    rows: np.ndarray
    """The market's row of each date."""
    returns: np.ndarray
    """Simple returns."""
    residuals: np.ndarray
    volatility: np.ndarray
    filled: np.ndarray
    """Of each column, on how many dates it was filled from its relatives."""


def history_of(
    market: Market,
    columns: np.ndarray,
    filtered: tuple[np.ndarray, np.ndarray],
    sizes: np.ndarray,
    proxies: Mapping[int, int],
    seed: int,
) -> History:
    """The dates are those on which over half of the book traded, by the `sizes` of its positions.

    So a small holding that trades at weekends leaves a book of stocks its own calendar.
    """
    residuals, volatility = filtered
    returns = some_columns(market.simple_returns[: len(residuals)], columns)
    lacking = np.isnan(residuals)
    # A model may have no forecast of its first few rows.
    start = int(lacking[: gaps.LONGEST_HOLIDAY].argmin(axis=0).max())
    if not lacking[start:].any():
        rows, filled = np.arange(start, len(returns)), np.zeros(len(columns), int)
        return History(rows, returns[start:], residuals[start:], volatility[start:], filled)

    closed, usable = np.isnan(returns), ~lacking
    absent = _absent(closed)
    for k, column in enumerate(columns):
        if column in proxies:  # Before it was listed, an asset keeps its proxy's calendar.
            other = np.array([proxies[column]])
            known = np.isfinite(market.filtered(other)[0][:, 0])
            borrowed = known & (absent[:, k] | (lacking[:, k] & ~closed[:, k]))
            usable[:, k] |= borrowed
            closed[:, k] &= ~borrowed
            absent[:, k] &= ~borrowed
    rows = np.flatnonzero(gaps.is_busy(usable, ~absent, sizes))
    if 2 * len(rows) < usable.sum(axis=0).min():  # The assets hardly ever trade together.
        rows = np.flatnonzero(usable.any(axis=1))
    rows = rows[rows >= start]
    holidays = (closed & ~absent)[rows]
    returns, residuals, volatility = (x[rows] for x in (returns, residuals, volatility))
    returns[holidays] = residuals[holidays] = 0
    filled = (lacking[rows] & ~holidays).sum(axis=0)
    if filled.any():
        _fill(market, rows, columns, [residuals, returns], proxies, seed)
    usual = np.fmax(filtered[1], 0).sum(axis=0) / (~lacking).sum(axis=0)
    np.copyto(volatility, usual, where=np.isnan(volatility))
    return History(rows, returns, residuals, volatility, filled)


def _absent(closed: np.ndarray) -> np.ndarray:
    """Gaps are measured in the dates on which any of these assets traded."""
    found, open_rows = np.ones_like(closed), ~closed.all(axis=1)
    found[open_rows] = gaps.long_gaps(closed[open_rows])
    return found


def _fill(
    market: Market,
    rows: np.ndarray,
    columns: np.ndarray,
    tables: list[np.ndarray],
    proxies: Mapping[int, int],
    seed: int,
) -> None:
    """In place, the longest history first. An asset that is not held may be a relative."""
    counts, everyone = np.isnan(tables[0]).sum(axis=0), np.arange(len(market.assets))
    wide = tables
    if not np.array_equal(columns, everyone):
        wide = [market.filtered(everyone)[0][rows], market.simple_returns[rows]]
        for whole, own in zip(wide, tables, strict=True):
            whole[:, columns] = own
    places = np.flatnonzero(counts)
    order = sorted((counts[k], str(market.assets[columns[k]]), columns[k]) for k in places)
    gaps.fill(wide, list(dict.fromkeys(column for *_, column in order)), proxies, seed)
    for whole, own in zip(wide, tables, strict=True):
        own[:, places] = whole[:, columns[places]]
