"""Every market's step 1, on the host: estimated when first needed, and remembered by its data."""

import collections
import hashlib
import threading
from typing import Any

import numpy as np
from jax import Array

from jaxvol.models.nar.orders import OrderSearch
from jaxvol.models.panel import Panel, Schedule
from jaxvol.models.params import Params
from jaxvol.models.protocol import FirstStage
from jaxvol.solvers.status import Status

_LAGGED = ("ar", "ma", "alpha", "beta")
_FIELDS = ("mu", "ar", "ma", "omega", "alpha", "beta", "nu", "skew", "p", "q", "g")
_FIELDS_AND_START = (*_FIELDS, "first_variance")
_NO_FIT = np.array([np.nan] * len(_FIELDS_AND_START) + [int(Status.TOO_SHORT)])
_MOST_REMEMBERED_BYTES = 1 << 27

_remembered: collections.OrderedDict[Any, np.ndarray] = collections.OrderedDict()
_lock = threading.RLock()


def clear_cache() -> None:
    """Forget the ARMA-GARCH fits that are kept for reuse."""
    with _lock:
        _remembered.clear()


def unpack(fit: Array) -> tuple[Params, Array]:
    """The parameters and the status in the last axis of `MarketFits.table`."""
    fields = {
        name: fit[..., i : i + 1] if name in _LAGGED else fit[..., i]
        for i, name in enumerate(_FIELDS_AND_START)
    }
    return Params(**fields), fit[..., -1].astype(np.int32)


def stack_columns(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Series of different lengths side by side, each from row 0, with NaN below."""
    table = np.full((rows, len(columns)), np.nan)
    for i, column in enumerate(columns):
        table[: len(column), i] = column
    return table


class MarketFits:
    """The fits of each market on the windows of its own days, including one that ends the data."""

    def __init__(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> None:
        self.schedule = Schedule() if schedule.window is None else schedule
        self._series = [column[~np.isnan(column)] for column in panel.returns[: schedule.rows].T]
        self._first_stage = first_stage
        self._table: np.ndarray | None = None
        counts = self.newest(np.array([len(series) for series in self._series])) + 1
        self._counts, self._offsets = counts, np.cumsum(counts) - counts

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's workers get the finished fits."""
        return {**vars(self), "_table": self.table(), "_first_stage": None}

    def newest(self, known: np.ndarray) -> np.ndarray:
        """The number of the last window within a market's first `known` days; -1 if none."""
        if self.schedule.window is None:
            return np.zeros_like(known)
        return np.maximum((known - self.schedule.window) // self.schedule.refit_every, -1)

    def first_day(self, number: np.ndarray) -> np.ndarray:
        """Where a window starts among its market's own days."""
        return np.maximum(number, 0) * self.schedule.refit_every * (not self.schedule.expanding)

    def of(self, market: Any, number: Any) -> np.ndarray:
        return self.table()[np.where(number < 0, -1, self._offsets[market] + number)]

    def table(self, first_stage: FirstStage | None = None) -> np.ndarray:
        """One row a window, market after market, and a last row for no fit."""
        if self._table is None:
            with _lock:
                if self._table is None:
                    self._table = self._gather(first_stage or self._first_stage)
        return self._table

    def _gather(self, first_stage: FirstStage) -> np.ndarray:
        keys = [
            (hashlib.sha256(series.tobytes()).digest(), self.schedule) for series in self._series
        ]
        wanted = [key for key, count in zip(keys, self._counts, strict=True) if count]
        series = dict(zip(keys, self._series, strict=True))
        if new := {key: series[key] for key in wanted if key not in _remembered}:
            fits = self._estimate(list(new.values()), first_stage)
            _remembered.update(zip(new, fits, strict=True))
        table = np.concatenate([*(_remembered[key] for key in wanted), _NO_FIT[None]])
        for key in wanted:
            _remembered.move_to_end(key)
        while sum(kept.nbytes for kept in _remembered.values()) > _MOST_REMEMBERED_BYTES:
            _remembered.popitem(last=False)
        return table

    def _estimate(self, columns: list[np.ndarray], first_stage: FirstStage) -> list[np.ndarray]:
        if self.schedule.window is not None:
            # The engine fits a window only if a day follows it, but another market may need it.
            columns = [np.append(column, 0.0) for column in columns]
        returns = stack_columns(columns, max(1, *map(len, columns)))
        panel = Panel(returns, tuple(range(len(columns))), np.arange(len(returns)))
        estimates = first_stage(OrderSearch(), panel, self.schedule)
        params, status = estimates.solution[:2]
        fits = np.column_stack([*(params[name] for name in _FIELDS_AND_START), status])
        return [fits[estimates.lanes.unit == i] for i in range(len(columns))]
