"""A past period, replayed on today's book."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.book.exclusions import moments, rows_between
from jaxvol.api.book.scenarios import Book
from jaxvol.api.labels import Shown
from jaxvol.api.risk.evening import Evening
from jaxvol.data.labels import dates_of
from jaxvol.errors import InputError
from jaxvol.evaluation.gaps import long_gaps
from jaxvol.evaluation.scenarios import tail
from jaxvol.report.text import label

_SLACK = pd.Timedelta(days=5)


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Shown):
    """The result of `Risk.stress`. Losses are positive, in the positions' currency.

    Args:
        start, end: The first and the last date that were replayed.
        days: On how many of the dates a held asset traded.
        loss: Over the whole period, with no trades.
        contributions: Each position's part of that loss.
        value_at_risk, expected_shortfall: By horizon, from every stretch of so many days within
            the period. None if it has under 1 / `level` days, which is 100 for 1%.
        notes: What was assumed.
    """

    start: Any
    end: Any
    days: int
    loss: float
    contributions: pd.Series
    value_at_risk: pd.Series | None
    expected_shortfall: pd.Series | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The results as plain numbers and text, ready for JSON."""

        def plain(values: pd.Series | None) -> dict[str, float] | None:
            return None if values is None else {str(k): float(x) for k, x in values.items()}

        return {
            "start": label(self.start),
            "end": label(self.end),
            "days": self.days,
            "loss": self.loss,
            "contributions": plain(self.contributions),
            "value_at_risk": plain(self.value_at_risk),
            "expected_shortfall": plain(self.expected_shortfall),
            "notes": list(self.notes),
        }

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading = f"A loss of {self.loss:,.2f} from {label(self.start)} to {label(self.end)}"
        return heading, self.contributions.to_frame()


def replayed(evening: Evening, book: Book, start: Any, end: Any) -> Stress:
    data, settings = evening.fit._data, evening.settings
    returns, rows, notes = _returns(book, _period(data.index, start, end))
    if not len(rows):
        raise InputError(f"no held asset has a return from {label(start)} to {label(end)}")
    parts = -book.values * np.expm1(returns.sum(axis=0))
    figures: list[pd.Series | None] = [None, None]
    if len(rows) >= math.ceil(1 / settings.level - 1e-9):
        sums = np.pad(np.cumsum(returns, axis=0), [(1, 0), (0, 0)])
        found = {
            h: tail(
                -np.expm1(sums[h:] - sums[:-h]) @ book.values, settings.level, settings.es_level
            )
            for h in settings.horizons
            if 2 * h <= len(rows)
        }
        table = pd.DataFrame(found, ["value_at_risk", "expected_shortfall"]).T
        figures = [x for _, x in table.rename_axis("horizon").items()]
    contributions = pd.Series(parts, data.assets[book.held], name="loss")
    first, last = data.index[rows[0]], data.index[rows[-1]]
    return Stress(first, last, len(rows), float(parts.sum()), contributions, *figures, notes)  # type: ignore[call-arg,arg-type]


def _period(index: pd.Index, start: Any, end: Any) -> range:
    rows, dates = rows_between(index, start, end), dates_of(index)
    if dates is None:
        return rows
    first, last, dates = moments(start)[0], moments(end)[1], dates.tz_localize(None)
    if first > last:
        raise InputError(f"the period ends on {label(end)}, before its start on {label(start)}")
    if first < dates[0] - _SLACK or last > dates[-1] + _SLACK:
        raise InputError(
            f"the period from {label(start)} to {label(end)} reaches beyond the fit's returns, "
            f"which run from {label(dates[0])} to {label(dates[-1])}"
        )
    return rows


def _returns(book: Book, period: range) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The held assets' returns on the period's dates, those dates' rows, and what was assumed."""
    market, history, notes = book.market, book.history, []
    returns = market.returns[:, book.held]
    has_date = np.isfinite(returns).any(axis=1)
    has_date[history.rows] = True
    rows, returns = np.flatnonzero(has_date), returns[has_date]
    inside = (rows >= period.start) & (rows < period.stop)
    absent = long_gaps(np.isnan(returns))[inside] & ~book.cash
    known = np.zeros(returns.shape)
    known[np.searchsorted(rows, history.rows)[:, None], book.modelled] = np.log1p(
        np.maximum(history.returns, -0.99)
    )
    returns = np.where(absent, known[inside], np.nan_to_num(returns[inside]))
    if (filled := absent.any(axis=0) & book.modelled).any():
        notes.append(
            f"dates of the period on which {market.names(book.held[filled])} had no return were "
            "filled from the closest relatives, or the proxy"
        )
    if (standing := absent.any(axis=0) & ~book.modelled).any():
        # The book's shocks keep their size then, relative to its volatility now.
        values = book.values * book.modelled
        today = np.std(history.residuals @ (values * book.volatility)[book.modelled])
        if not today > 0:
            raise InputError(
                f"{market.names(book.held[standing])} had no returns in that period, and the book "
                "has nothing else to go by; name a proxy in proxies="
            )
        shocks = np.expm1(returns) @ values / today
        guess = np.outer(shocks, np.sign(book.values) * book.volatility)
        returns = np.where(absent & standing, guess, returns)
        notes.append(
            f"on dates of the period without a return, {market.names(book.held[standing])} got a "
            "stand-in, which loses whenever the rest of the book does"
        )
    return returns, rows[inside], notes
