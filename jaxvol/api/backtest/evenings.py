"""What a backtest knew of the assets on the evening before any of its rows."""

import dataclasses

import numpy as np

from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.book.market import Market, residuals_and_volatility, simple, some_columns
from jaxvol.api.portfolio import variance_target
from jaxvol.core.plan import bucket, newest_lanes
from jaxvol.engine import run as engine
from jaxvol.engine.tasks import FinalForecast, FittedPaths
from jaxvol.errors import InputError


class Evenings:
    """It keeps one window's residuals of each asset, so ask for the evenings in order."""

    def __init__(self, run: Rolled) -> None:
        self._run, self._estimates, self._plan = run, run.estimates, run.lanes
        self._returns = returns = run.study.data.panel.returns
        self._simple_returns, plan = simple(returns), run.lanes
        self._units = np.arange(len(plan.first_position))
        observed = np.zeros((len(returns) + 1, len(self._units)), np.int32)
        observed[plan.row_of + 1, plan.unit_of] = 1
        self._known = np.cumsum(observed, axis=0, dtype=np.int32)
        """How many observations each unit has before each row."""
        self._span = int(plan.span.max())
        self._mean, self._variance = self._next_day()
        self._tables = np.full((2, *returns.shape), np.nan)
        self._lanes_in_tables = np.full(len(self._units), -1)

    def _next_day(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, assets): each asset's forecast of its own next return, from the rows before."""
        run = self._run
        if run.model.direct and 1 not in run.study.options.horizons:
            raise InputError("a portfolio's risk starts from the horizon 1; pass it to backtest")
        targets = (variance_target(run.model), *["mean"] * ("mean" in run.model.targets))
        if 1 in run.study.options.horizons:
            found = run.compute(targets)
        else:
            request = run.request(targets, horizons=(1,))
            found = run.apply(engine.rolling_forecasts(run.job, request))
        # On its holiday, an asset's forecast is the one for its next trading day.
        last = len(self._returns) - 1
        rows = np.where(np.diff(self._known, axis=0) > 0, np.arange(last + 1)[:, None], last)
        rows = np.minimum.accumulate(rows[::-1])[::-1]
        tables = {
            x: np.take_along_axis(engine.by_target_row(run.job, found[x], 0, 1), rows, axis=0)
            for x in targets
        }
        self._after_the_last_prices(tables)
        variance, *mean = tables.values()
        return (mean[0] if mean else np.zeros(variance.shape)).astype(float), variance.astype(float)

    def _after_the_last_prices(self, tables: dict[str, np.ndarray]) -> None:
        """The run has no forecast for a day that never came, but its evening did not know that."""
        run, known = self._run, self._known
        lanes = newest_lanes(self._plan, self._units, known[-1])
        ended = np.flatnonzero((known[-2] == known[-1]) & (lanes >= 0))
        needs_regressors = any(name in run.job.panel.series for name in run.model.known_ahead)
        if self._plan.joint or needs_regressors or not len(ended):
            return
        task = FinalForecast(run.request(tuple(tables), horizons=(1,)), bucket(self._span))
        later = known[:-1, ended] == known[-1, ended]
        for name, values in self._estimates.only(lanes[ended]).apply(task).items():
            tables[name][:, ended] = np.where(later, values[:, 0], tables[name][:, ended])

    def _units_of(self, columns: np.ndarray) -> np.ndarray:
        return self._units if self._plan.joint else columns

    def _lanes_before(self, row: int, columns: np.ndarray) -> np.ndarray:
        units = self._units_of(columns)
        return newest_lanes(self._plan, units, self._known[row, units])

    def window_start(self, row: int, columns: np.ndarray) -> int | None:
        """The first row that the latest windows of all these assets cover, if any has one."""
        lanes = self._lanes_before(row, columns)
        starts = self._plan.row_of[self._plan.start[lanes[lanes >= 0]]]
        return int(starts.max()) if len(starts) else None

    def before(self, row: int, history: slice) -> Market:
        """The market whose scenarios replay the rows of `history`, none of them from `row` on."""

        def filtered(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._filter(self._units_of(columns), self._lanes_before(history.stop, columns))
            residuals, volatility = self._tables[:, history]
            return some_columns(residuals, columns), some_columns(volatility, columns)

        def estimates(columns: np.ndarray) -> engine.Estimates:
            units, lanes = self._units_of(columns), self._lanes_before(row, columns)
            plan, found = self._plan, self._estimates.only(lanes)
            passed = plan.first_position[units] + self._known[row, units] - plan.end[lanes]
            passed = passed.astype(np.int32)
            found.job.lanes = dataclasses.replace(found.lanes, span=passed, remaining=passed)
            return found

        return Market(
            self._run.study.data.panel.assets,
            self._returns[history.start : row],
            self._simple_returns[history.start : row],
            self._mean[row],
            self._variance[row],
            filtered,
            estimates,
            self._plan.joint,
            span=self._span,
        )

    def _filter(self, units: np.ndarray, lanes: np.ndarray) -> None:
        """Put these lanes' windows into the tables, with the rows that follow until the refit."""
        new = (lanes != self._lanes_in_tables[units]) & (lanes >= 0)
        if not new.any():
            return
        plan, lanes = self._plan, lanes[new]
        self._lanes_in_tables[units[new]] = lanes
        task = FittedPaths(("variance", "mean"), bucket(self._span))
        window, later = self._estimates.only(lanes).apply(task)
        for i, lane in enumerate(lanes.tolist()):
            own, length, span = plan.window(lane), plan.length[lane], plan.span[lane]
            rows = np.concatenate([own.rows, own.following])
            paths = {k: np.concatenate([window[k][i, :length], later[k][i, :span]]) for k in window}
            column = slice(None) if own.asset is None else own.asset
            found = residuals_and_volatility(self._returns[rows, column], paths)
            for table, values in zip(self._tables, found, strict=True):
                table[: rows[0], column] = np.nan
                table[rows, column] = values
