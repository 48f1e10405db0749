"""The past dates that a book's scenarios replay, as tables without gaps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxvol.api.book.market import Market
from jaxvol.evaluation import gaps


class History(NamedTuple):
    """The tables are (dates, columns). A holiday is a day without a move."""

    rows: np.ndarray
    """The market's row of each date."""
    returns: np.ndarray
    residuals: np.ndarray
    volatility: np.ndarray
    filled: np.ndarray
    """Of each column, on how many dates it was filled from its relatives."""


def history_of(
    market: Market,
    columns: np.ndarray,
    sizes: np.ndarray,
    proxies: Mapping[int, int],
    seed: int,
) -> History:
    """The dates are those on which over half of the book traded, by the `sizes` of its positions.

    So a small holding that trades at weekends leaves a book of stocks its own calendar.
    """
    residuals, volatility = market.filtered(columns)
    returns = market.returns[: len(residuals)].take(columns, axis=1)
    lacking = np.isnan(residuals)
    start = int(lacking.all(axis=1).argmin())  # A model may have no forecast of its first rows.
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
    rows = np.flatnonzero(usable @ sizes > (0.5 + 1e-9) * (~absent @ sizes))
    if 2 * len(rows) < usable.sum(axis=0).min():  # The assets hardly ever trade together.
        rows = np.flatnonzero(usable.any(axis=1))
    holidays = (closed & ~absent)[rows]
    returns, residuals = (np.where(holidays, 0, x[rows]) for x in (returns, residuals))
    filled = np.isnan(residuals).sum(axis=0)
    if filled.any():
        _fill(market, rows, columns, [residuals, returns], proxies, seed)
    usual = np.nanmean(volatility, axis=0)
    volatility = np.where(np.isnan(volatility[rows]), usual, volatility[rows])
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
    """In place, the longest history first, so that one late listing can explain a later one."""
    everyone = [market.filtered(np.arange(len(market.assets)))[0][rows], market.returns[rows]]
    for whole, own in zip(everyone, tables, strict=True):
        whole[:, columns] = own
    counts = np.isnan(tables[0]).sum(axis=0)
    names = [str(market.assets[column]) for column in columns]
    for k in sorted(np.flatnonzero(counts).tolist(), key=lambda k: (counts[k], names[k])):
        found = gaps.fill(columns[k], everyone, seed, proxies.get(columns[k]))
        for whole, own, values in zip(everyone, tables, found, strict=True):
            whole[:, columns[k]] = own[:, k] = values
