"""Estimate a fit, or carry its estimates over to longer or wider data."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxvol import stale
from jaxvol.api.arguments import check_can_estimate
from jaxvol.api.lane_warnings import warn_about_lanes
from jaxvol.api.untrusted import probed
from jaxvol.core.capabilities import AnyWidth
from jaxvol.core.derived import usual_targets
from jaxvol.core.model import Model
from jaxvol.core.panel import Schedule
from jaxvol.core.request import Request
from jaxvol.data.names import printable
from jaxvol.engine import run as engine
from jaxvol.engine import tasks
from jaxvol.engine.devices import Compute
from jaxvol.engine.growth import Growth
from jaxvol.engine.inputs import Dataset, say
from jaxvol.engine.job import Job
from jaxvol.engine.padding import widened
from jaxvol.engine.universe import arrays_of, is_separable
from jaxvol.errors import InputError, name_some
from jaxvol.solvers.minimize import Options

PATHS = 10_000


def summary_tasks(options: Options) -> tuple[tasks.Properties, tasks.StandardErrors]:
    return tasks.Properties(), tasks.StandardErrors(options.loss, options.horizons, options.penalty)


def horizons_to(steps: int, model: Model, options: Options) -> tuple[int, ...]:
    if not model.direct:
        return tuple(range(1, steps + 1))
    if steps not in options.horizons:
        raise InputError(
            f"{type(model).__name__} forecasts each horizon by its own regression, "
            f"and was fitted for {options.horizons}; pass horizons= to fit to include {steps}"
        )
    return tuple(h for h in options.horizons if h <= steps)


def _usual_forecast(model: Model, options: Options) -> tasks.FinalForecast:
    """The task of `forecast()` without arguments."""
    horizons = horizons_to(options.horizons[-1], model, options)
    return tasks.FinalForecast(Request(horizons, usual_targets(model), paths=PATHS), 0)


def job_for(model: Model, data: Dataset, rows: int, options: Options, compute: Compute) -> Job:
    panel = data.panel_for(model, options.loss)
    return engine.prepare(model, panel, Schedule(rows=rows), options, compute)


def estimated(job: Job, options: Options, compute: Compute) -> engine.Estimates:
    """With one warning of all that went wrong."""
    model, name = job.model, type(job.model).__name__
    engine.expect(job, compute, [*summary_tasks(options)[::-1], _usual_forecast(model, options)])
    estimates = probed(engine.estimate(job, compute, label=name)[0])
    warn_about_lanes({name: estimates})
    return estimates


def continued(
    old: engine.Estimates, before: Dataset, growth: Growth, options: Options, lacks: Sequence[str]
) -> engine.Estimates:
    """The `old` estimates on the grown data. Only what has none, or was changed, is estimated."""
    model, compute, data = old.job.model, old.compute, growth.data
    rows = old.job.schedule.rows or 0
    if len(last := np.flatnonzero(data.panel.dates == before.panel.dates[rows - 1])):
        rows = int(last[0]) + 1
    job, solution = job_for(model, data, rows, options, compute), old.solution
    if growth.is_redone and growth.first.min() < rows:
        check_can_estimate(lacks)
        return estimated(job, options, compute)
    had, has = (
        np.isfinite(arrays_of(x, data.assets)[model.requires[0]][:rows]).sum(axis=0)
        for x in (before, data)
    )
    # A few late prices leave an estimate as it is.
    wanted = (has - had > stale.RUN) | (np.arange(len(has)) >= len(before.assets))
    if not wanted.any():
        return engine.Estimates(job, solution, compute)
    if isinstance(model, AnyWidth):  # Its shared estimates serve any asset.
        own = {
            k: np.where(wanted, 0, widened(solution.params[k], len(has))) for k in model._by_asset
        }
        return engine.Estimates(
            job, solution._replace(params=solution.params.replace(**own)), compute
        )
    check_can_estimate(lacks)
    names = name_some(map(printable, data.assets[wanted]))
    if not is_separable(model):
        say([f"to take in {names}, all assets were estimated again on the fit's own dates"])
        return estimated(job, options, compute)
    say([f"estimated on the fit's own dates: {names}; the other estimates stay as they were"])
    fresh = estimated(job, options, compute)
    kept = np.flatnonzero(~wanted)
    merged = jax.tree.map(np.array, fresh.solution)
    for new, saved in zip(*map(jax.tree.leaves, (merged, solution)), strict=True):
        new[kept] = saved[kept]
    return dataclasses.replace(fresh, solution=merged)
