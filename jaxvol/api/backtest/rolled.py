"""One model's part of a backtest."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api import untrusted
from jaxvol.api.labels import labelled_rows, lane_labels
from jaxvol.backends.programs import describe
from jaxvol.core.derived import check_target, usual_targets
from jaxvol.core.estimator import Solution
from jaxvol.core.model import Model
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.engine import run as engine
from jaxvol.engine.checkpoint import Checkpoint
from jaxvol.engine.extension import Earlier, extend
from jaxvol.engine.job import Job
from jaxvol.engine.kernels import Task
from jaxvol.engine.study import Study
from jaxvol.engine.tasks import RollingForecasts, Scorer
from jaxvol.errors import InputError
from jaxvol.store.run_folder import RunFolder


class Rolled:
    """Estimates for every window, and forecasts by lane.

    The usual targets are forecast along with the estimation. Any other, such as a covariance
    score, is worked out from the stored estimates when it is first asked for.
    """

    solution: Solution
    outputs: dict[str, np.ndarray]

    def __init__(self, name: str, model: Model, study: Study) -> None:
        self.name, self.model, self.study = name, model, study
        self._later: dict[Task, Any] = {}

    @functools.cached_property
    def job(self) -> Job:
        return self.study.job(self.model)

    @property
    def lanes(self) -> Plan:
        return self.job.lanes

    @property
    def estimates(self) -> engine.Estimates:
        return engine.Estimates(self.job, self.solution, self.study.compute.for_light_work())

    def request(self, targets: tuple[str, ...], **settings: Any) -> Request:
        study = self.study
        request = Request(study.options.horizons, targets, paths=study.paths, seed=study.seed)
        return dataclasses.replace(request, **settings)

    @property
    def usual_task(self) -> RollingForecasts:
        return engine.rolling_forecasts(self.job, self.request(usual_targets(self.model)))

    def estimate(
        self,
        checkpoint: Checkpoint | None = None,
        earlier: "Rolled | None" = None,
        first: np.ndarray | None = None,
    ) -> None:
        """`earlier` is its run on data that are the same before each asset's row `first`."""
        known = None
        if earlier is not None and first is not None:
            known = Earlier(
                earlier.lanes,
                earlier.solution,
                earlier.outputs,
                first,
                len(earlier.study.data.assets),
            )
        self.solution, self.outputs = extend(
            self.job, self.study.compute, self.usual_task, known, checkpoint, self.name
        )
        judged = untrusted.with_invertibility(self.estimates)
        self.solution = untrusted.with_degenerate(judged, self.wild)

    @functools.cached_property
    def wild(self) -> untrusted.Cells:
        return untrusted.wild_in_backtest(self.estimates, self.outputs)

    def restore(self, folder: RunFolder) -> bool:
        """Load the results, if the model has finished."""
        if saved := folder.results(self.name):
            self.solution, self.outputs = saved
        return saved is not None

    def keep(self, folder: RunFolder) -> None:
        folder.keep(self.name, self.solution, self.outputs)

    def compute(
        self, targets: tuple[str, ...], scorer: Scorer | None = None, **settings: Any
    ) -> dict[str, np.ndarray]:
        for target in targets:
            check_target(self.model, target, self.name)
        if scorer is None and set(targets) <= set(self.outputs):
            return self.outputs
        return self.apply(
            engine.rolling_forecasts(self.job, self.request(targets, **settings), scorer)
        )

    def apply(self, task: Task) -> Any:
        """A task's results for every lane. They are kept, unless a user's code may change them."""
        if describe(task) is None:
            return self.estimates.apply(task)
        if task not in self._later:
            self._later[task] = self.estimates.apply(task)
        return self._later[task]

    def check_horizon(self, horizon: int) -> None:
        if horizon not in (horizons := self.study.options.horizons):
            raise InputError(
                f"this run has the horizons {horizons}; pass horizons= to backtest for {horizon!r}"
            )

    def by_target_date(self, values: np.ndarray, horizon: int) -> Any:
        horizons, lanes = self.study.options.horizons, self.lanes
        self.check_horizon(horizon)
        table = engine.by_target_row(self.job, values, horizons.index(horizon), horizon)
        first = lanes.row_of[lanes.end[lanes.remaining >= horizon] + horizon - 1].min()
        return labelled_rows(table[first:], self.study.data.index[first:], self.study.data.assets)

    def forecasts(self, target: str, horizon: int, **settings: Any) -> Any:
        return self.by_target_date(self.compute((target,), **settings)[target], horizon)

    @property
    def first_target_rows(self) -> np.ndarray:
        return self.lanes.row_of[self.lanes.end]

    def own_params(self) -> pd.DataFrame:
        """Rows (date, asset) x parameters."""
        own, _ = self.model.tabulate(self.solution.params, self.job.panel)
        rows, units, assets = self.first_target_rows, self.lanes.unit, self.study.data.assets
        if self.model.joint:
            rows, units = np.repeat(rows, len(assets)), np.tile(range(len(assets)), len(rows))
        order = np.lexsort((units, rows))
        labels = [self.study.data.index[rows[order]], assets[units[order]].to_flat_index()]
        index = pd.MultiIndex.from_arrays(labels, names=["date", "asset"])
        return pd.DataFrame({k: np.ravel(x)[order] for k, x in own.items()}, index, dtype=float)

    def by_refit_date(self, values: np.ndarray, never: Any = np.nan) -> pd.DataFrame:
        """One value a lane as dates x assets; `never` fills an asset that has no window."""
        rows, position = np.unique(self.first_target_rows, return_inverse=True)
        data = self.study.data
        columns = pd.Index(lane_labels(self.estimates)) if self.model.joint else data.assets
        table = np.full((len(rows), len(columns)), np.nan, np.result_type(values.dtype, float))
        table[:, np.bincount(self.lanes.unit, minlength=len(columns)) == 0] = never
        table[position, self.lanes.unit] = values
        return pd.DataFrame(table, data.index[rows], columns)
