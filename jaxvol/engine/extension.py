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
from jaxvol.engine.universe import is_separable
from jaxvol.errors import InputError

Result = tuple[Solution, dict[str, np.ndarray]]

_ROUNDING = 1e-3


class Earlier(NamedTuple):
    """A model's results on data that are the same before each asset's row `first`."""

    plan: Plan
    solution: Solution
    outputs: Mapping[str, np.ndarray]
    first: np.ndarray
    assets: int


def untouched(plan: Plan, first: np.ndarray) -> np.ndarray:
    """The lanes of the chains whose windows and targets all lie before their unit's row `first`.

    A chain is redone from its head, because its warm starts are not saved.
    """
    touched = plan.row_of[plan.end + plan.span - 1] >= first[plan.unit]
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

    def estimate(job: Job, checkpoint: Checkpoint | None) -> Result:
        estimates, outputs = engine.estimate(job, compute, task, checkpoint, label)
        return estimates.solution, outputs

    if earlier is None or not _is_usable(earlier, task):
        return estimate(job, checkpoint)
    first = (
        earlier.first
        if is_separable(job.model)
        else np.full_like(earlier.first, earlier.first.min())
    )
    units = np.arange(len(plan.first_position), dtype=plan.unit.dtype)
    kept = untouched(plan, first) & (plan.unit < len(earlier.plan.first_position))
    source = np.where(kept, np.searchsorted(earlier.plan.unit, units)[plan.unit] + plan.number, 0)
    outputs = {name: earlier.outputs[name] for name in task.request.targets}
    result = jax.tree.map(lambda x: x[source], (earlier.solution, outputs))
    if len(job.panel.assets) > earlier.assets and not is_separable(job.model):
        # The estimates have a place for each asset, so none of the old ones will do.
        fresh = estimate(job, checkpoint)
        _keep_saved(fresh[1], result[1], kept, label)
        return fresh
    if len(redone := np.flatnonzero(~kept)):
        engine.run_stages(job, compute, checkpoint)
        fresh = estimate(engine.part_of(job, redone), checkpoint)
        if _layout(fresh[0]) != _layout(earlier.solution):  # Another release made the earlier ones.
            return estimate(job, None)
        for whole, new in zip(*map(jax.tree.leaves, (result, fresh)), strict=True):
            whole[redone] = new
    return result


def _keep_saved(
    fresh: dict[str, np.ndarray], saved: dict[str, np.ndarray], kept: np.ndarray, label: str
) -> None:
    """Assets that had not yet traded should have changed the `kept` lanes by rounding alone."""
    for name, old in saved.items():
        new = fresh[name][..., : old.shape[-1]]
        size = np.nan_to_num(np.abs(old[kept])).mean() if kept.any() else 0
        if not np.allclose(new[kept], old[kept], _ROUNDING, _ROUNDING * size, equal_nan=True):
            raise InputError(
                f"a new asset would alter the saved forecasts of {label}; pass redo=True (--redo) "
                "to make them again"
            )
        new[kept] = old[kept]


def _is_usable(earlier: Earlier, task: RollingForecasts) -> bool:
    shape = (len(earlier.plan), task.span, len(task.request.horizons))
    return all(
        name in earlier.outputs and earlier.outputs[name].shape[:3] == shape
        for name in task.request.targets
    )


def _layout(solution: Solution) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, np.shape(x)[1:]) for name, x in solution.params.items()]
