"""Estimate only the chains that new rows touch, and keep the rest of an earlier run."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxvol.core.estimator import Solution
from jaxvol.core.plan import Plan
from jaxvol.engine import run as engine
from jaxvol.engine.checkpoint import Checkpoint
from jaxvol.engine.devices import Compute
from jaxvol.engine.job import Job
from jaxvol.engine.tasks import RollingForecasts

Result = tuple[Solution, dict[str, np.ndarray]]


class Earlier(NamedTuple):
    """A model's results on data that are the same before the row `first`."""

    plan: Plan
    solution: Solution
    outputs: Mapping[str, np.ndarray]
    first: int


def untouched(plan: Plan, first: int) -> np.ndarray:
    """The lanes of the chains whose windows and targets all lie before the row `first`.

    A chain is redone from its head, because its warm starts are not saved.
    """
    touched = plan.row_of[plan.end + plan.span - 1] >= first
    chain = np.cumsum(plan.number % plan.chain == 0) - 1
    return np.bincount(chain[touched], minlength=len(chain))[chain] == 0


def extend(
    job: Job,
    compute: Compute,
    task: RollingForecasts,
    earlier: Earlier | None,
    checkpoint: Checkpoint | None,
    label: str,
) -> Result:
    """What `engine.estimate` would find, with as little work as `earlier` allows."""
    plan = job.lanes
    if earlier is None or not _is_usable(earlier, task):
        estimates, outputs = engine.estimate(job, compute, task, checkpoint, label)
        return estimates.solution, outputs
    kept = untouched(plan, earlier.first)
    units = np.arange(len(plan.first_position), dtype=plan.unit.dtype)
    source = np.where(kept, np.searchsorted(earlier.plan.unit, units)[plan.unit] + plan.number, 0)
    outputs = {name: earlier.outputs[name] for name in task.request.targets}
    result = jax.tree.map(lambda x: x[source], (earlier.solution, outputs))
    if len(redone := np.flatnonzero(~kept)):
        engine.run_stages(job, compute, checkpoint)
        part = engine.part_of(job, redone)
        estimates, outputs = engine.estimate(part, compute, task, checkpoint, label)
        fresh = estimates.solution
        if _layout(fresh) != _layout(earlier.solution):  # Another release made the earlier ones.
            return extend(job, compute, task, None, None, label)
        for whole, new in zip(*map(jax.tree.leaves, (result, (fresh, outputs))), strict=True):
            whole[redone] = new
    return result


def _is_usable(earlier: Earlier, task: RollingForecasts) -> bool:
    shape = (len(earlier.plan), task.span, len(task.request.horizons))
    return all(
        name in earlier.outputs and earlier.outputs[name].shape[:3] == shape
        for name in task.request.targets
    )


def _layout(solution: Solution) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, np.shape(x)[1:]) for name, x in solution.params.items()]
