"""Whether a run's folder was made with this call's loss function, penalty and optimizer."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.core.estimator import Solution
from jaxvol.core.loss_order import Reversed
from jaxvol.core.model import Model
from jaxvol.core.plan import Block
from jaxvol.engine.run import run_stages
from jaxvol.engine.study import Study
from jaxvol.solvers.status import has_estimate
from jaxvol.store import specification

Blocks = Callable[[str], dict[Block, Solution]]
"""A model's saved estimates, by its name."""

_FUNCTIONS = ("loss", "optimizer", "penalty")
_WINDOWS = ("data", "window", "refit_every", "expanding")
_WINDOWS_REFITTED = 3


def describe_penalty(study: Study, models: Mapping[str, Model]) -> dict[str, Any] | None:
    """Its values at fixed parameters of each model."""
    penalty: Any = study.options.penalty
    if penalty is None:
        return None
    values = []
    for model in models.values():
        job = study.job(model)
        run_stages(job, study.compute)
        values += penalty.values_like(job.parameter_shapes()).tolist()
    return {"values": specification.encode(values)}


def reconciled(
    saved: dict[str, Any],
    wanted: dict[str, Any],
    study: Study,
    models: Mapping[str, Model],
    saved_blocks: Blocks,
) -> dict[str, Any]:
    """The manifest `wanted`, with the saved record of each function that is the same."""
    wanted, in_doubt = dict(wanted), {}
    for key in _FUNCTIONS:
        old, function = saved.get(key), getattr(study.options, key)
        if specification.same_values(old, wanted[key]):
            wanted[key] = old
        elif specification.is_trace(key, old) and isinstance(wanted[key], dict):
            # Such a run passed the arguments by position, which may have been the wrong way round.
            if not isinstance(function, Reversed) and old == specification.trace_of(key, function):
                wanted[key] = old
            else:
                in_doubt[key] = old
    # A trace's text changes with JAX, so where it differs the saved estimates have to decide.
    comparable = all(saved.get(key) == wanted[key] for key in _WINDOWS) and (
        [name for name, _ in saved["models"]] == list(models)
    )
    if in_doubt and comparable and _same_estimates(study, models, saved_blocks):
        wanted |= in_doubt
    return wanted


def _same_estimates(study: Study, models: Mapping[str, Model], saved_blocks: Blocks) -> bool:
    """Whether refitting a few saved windows finds the same estimates in as many steps."""
    for name, model in models.items():
        if not model.uses_optimizer(study.options.loss, study.data.given):
            continue
        job, blocks = study.job(model), saved_blocks(name)
        run_stages(job, study.compute)
        heads = [
            (int(lane), jax.tree.map(lambda x, i=lane - block.first: x[i : i + 1], solution))
            for block, solution in sorted(blocks.items(), key=lambda item: item[0])
            for lane in job.lanes.heads(block)
            if has_estimate(solution.status[lane - block.first])
        ]
        device = study.compute.for_light_work().thread_devices()[0]
        alike = [
            _alike(old, job.estimate(Block(lane, lane + 1), device))
            for lane, old in heads[:_WINDOWS_REFITTED]
        ]
        if 2 * sum(alike) < len(alike):
            return False
    return True


def _alike(old: Solution, new: Solution) -> bool:
    """Rounding moves the path of a search, so neither is expected to the digit."""
    return list(old.params) == list(new.params) and (
        np.allclose(old.steps, new.steps, rtol=0.01, atol=3)
        and all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=2e-3, atol=1e-9, equal_nan=True)
            for a, b in zip(old.params.values(), new.params.values(), strict=True)
        )
    )
