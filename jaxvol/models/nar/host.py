"""The two-stage models on the host: each market's step 1, and what each day knew of the others."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.estimator import plan_for
from jaxvol.core.host import ModelHost, Stage, Table
from jaxvol.core.panel import Panel, Window
from jaxvol.core.plan import Plan, newest_lanes
from jaxvol.core.windows import BY_AGE
from jaxvol.solvers.status import Status

LONGEST_SILENCE = 10
"""A market that has not closed in this many of the target's sessions has no lags, holidays being
shorter. Otherwise the last return of a delisted market would count as news for ever."""
_PADDING = 256


def stack_columns(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Series of different lengths side by side, each from row 0, with NaN below."""
    table = np.full((rows, len(columns)), np.nan)
    for i, column in enumerate(columns):
        table[: len(column), i] = column
    return table


class Timetable(NamedTuple):
    """When each market's own days began and ended, on any one ordered scale."""

    opens: list[np.ndarray]
    """With one entry more than `closes`: the opening that comes after the data."""
    closes: list[np.ndarray]
    pending: np.ndarray
    """[j, h]: the sessions of h, not yet in the data, that will end before j's next opening."""


def _padded(rows: int) -> int:
    return -(-rows // _PADDING) * _PADDING


class MarketHost(ModelHost):
    """Step 1 is fitted on the windows of each market's own days, and on one that ends the data."""

    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(model, panel, plan)
        schedule = plan.schedule
        traded, markets = ~np.isnan(panel.returns[: schedule.rows]), range(len(panel.assets))
        # The engine fits a window only if a day follows it, but another market may need it.
        extra = [] if schedule.window is None else [0.0]

        def on_own_days(table: np.ndarray) -> np.ndarray:
            columns = [np.append(table[: len(traded)][traded[:, j], j], extra) for j in markets]
            return stack_columns(columns, max(1, *map(len, columns)))

        returns = on_own_days(panel.returns)
        series = {k: on_own_days(x) for k, x in panel.series.items() if k == "sample_weight"}
        by_age = {k: x for k, x in panel.constants.items() if k == BY_AGE}
        own_days = Panel(returns, tuple(markets), np.arange(len(returns)), series, {}, by_age)
        schedule = dataclasses.replace(schedule, rows=None)
        self.stages = [Stage(model.first_step, own_days, schedule)]
        self.first_plan = plan_for(model.first_step, own_days, schedule)
        self._first_fit = np.searchsorted(self.first_plan.unit, markets)

    def take(self, results: Sequence[list[np.ndarray]]) -> None:
        no_fit = [np.nan] * (self.model.first_step.width - 1) + [int(Status.TOO_SHORT)]
        self.fits = np.concatenate([*filter(len, results[0]), [no_fit]])
        """One row a window, market after market, and a last row for no fit."""

    def window_inputs(self, window: Window) -> Table:
        own = self.fits[self._first_fit[window.asset] + window.number]
        return super().window_inputs(window) | {"own_fit": own}


class SpilloverHost(MarketHost):
    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        self.times = times = model.timetable(panel, plan.schedule)
        super().__init__(model, panel, plan)
        observed, markets = ~np.isnan(panel.returns), len(panel.assets)
        closed = np.zeros((*observed.shape, markets), np.int32)
        self.next_closed, longest = np.zeros((markets, markets), np.int32), 1
        for j, opens in enumerate(times.opens):
            counts = np.stack([np.searchsorted(closes, opens) for closes in times.closes], axis=1)
            silent = counts[LONGEST_SILENCE:] == counts[:-LONGEST_SILENCE]
            counts[LONGEST_SILENCE:][silent] = 0
            closed[observed[:, j], j] = counts[:-1]
            self.next_closed[j] = np.where(counts[-1] > 0, counts[-1] + times.pending[j], 0)
            longest = max(longest, self._longest_filter(j, counts))
        columns = [column[~np.isnan(column)] for column in panel.returns.T]
        self.panel = panel.with_series(closed=closed).replace(
            constants={
                **panel.constants,
                "market_returns": stack_columns(columns, _padded(len(observed))),
                "market_days": np.arange(_padded(longest), dtype=np.int32),
            }
        )

    def _newest(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each market's last fit within its first `known` days, or -1; and that fit's first day."""
        plan, markets = self.first_plan, np.arange(known.shape[-1])
        if plan.schedule.window is None:
            return markets, np.zeros_like(markets)
        fits = newest_lanes(plan, markets, known)
        return fits, np.where(fits < 0, 0, plan.start[fits] - plan.first_position)

    def _longest_filter(self, market: int, closed: np.ndarray) -> int:
        """The most days of any market that a window of this one reads, up to its last target."""
        if self.plan.schedule.window is None:
            return int(closed.max())
        if not len(stops := self.plan.of_unit(market)[3]):
            return 0
        fits, first_days = self._newest(closed[stops])
        reach = np.maximum.reduceat(closed[:-1], stops) - first_days
        return int(np.max(reach, where=fits >= 0, initial=0))

    def window_inputs(self, window: Window) -> Table:
        """Each market's newest fit that was complete when this window's first target opened."""
        markets, j = np.arange(len(self.panel.assets)), window.asset
        closed = self.panel.series["closed"]
        fits, first_days = self._newest(
            closed[window.following[0], j] if len(window.following) else markets
        )
        found = {
            "market_fits": self.fits[fits],
            "first_days": first_days.astype(np.int32),
            "is_own": markets == j,
            "next_closed": self.next_closed[j],
        }
        if self.plan.schedule.window is None:
            found["under_way"] = self.times.pending[j, j].astype(np.int32)
        return super().window_inputs(window) | found
