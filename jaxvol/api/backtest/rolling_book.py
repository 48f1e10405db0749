"""The risk of a weighted sum of returns on every date of a backtest."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.backtest.evenings import Evenings
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.book.scenarios import Book
from jaxvol.api.portfolio import (
    RISK_METHODS,
    STAND_IN,
    Weights,
    check_covariances,
    for_portfolio,
    moments_of_sums,
    portfolio_weights,
)
from jaxvol.checks import one_of, tail_level
from jaxvol.core.plan import lanes_in_force, window_before
from jaxvol.data.names import printable
from jaxvol.engine import run as engine
from jaxvol.engine.resampling import check_can_simulate
from jaxvol.errors import InputError, name_some, warn
from jaxvol.evaluation import scenarios
from jaxvol.evaluation.covariance import PortfolioMoments
from jaxvol.limits import checked_horizon


class RollingBook:
    """A *period* is the `horizon` rows that follow an origin, and is known by its first row.

    Rows are those on which the model, or else a held asset, has an observation. An asset that
    does not trade in a period counts as 0. With `spaced`, periods do not overlap.
    """

    def __init__(
        self, run: Rolled, held: Weights, horizon: int, cumulative: bool, spaced: bool = False
    ) -> None:
        weights = portfolio_weights(held, run.study.data.assets)
        self._run, self._horizon = run, checked_horizon(horizon)
        self._days = horizon if cumulative else 1
        self._all_weights, lanes = weights, run.lanes
        if not weights.any():
            raise InputError("weights holds nothing: every weight is 0")
        if "returns" not in run.study.data.given:
            raise InputError("a portfolio's risk needs returns=, which was not given")
        self._columns = np.arange(len(weights)) if lanes.joint else np.flatnonzero(weights)
        self._units = np.zeros(1, int) if lanes.joint else self._columns
        self._weights = weights[self._columns]
        self._returns = run.study.data.panel.returns[:, self._columns]
        traded = ~np.isnan(self._returns)
        self._rows = lanes.row_of if lanes.joint else np.flatnonzero(traded.any(axis=1))

        own = np.isin(lanes.unit, self._units)
        start = run.first_target_rows[own].min(initial=len(traded))
        self._start = int(np.searchsorted(self._rows, start))
        places = np.arange(self._start, len(self._rows) - horizon + 1, horizon if spaced else 1)
        # The number of each asset's returns up to each row tells whether it trades in a period.
        seen = np.pad(np.cumsum(traded[self._rows], axis=0), [(1, 0), (0, 0)])
        active = (seen[places + horizon] > seen[places + horizon - self._days]) & (
            self._weights != 0
        )
        kept = active.any(axis=1)
        self._places, self._active = places[kept], active[kept]
        if not kept.any():
            raise InputError(
                f"the held assets leave {run.name} no {horizon}-day period after a full window"
            )
        self._firsts = self._rows[self._places]
        self.index = run.study.data.index[self._rows[self._places + horizon - 1]]

    def outcomes(self) -> pd.Series:
        """The portfolio's return in each period."""
        daily = np.nan_to_num(self._returns[self._rows]) @ self._weights
        days = self._places[:, None] + np.arange(self._horizon - self._days, self._horizon)
        return pd.Series(daily[days].sum(axis=1), self.index, name="portfolio")

    def risk(self, level: float, method: str) -> list[pd.Series]:
        """The value at risk and the expected shortfall, by each period's last date."""
        level, method = tail_level(level), one_of("method", method, RISK_METHODS)
        self._stood_in: Counter[Any] = Counter()
        pair = self._historical(level) if method == "historical" else self._scaled(level, method)
        if places := [
            f"{printable(asset)} ({count:,} of {len(self.index):,} dates)"
            for asset, count in self._stood_in.items()
        ]:
            warn(f"{self._run.name}: without a forecast, {name_some(places)} got {STAND_IN}")
        return [pd.Series(x, self.index, name="portfolio") for x in pair]

    def _books(self) -> Iterator[Book]:
        """Of each period. Its residuals are renewed only as often as the estimates are."""
        evenings, study = Evenings(self._run), self._run.study
        every, weights = study.schedule.refit_every, np.zeros(len(self._all_weights))
        for place, active in zip(self._places, self._active, strict=True):
            renewed = place - (place - self._start) % every
            rows = self._rows[window_before(study.schedule, renewed)]
            weights[self._columns] = self._weights * active
            market = evenings.before(self._rows[place], slice(rows[0], rows[-1] + 1))
            book = Book(market, weights, study.seed, linear=True, wary=False)
            yield book
            self._stood_in.update(list(book.stand_ins))

    def _historical(self, level: float) -> np.ndarray:
        found, paths = np.full((2, len(self.index)), np.nan), self._run.study.paths
        if self._horizon > 1:
            check_can_simulate(self._run.estimates)
        for period, book in enumerate(self._books()):
            if len(book.history.rows) > 1:
                outcomes = book.historical((self._horizon,), paths, self._days > 1)
                found[:, period] = scenarios.tail(outcomes[self._horizon].losses, level, level)
        return found

    def _scaled(self, level: float, method: str) -> list[np.ndarray]:
        """A quantile of one distribution, scaled by the forecast covariance."""
        run = self._run
        check_covariances(run.model, run.name)
        mean, variance = self._moments()
        spread, degrees = np.sqrt(variance), np.full(len(self.index), np.nan)
        for period, book in enumerate(self._books()):
            spread[period] += book.added_spread * np.sqrt(self._days)
            if method == "t" and len(book.history.rows) > 1:
                degrees[period] = book.degrees_of_freedom()
        shocks: Any
        if method == "parametric":
            lanes = lanes_in_force(self._run.lanes, self._units, self._firsts)[0][:, 0]
            tails = run.model.tail(run.solution.params, level)
            shocks = [for_portfolio(x, self._weights) for x in tails]
            shocks = [np.broadcast_to(x, len(run.lanes))[lanes] for x in shocks]
        else:
            shocks = scenarios.shock_tail(level, degrees if method == "t" else None)
        return [-(mean + spread * shock) for shock in shocks]

    def _moments(self) -> list[np.ndarray]:
        run, horizon = self._run, self._horizon
        scorer = PortfolioMoments(tuple(self._all_weights.tolist()))
        targets = tuple(x for x in scorer.targets if x in run.model.targets)
        if self._days > 1:
            targets = moments_of_sums(run.estimates, horizon)
            scorer = dataclasses.replace(scorer, targets=targets)
        elif run.model.direct:
            run.check_horizon(horizon)
        request = run.request(targets, horizons=(horizon,))
        found = run.apply(engine.rolling_forecasts(run.job, request, scorer))
        last = self._rows[self._places + horizon - 1]
        return [
            engine.by_target_row(run.job, found[x], 0, horizon)[last] for x in ("mean", "variance")
        ]
