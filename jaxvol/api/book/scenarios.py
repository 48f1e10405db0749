"""A book's scenarios on one evening."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.api.book.history import History, history_of
from jaxvol.api.book.holdings import Holdings
from jaxvol.api.book.market import Market
from jaxvol.data.names import printable
from jaxvol.errors import name_some
from jaxvol.evaluation import book_filter, scenarios
from jaxvol.evaluation import paths as drawing
from jaxvol.evaluation.scenarios import FEWEST_RESIDUALS, LARGEST_FEEDBACK

# In standard deviations of the days' sum, at today's volatility.
_FURTHEST_PATH = 10


class Outcomes(NamedTuple):
    """The scenarios of one horizon."""

    gains: np.ndarray
    """(scenarios, held assets)."""
    rows: np.ndarray | None = None
    """(scenarios, days): the market's rows whose shocks each has drawn."""

    @property
    def losses(self) -> np.ndarray:
        return -self.gains.sum(axis=1)


class Book(Holdings):
    """A position gains its value times exp(r) - 1, or in a `linear` book its value times r."""

    def __init__(
        self,
        market: Market,
        values: np.ndarray,
        seed: int,
        *,
        filter: str = "assets",
        proxies: Mapping[int, int] = {},
        linear: bool = False,
        wary: bool = True,
    ) -> None:
        super().__init__(market, values, proxies, wary)
        self._seed, self._filter, self._proxies, self._linear = seed, filter, proxies, linear

    def _simple(self, returns: np.ndarray) -> np.ndarray:
        return returns if self._linear else np.expm1(returns)

    # The past.

    @functools.cached_property
    def history(self) -> History:
        """Of the modelled assets. If there are none, the market's gives a stand-in its shocks."""
        filtered = self.market.filtered(self.sources[self.modelled])
        fewest = max(min(FEWEST_RESIDUALS, len(filtered[0])) // 2, 1)
        few = np.isnan(filtered[0][-fewest:]).any(axis=0)
        few[few] = np.isfinite(filtered[0][:, few]).sum(axis=0) < fewest
        if few.any():
            self.give_up(few, "too few residuals")
            filtered = self.market.filtered(self.sources[self.modelled])
        columns, sizes = self.sources[self.modelled], np.abs(self.values[self.modelled])
        if len(columns):
            return history_of(self.market, columns, filtered, sizes, self._proxies, self._seed)
        rows = np.flatnonzero(np.isfinite(self._market_shocks))
        empty = np.zeros((len(rows), 0))
        return History(rows, empty, empty, empty, np.zeros(0, int))

    @functools.cached_property
    def _market_shocks(self) -> np.ndarray:
        """The mean residual on each of the market's rows."""
        residuals = self.market.filtered(np.flatnonzero(self.sound))[0]
        counts = np.isfinite(residuals).sum(axis=1)
        return np.nansum(residuals, axis=1) / np.where(counts > 0, counts, np.nan)

    def about_filling(self) -> list[str]:
        rows, counts, columns = self.history.rows, self.history.filled, self.held[self.modelled]
        places = [
            f"{printable(self.market.assets[columns[k]])} ({counts[k]:,} of {len(rows):,})"
            for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        ]
        said = "dates on which an asset has no return were filled from its relatives or its proxy"
        return [f"{said}: {name_some(places)}"] if places else []

    @functools.cached_property
    def _profits(self) -> np.ndarray:
        """What today's modelled positions would have made on each date."""
        return self.history.returns @ self.values[self.modelled]

    @functools.cached_property
    def _own(self) -> book_filter.BookFilter:
        return book_filter.BookFilter(self._profits, np.abs(self.values).sum())

    @functools.cached_property
    def book_weight(self) -> float:
        """The share of each scenario that comes from filtering the book, and not each asset."""
        history = self.history
        if self._filter != "auto" or not self.modelled.any():
            return float(self._filter == "book")
        latest = slice(-book_filter.RECORD_DATES, None)
        exposures = history.volatility[latest] * self.values[self.modelled]
        by_assets = book_filter.volatility_by_assets(exposures, history.residuals[latest])
        return book_filter.book_weight(self._profits[latest], by_assets, self._own.past[latest])

    @functools.cached_property
    def _next_day(self) -> np.ndarray:
        """(dates, modelled assets): each one's gain for a value of 1."""
        history, weight, columns = self.history, self.book_weight, self.sources[self.modelled]
        found = np.zeros(())
        if weight < 1:
            found = history.residuals * np.sqrt(self.market.variance[columns])
            found += self.market.mean[columns]
            found = found if self._linear else np.expm1(found, out=found)
            found *= 1 - weight
        if weight > 0:
            # Scaling simple returns keeps a hedge exact. No price falls below zero.
            scaled = self.history.returns * (weight * self._own.next / self._own.past)[:, None]
            found = np.add(np.maximum(scaled, -weight, out=scaled), found, out=scaled)
        return found

    @functools.cached_property
    def past_shocks(self) -> np.ndarray:
        """Of the whole book at today's volatilities, on each date of the history."""
        gains = self._next_day @ self.values[self.modelled]
        return self._adverse(gains, np.arange(len(gains))[:, None])

    def degrees_of_freedom(self) -> float:
        """Of the t law that fits the book's past shocks."""
        return scenarios.degrees_of_freedom(self.past_shocks)

    def worst_rows(self, rows: np.ndarray) -> np.ndarray:
        """Of each scenario's `rows`, the one whose shocks are worst for the book."""
        shocks = self.past_shocks[np.searchsorted(self.history.rows, rows)]
        return rows[np.arange(len(rows)), shocks.argmin(axis=1)]

    # Valuation.

    def _adverse(self, gains: np.ndarray, draws: np.ndarray) -> np.ndarray:
        if np.ptp(gains) == 0:
            gains = np.nan_to_num(self._market_shocks)[self.history.rows[draws]].sum(axis=1)
        return scenarios.adverse(gains, gains)

    def _valued(self, returns: np.ndarray, draws: np.ndarray) -> Outcomes:
        """From the gains of the modelled assets for a value of 1, on these draws of dates."""
        gains = returns * self.values[self.modelled]
        if not self.modelled.all():
            gains = self._with_stand_ins(gains, self._adverse(gains.sum(1), draws), draws.shape[1])
        return Outcomes(gains, self.history.rows[draws])

    def _with_stand_ins(self, modelled: np.ndarray, shocks: np.ndarray, days: int) -> np.ndarray:
        standing, absent = self.standing_in, np.flatnonzero(~self.modelled)
        gains = np.insert(modelled, absent - np.arange(len(absent)), 0, axis=1)
        sizes = (np.sign(self.values) * self.volatility)[standing] * np.sqrt(days)
        gains[:, standing] = self.values[standing] * self._simple(np.outer(shocks, sizes))
        return gains

    # Filtered historical simulation.

    def historical(
        self, horizons: Sequence[int], paths: int, cumulative: bool = True
    ) -> dict[int, Outcomes]:
        """One day takes every date once, and more days take `paths` draws of them."""
        dates, later, found = len(self.history.rows), tuple(h for h in horizons if h > 1), {}
        try:
            if later and self._linear:  # Its horizons may be many, so they share their paths.
                draws = drawing.drawn_dates(dates, paths, later[-1], self._seed)
                returns = self._along(draws, later, cumulative)
                for k, h in enumerate(later):
                    found[h] = self._valued(returns[:, k], draws[:, 0 if cumulative else h - 1 : h])
            else:
                found = {h: self._with_a_dense_tail(h, paths) for h in later}
        except _Overflow as overflow:
            self.give_up(overflow.args[0], "simulated returns that overflow")
            for name, member in vars(Book).items():
                if isinstance(member, functools.cached_property):
                    vars(self).pop(name, None)
            return self.historical(horizons, paths, cumulative)
        if 1 in horizons:
            found[1] = self._valued(self._next_day, np.arange(dates)[:, None])
        return {h: found[h] for h in horizons}

    def _with_a_dense_tail(self, days: int, paths: int) -> Outcomes:
        """Of many more paths than are asked for, all that may reach the tail are valued."""
        shocks = self.past_shocks
        count = len(shocks) * -(-drawing.CANDIDATES * paths // len(shocks))
        draws = drawing.drawn_dates(len(shocks), count, days, self._seed)
        # A bad price must not shrink the other dates' shocks.
        shocks = shocks - np.median(shocks)
        drawn = (shocks / (1.8 * np.median(np.abs(shocks)) or 1))[draws.T]
        rough = sum(z * x for z, x in zip(drawn, self._own.along(drawn), strict=True))
        chosen, stands_for = drawing.worth_valuing(-np.asarray(rough), paths)
        returns = self._along(draws[chosen], (days,), True)[:, 0]
        kept = drawing.equally_likely(-returns @ self.values[self.modelled], stands_for)
        return self._valued(returns[kept], draws[chosen[kept]])

    def _along(self, draws: np.ndarray, horizons: tuple[int, ...], cumulative: bool) -> np.ndarray:
        """(paths, horizons, modelled assets): each one's gain for a value of 1."""
        weight = self.book_weight
        returns = np.zeros((len(draws), len(horizons), self.modelled.sum()))
        if weight < 1 and self.modelled.any():
            with np.errstate(over="ignore", invalid="ignore"):
                returns = (1 - weight) * self._simple(self._by_assets(draws, horizons, cumulative))
            if (overflows := ~np.isfinite(returns).all(axis=(0, 1))).any():
                raise _Overflow(overflows)
        if weight > 0:
            returns += weight * self._by_book(draws)[:, None]
        return returns

    def _by_assets(
        self, draws: np.ndarray, horizons: tuple[int, ...], cumulative: bool
    ) -> np.ndarray:
        """(paths, horizons, modelled) returns, as the model moves each asset's volatility on."""
        market, columns, residuals = (
            self.market,
            self.sources[self.modelled],
            self.history.residuals,
        )
        pool = np.clip(residuals, -LARGEST_FEEDBACK, LARGEST_FEEDBACK)
        excess = (residuals - pool) * np.sqrt(market.variance[columns])
        if market.joint:
            own, pool = pool, self._shocks_of_all()
            pool[:, columns] = own
        found = market.simulated(columns, pool - pool.mean(axis=0), draws, horizons, cumulative)
        found = found.astype(float)
        is_large = excess.any(axis=1)
        for day, dates in enumerate(draws.T, 1):
            paths = np.flatnonzero(is_large[dates])
            for k, h in enumerate(horizons):
                if day == h or (cumulative and day < h):
                    found[paths, k] += excess[dates[paths]]
        for k, h in enumerate(horizons):
            self._rein_in(found[:, k], h)
        return found

    def _rein_in(self, moves: np.ndarray, days: int) -> None:
        """In place. A run of large shocks can multiply a path's volatility far beyond any seen."""
        limits = _FURTHEST_PATH * np.sqrt(days * self.market.variance[self.sources[self.modelled]])
        for j in np.flatnonzero(np.abs(moves).max(axis=0) > limits):
            past = np.log1p(np.maximum(self.history.returns[:, j], -1 + 1e-12))
            seen = np.abs(np.convolve(past, np.ones(days))).max()
            np.clip(moves[:, j], -max(limits[j], seen), max(limits[j], seen), out=moves[:, j])

    def _shocks_of_all(self) -> np.ndarray:
        """Assets that are not held only move the others' volatility, so a rough fill will do."""
        rows = self.history.rows
        pool = self.market.filtered(np.arange(len(self.sound)))[0][rows]
        pool = np.clip(pool, -LARGEST_FEEDBACK, LARGEST_FEEDBACK)
        common = np.nanmean(np.column_stack([pool, np.zeros(len(pool))]), axis=1)
        pool = np.where(np.isnan(pool), common[:, None] / (common.std() or 1), pool)
        return np.where(self.sound, pool, np.nan)

    def _by_book(self, draws: np.ndarray) -> np.ndarray:
        """(paths, modelled) simple returns over all the days, as the book's volatility moves on."""
        pool = self.history.returns / self._own.past[:, None]
        pool -= book_filter.bounded_share(self._profits / self._own.past) @ pool / len(pool)
        shocks, grown = pool @ self.values[self.modelled], np.ones((len(draws), pool.shape[1]))
        for dates, volatility in zip(draws.T, self._own.along(shocks[draws.T]), strict=True):
            step = pool[dates]
            step *= volatility[:, None]
            step += 1
            grown *= np.maximum(step, 0, out=step)
        return grown - 1

    # From a covariance matrix.

    def elliptical(
        self, mean: np.ndarray, covariance: np.ndarray, days: int, paths: int, nu: float | None
    ) -> Outcomes:
        """Normal scenarios with these moments of all assets, or with `nu` Student's t."""
        columns, values = self.sources[self.modelled], self.values[self.modelled]
        gains = np.zeros((paths, 0))
        if len(columns):
            own = covariance[np.ix_(columns, columns)]
            returns = mean[columns] + scenarios.elliptical(own, values, paths, nu, self._seed)
            gains = values * self._simple(returns)
        if self.modelled.all():
            return Outcomes(gains)
        market = scenarios.elliptical(np.eye(1), np.ones(1), paths, nu, self._seed)[:, 0]
        return Outcomes(self._with_stand_ins(gains, scenarios.adverse(gains.sum(1), market), days))

    @property
    def added_spread(self) -> float:
        """What the stand-ins add to the standard deviation of one day's gain."""
        return float(np.abs(self.values * self.volatility)[self.standing_in].sum())

    def moments(
        self, mean: np.ndarray, covariance: np.ndarray, days: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The book's mean and standard deviation at each horizon, whose sums cover `days`."""
        columns, values = self.sources[self.modelled], self.values[self.modelled]
        spread = np.sqrt(covariance[:, columns[:, None], columns] @ values @ values)
        return mean[:, columns] @ values, spread + self.added_spread * np.sqrt(days)


class _Overflow(Exception):
    """Its argument marks the modelled assets whose paths are not finite."""
