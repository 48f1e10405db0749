"""A portfolio's risk on every date of a backtest, each from what was known at its origin."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.fitted_paths import standardised
from jaxvol.api.portfolio import (
    RISK_METHODS,
    STAND_IN,
    Weights,
    check_covariances,
    for_portfolio,
    moments_of_sums,
    portfolio_weights,
    variance_target,
)
from jaxvol.checks import one_of, tail_level
from jaxvol.core.plan import bucket, lanes_in_force, window_before
from jaxvol.data.names import printable
from jaxvol.engine import run as engine
from jaxvol.engine.resampling import check_can_simulate, simulate
from jaxvol.engine.tasks import FittedPaths
from jaxvol.errors import InputError, name_some, warn
from jaxvol.evaluation import scenarios
from jaxvol.evaluation.covariance import PortfolioMoments
from jaxvol.limits import checked_horizon

_NUMBERS_AT_ONCE = 1 << 22


class Pool(NamedTuple):
    """The shocks of one window, and the periods that draw on it."""

    periods: np.ndarray
    shocks: np.ndarray
    """(dates, columns), with NaN for an asset that has too few."""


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
                f"the held assets leave {run.name} no period of {horizon} days after a full window"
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
        self._stood_in = np.zeros(len(self._columns), int)
        self._mean, self._variance = self._next_day()
        pair = self._historical(level) if method == "historical" else self._scaled(level, method)
        assets = self._run.study.data.assets[self._columns]
        if places := [
            f"{printable(assets[j])} ({self._stood_in[j]:,} of {len(self.index):,} dates)"
            for j in np.flatnonzero(self._stood_in)
        ]:
            warn(f"{self._run.name}: without a forecast, {name_some(places)} got {STAND_IN}")
        return [pd.Series(x, self.index, name="portfolio") for x in pair]

    # What is known at each origin.

    def _next_day(self) -> tuple[np.ndarray, np.ndarray]:
        """Each asset's forecast of its own next return, as (periods, columns)."""
        run = self._run
        if run.model.direct and 1 not in run.study.options.horizons:
            raise InputError("a portfolio's risk starts from the horizon 1; pass it to backtest")
        targets = (variance_target(run.model), *["mean"] * ("mean" in run.model.targets))
        if 1 in run.study.options.horizons:
            found = run.compute(targets)
        else:
            found = run.apply(
                engine.rolling_forecasts(run.job, run.request(targets, horizons=(1,)))
            )
        variance, *mean = (
            engine.by_target_row(run.job, found[target], 0, 1)[:, self._columns]
            for target in targets
        )
        rows = np.broadcast_to(self._firsts[:, None], self._active.shape)
        if not run.lanes.joint:  # On its holiday, an asset's forecast is for its next trading day.
            last = len(self._returns) - 1
            own = np.where(np.isnan(self._returns), last, np.arange(last + 1)[:, None])
            rows = np.minimum.accumulate(own[::-1])[::-1][self._firsts]
        variance = np.take_along_axis(variance, rows, axis=0)
        variance = np.where(np.isfinite(variance) & (variance > 0), variance, np.nan)
        return np.take_along_axis(mean[0], rows, axis=0) if mean else 0 * variance, variance

    def _pools(self) -> Iterator[Pool]:
        """They are renewed as often as the estimates, from the estimates then in force."""
        schedule = self._run.study.schedule
        group = (self._places - self._start) // schedule.refit_every
        numbers, heads = np.unique(group, return_index=True)
        places = self._start + numbers * schedule.refit_every
        members = np.split(np.arange(len(group)), heads[1:])
        lanes = lanes_in_force(self._run.lanes, self._units, self._rows[places])[0]
        size = max(_NUMBERS_AT_ONCE // (self._run.job.rows * len(self._columns)), 1)
        for chunk in np.split(np.arange(len(places)), range(size, len(places), size)):
            residuals = self._residuals(np.unique(lanes[chunk][lanes[chunk] >= 0]))
            for k in chunk:
                rows = self._rows[window_before(schedule, places[k])]
                table = np.full((rows[-1] + 1 - rows[0], len(self._columns)), np.nan)
                for j, lane in enumerate(lanes[k]):
                    if lane >= 0:
                        own, z = residuals[lane]
                        inside = slice(*np.searchsorted(own, [rows[0], rows[-1] + 1]))
                        columns = slice(None) if z.ndim == 2 else j
                        table[own[inside] - rows[0], columns] = z[inside]
                if np.isfinite(table).sum(axis=0).max() > 1:
                    yield Pool(members[k], self._completed(table))

    def _residuals(self, lanes: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By lane, the panel rows and the residuals of its window and of the rows that follow."""
        if not len(lanes):
            return {}
        plan, returns = self._run.lanes, self._run.study.data.panel.returns
        task = FittedPaths(("variance", "mean"), bucket(int(plan.span.max())))
        window, later = self._run.estimates.only(lanes).apply(task)
        found = {}
        for i, lane in enumerate(lanes.tolist()):
            own, length, span = plan.window(lane), plan.length[lane], plan.span[lane]
            rows = np.concatenate([own.rows, own.following])
            paths = {k: np.concatenate([window[k][i, :length], later[k][i, :span]]) for k in window}
            y = returns[rows] if plan.joint else returns[rows, own.asset]
            found[lane] = rows, standardised(y, paths)
        return found

    def _completed(self, table: np.ndarray) -> np.ndarray:
        counts = np.isfinite(table).sum(axis=0)
        sound = counts >= max(min(scenarios.FEWEST_RESIDUALS, counts.max() // 2), 1)
        table = table[np.isfinite(table[:, sound]).any(axis=1)]
        table[:, ~sound] = np.nan
        table[:, sound] = scenarios.filled(table[:, sound], self._run.study.seed)
        return table

    def _added(self, period: int, modelled: np.ndarray) -> float:
        """The standard deviation that stand-ins add to the portfolio's."""
        standing = self._active[period] & ~modelled
        if not standing.any():
            return 0.0
        self._stood_in += standing
        variance = self._variance[period]
        past = self._returns[: self._firsts[period]][-scenarios.STAND_IN_DAYS :, standing]
        volatility = scenarios.stand_in_volatility(past, variance[standing], variance)
        return float(np.abs(self._weights[standing]) @ volatility * np.sqrt(self._days))

    # The methods.

    def _historical(self, level: float) -> np.ndarray:
        found = np.full((2, len(self.index)), np.nan)
        each = self._one_day() if self._horizon == 1 else self._several_days()
        for period, returns, market in each:
            modelled = np.isfinite(self._variance[period] + returns.sum(axis=0))
            chosen = self._active[period] & modelled
            gains = returns[:, chosen] @ self._weights[chosen]
            if added := self._added(period, modelled):
                gains = gains + added * scenarios.adverse(gains, market)
            found[0, period] = scenarios.value_at_risk(-gains, level)
            found[1, period] = -scenarios.tail_shares(-gains, level) @ gains
        return found

    def _one_day(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """A period, its (scenarios, columns) returns, and the market's shocks in them."""
        for periods, shocks in self._pools():
            market = np.nanmean(shocks, axis=1)
            for period in periods:
                yield period, self._mean[period] + np.sqrt(self._variance[period]) * shocks, market

    def _several_days(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        run, waiting = self._run, []
        check_can_simulate(run.estimates)
        most = _NUMBERS_AT_ONCE // (max(run.study.paths, run.job.rows) * len(self._columns))
        for periods, shocks in self._pools():
            for period in periods:
                waiting.append((period, shocks))
                if len(waiting) >= most:
                    yield from self._simulated(waiting)
                    waiting = []
        if waiting:
            yield from self._simulated(waiting)

    def _simulated(
        self, waiting: list[tuple[int, np.ndarray]]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each origin of each unit is a lane of one launch."""
        run, study, horizon = self._run, self._run.study, self._horizon
        periods = np.array([period for period, _ in waiting])
        pools = np.full((len(periods), max(len(x) for _, x in waiting), len(self._columns)), np.nan)
        for pool, (_, shocks) in zip(pools, waiting, strict=True):
            pool[: len(shocks)] = shocks
        draws = np.stack(
            [
                scenarios.drawn_dates(len(shocks), study.paths, horizon, (study.seed, row))
                for (_, shocks), row in zip(waiting, self._firsts[periods].tolist(), strict=True)
            ]
        )
        lanes, passed = lanes_in_force(self._run.lanes, self._units, self._firsts[periods])
        origin, unit = np.nonzero(lanes >= 0)
        found = simulate(
            run.estimates.only(lanes[origin, unit]),
            pools if run.lanes.joint else pools[origin, :, unit],
            draws[origin],
            (horizon,),
            self._days > 1,
            passed[origin, unit],
            span=int(run.lanes.span.max()),
        )[:, :, 0]
        returns = found if run.lanes.joint else np.full((*draws.shape[:2], lanes.shape[1]), np.nan)
        if not run.lanes.joint:
            returns[origin, :, unit] = found
        for k, (period, shocks) in enumerate(waiting):
            market = np.nanmean(shocks, axis=1)[draws[k, :, -self._days :]].sum(axis=1)
            yield period, returns[k], market

    def _scaled(self, level: float, method: str) -> list[np.ndarray]:
        """A quantile of one distribution, scaled by the forecast covariance."""
        run = self._run
        check_covariances(run.model, run.name)
        mean, variance = self._moments()
        modelled = np.isfinite(self._variance)
        spread = np.sqrt(variance) + [self._added(k, x) for k, x in enumerate(modelled)]
        shocks: Any
        if method == "parametric":
            lanes = lanes_in_force(self._run.lanes, self._units, self._firsts)[0][:, 0]
            tails = run.model.tail(run.solution.params, level)
            shocks = [for_portfolio(x, self._weights) for x in tails]
            shocks = [np.broadcast_to(x, len(run.lanes))[lanes] for x in shocks]
        else:
            shocks = scenarios.shock_tail(level, self._degrees() if method == "t" else None)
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

    def _degrees(self) -> np.ndarray:
        """Of the t law that fits the portfolio's shocks in each period's pool."""
        degrees = np.full(len(self.index), np.nan)
        for periods, shocks in self._pools():
            exposure = np.nan_to_num(self._weights * np.sqrt(self._variance[periods[0]]))
            sample = scenarios.adverse(np.nan_to_num(shocks) @ exposure, np.nanmean(shocks, axis=1))
            degrees[periods] = scenarios.degrees_of_freedom(sample)
        return degrees
