"""A fit and the settings of `jv.risk`, against which any book can be measured."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.book.market import Market
from jaxvol.api.book.positions import check_held
from jaxvol.api.book.scenarios import Book, Outcomes
from jaxvol.api.book.settings import Settings
from jaxvol.api.fit.forecast import Forecast
from jaxvol.api.fit.result import Fit
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.data.notices import about_history
from jaxvol.engine.execution import one_blas_thread
from jaxvol.errors import name_some
from jaxvol.evaluation.sampling_error import without_date
from jaxvol.evaluation.scenarios import tail

UNGROUPED = "(no group)"
_RECENT_DATES = 250


@dataclass(frozen=True, eq=False)
class Evening:
    fit: Fit
    settings: Settings
    groups: Mapping[Any, Any] | None
    excluded: list[tuple[int, int]]
    """The (row, column) pairs that the fit is without."""
    regressors: Mapping[str, Any]

    @functools.cached_property
    def _forecast(self) -> Forecast:
        own = self.settings
        return self.fit._from_tomorrow(own.horizons[-1], own.paths, own.seed, **self.regressors)

    @functools.cached_property
    def market(self) -> Market:
        return self._forecast._market()

    def groups_of(self, assets: pd.Index) -> pd.Series | None:
        if self.groups is None:
            return None
        return pd.Series([self.groups.get(x, UNGROUPED) for x in assets], assets, name="group")

    def measure(
        self, values: np.ndarray
    ) -> tuple[Book, dict[int, Outcomes], dict[str, Any], list[str]]:
        """The book, its scenarios, the settings as they came out, and the notes."""
        own = self.settings
        check_held(self.fit._data, values != 0)
        with one_blas_thread():
            book, outcomes, nu = own.measure(self.market, values)
        settings = {k: getattr(own, k) for k in ("method", "level", "es_level", "seed")}
        settings |= {"nu": float(nu)} if nu else {}
        notes = [*book.notes]
        if own.method == "historical":
            settings |= {"filter": own.filter, "book_weight": book.book_weight}
            notes += [*book.about_filling(), *self._about_calendars(book)]
        notes += [*self._about_arguments(book), *self._about_last_prices(book)]
        thin = own.about_tails(min(len(x.gains) for x in outcomes.values()))
        notes += thin or self._about_one_date(book, outcomes)
        sound = book.held[book.modelled & (book.sources == book.held)]
        return book, outcomes, settings, notes + about_history(self.fit.returns.iloc[:, sound])

    def _about_arguments(self, book: Book) -> list[str]:
        notes, market = [], self.market
        if self.groups is not None and (
            lone := [j for j in book.held if market.assets[j] not in self.groups]
        ):
            notes.append(f"groups leaves out {market.names(np.array(lone))}, now in {UNGROUPED}")
        idle = np.isin(book.held, list(self.settings.proxies)) & (book.sources == book.held)
        if idle.any() and self.settings.method == "historical":
            idle[book.modelled] &= book.history.filled == 0
        if (idle := idle & book.modelled).any():
            notes.append(f"the scenarios needed no proxy for {market.names(book.held[idle])}")
        return notes

    def _about_calendars(self, book: Book) -> list[str]:
        """Where about half of the book trades on many dates, a small trade can change the dates."""
        recent = self.market.simple_returns[-_RECENT_DATES:, book.sources[book.modelled]]
        traded, sizes = np.isfinite(recent), np.abs(book.values[book.modelled])
        share = traded @ sizes / np.maximum(np.maximum.accumulate(traded) @ sizes, 1e-300)
        if np.mean(np.abs(share - 0.5) < 1 / 6) <= 0.1:
            return []
        return [
            "large parts of the book trade on different dates. A day here is a date on which over "
            f"half of it trades, {np.sum(share > 0.5 + 1e-9)} of the last {len(share)}; a trade "
            "that tips that balance changes the figures by a step"
        ]

    def _about_last_prices(self, book: Book) -> list[str]:
        as_of = self._forecast.as_of
        last = as_of.dropna().max()
        places = [
            f"{printable(asset)} ({row_name(date).partition(' ')[2]})"
            for asset, date in as_of.iloc[book.held].dropna().items()
            if date != last
        ]
        said = "the last price is older than the data's last row, and any move since is not counted"
        return [f"{said}: {name_some(places, 20)}"] if places else []

    def _about_one_date(self, book: Book, outcomes: Mapping[int, Outcomes]) -> list[str]:
        if self.settings.method != "historical":
            return []
        row = book.history.rows[book.past_shocks.argmin()]
        levels, changes = (self.settings.level, self.settings.es_level), []
        for h, x in outcomes.items():
            replays = np.any(x.rows == row, axis=1)
            if rest := without_date(x.losses, replays, *levels):
                asset = book.held[x.gains[replays].sum(axis=0).argmin()]
                falls = 1 - np.divide(rest, tail(x.losses, *levels))
                changes += [
                    f"the {h}-day {name} is {fall:.0%} lower"
                    for name, fall in zip(
                        ("value at risk", "expected shortfall"), falls, strict=True
                    )
                    if fall >= 0.01
                ]
        if not changes:
            return []
        return [
            f"one date decides these figures: without the move of "
            f"{printable(self.market.assets[asset])} {row_name(self.fit._data.index[row])}, "
            f"{'; '.join(changes)}. If it is a bad print, name it in exclude= (--exclude)"
        ]
