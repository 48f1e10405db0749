"""Estimate every window of a panel, and put the estimates to use."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvol.backends import threads
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Stage
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.plan import Block, Plan, bucket, put_by_row
from jaxvol.core.request import Request
from jaxvol.engine import devices
from jaxvol.engine.checkpoint import Checkpoint
from jaxvol.engine.cluster import survey
from jaxvol.engine.devices import Compute
from jaxvol.engine.execution import Work, one_blas_thread, progress_bar, run_blocks
from jaxvol.engine.job import Job, TaskKernels, concatenate
from jaxvol.engine.kernels import Task
from jaxvol.engine.stages import results_of
from jaxvol.engine.tasks import RollingForecasts, Scorer
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import has_estimate


@dataclass(frozen=True)
class Estimates:
    """`solution` holds NumPy arrays with one leading entry for each of `lanes`."""

    job: Job
    solution: Solution
    compute: Compute

    @property
    def lanes(self) -> Plan:
        return self.job.lanes

    def only(self, lanes: np.ndarray) -> "Estimates":
        """These lanes alone, in the order given and as often."""
        run_stages(self.job, self.compute)
        solution = jax.tree.map(lambda x: x[lanes], self.solution)
        return Estimates(part_of(self.job, lanes), solution, self.compute)

    def apply(self, task: Task, ahead: Mapping[str, np.ndarray] | None = None) -> PyTree:
        """Run a task on every lane. A lane without an estimate gives NaN."""
        run_stages(self.job, self.compute)
        work = functools.partial(_apply, self.job, TaskKernels(task), self.solution, ahead)
        return _gather(work, self.job, self.compute, is_light=True)


@dataclass(frozen=True)
class _FirstStage:
    """What the hooks of a user's model may call."""

    compute: Compute
    checkpoint: Checkpoint | None = None

    @property
    def devices(self) -> list[Any]:
        return self.compute.for_light_work().thread_devices()

    def __call__(self, model: Any, panel: Panel, schedule: Schedule) -> Estimates:
        job = prepare(model, panel, schedule, Options(), self.compute)
        checkpoint = self.checkpoint and self.checkpoint.for_stage(model, panel, schedule)
        return estimate(job, self.compute, None, checkpoint, "first stage")[0]


def prepare(
    model: Model, panel: Panel, schedule: Schedule, options: Options, compute: Compute
) -> Job:
    with jax.enable_x64(True):
        panel = model.prepare(panel, schedule, _FirstStage(compute))
    memory = None if compute.client else devices.memory_of(compute.thread_devices()[0])
    return Job(model, panel, schedule, options, compute.dtype, memory=memory)


def part_of(job: Job, lanes: np.ndarray) -> Job:
    """A job of some lanes. It shares the host, the kernels and the data on the devices."""
    part = object.__new__(Job)
    vars(part).update(vars(job), lanes=job.lanes.only(lanes))
    return part


def stage_results(
    stage: Stage,
    compute: Compute,
    checkpoint: Checkpoint | None = None,
    options: Options | None = None,
) -> list[np.ndarray]:
    own = options if options and stage.estimator.steered else Options()

    def run(panel: Panel) -> Solution:
        job = Job(stage.estimator, panel, stage.schedule, own, "float64", stage.rows)
        saved = checkpoint and checkpoint.for_stage(stage.estimator, panel, stage.schedule)
        return estimate(job, compute, None, saved, "first stage")[0].solution

    return results_of(stage, run, own)


def run_stages(job: Job, compute: Compute, checkpoint: Checkpoint | None = None) -> None:
    """Not before the device needs them, so that a saved result opens without any."""
    if job.awaits_stages:
        stages = job.host.stages
        job.host.take([stage_results(x, compute, checkpoint, job.options) for x in stages])
        job.awaits_stages = False


def estimate(
    job: Job,
    compute: Compute,
    task: Task | None = None,
    checkpoint: Checkpoint | None = None,
    label: str = "",
) -> tuple[Estimates, PyTree]:
    """Estimate all lanes, running `task` on each block as soon as it is estimated."""
    run_stages(job, compute, checkpoint)
    if isinstance(job.model, Model):
        job.model.before_estimation(job.panel, _FirstStage(compute, checkpoint))
    work = functools.partial(_estimate, job, None if task is None else TaskKernels(task))
    solution, outputs = _gather(work, job, compute, checkpoint, label)
    return Estimates(job, solution, compute.for_light_work()), outputs


def expect(job: Job, compute: Compute, tasks: Sequence[Task], *, soon: bool = False) -> None:
    """Say what will follow the estimation, so that it all compiles side by side."""
    is_local = compute.client is None and compute.workers != 1
    if is_local and threads.compiles_ahead() and len(job.lanes) and not job.awaits_stages:
        block = job.lanes.split(Block(0, len(job.lanes)), _block_size(job, compute))[0]
        job.expect(tasks, block, compute.thread_devices()[0], soon=soon)


def rolling_forecasts(job: Job, request: Request, scorer: Scorer | None = None) -> RollingForecasts:
    span = int(job.lanes.span.max())
    return RollingForecasts(request, span if job.model.joint else bucket(span), scorer)


def by_target_row(job: Job, outputs: np.ndarray, index: int, horizon: int) -> np.ndarray:
    """One horizon of a `RollingForecasts` result, as (panel rows, assets) or (panel rows, ...)."""
    lanes, (rows, assets) = job.lanes, job.panel.returns.shape
    table = np.full((rows, *([] if lanes.joint else [assets]), *outputs.shape[3:]), np.nan)
    origins = np.minimum(lanes.span, lanes.remaining - horizon + 1)
    put_by_row(lanes, table, outputs[:, :, index], lanes.end + horizon - 1, origins)
    return table


def _estimate(
    job: Job, tasks: TaskKernels | None, block: Block, device: Any
) -> tuple[Solution, PyTree]:
    solution = job.estimate(block, device)
    if tasks is None:
        return solution, {}
    return solution, _blank_unfit(job.apply(tasks, block, solution.params, device), solution.status)


def _apply(
    job: Job, tasks: TaskKernels, solution: Solution, ahead: Any, block: Block, device: Any
) -> Any:
    solution, ahead = jax.tree.map(lambda x: x[block.lanes], (solution, ahead))
    return _blank_unfit(job.apply(tasks, block, solution.params, device, ahead), solution.status)


def _blank_unfit(outputs: PyTree, status: Any) -> PyTree:
    fit = np.asarray(has_estimate(status))
    if fit.all():
        return outputs
    return jax.tree.map(
        lambda x: np.where(fit.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan), outputs
    )


def _block_size(job: Job, compute: Compute) -> int:
    if compute.block_size is not None:
        return compute.block_size
    if compute.client is not None:
        kind, workers = survey(compute.client, compute.device)
    else:
        threads = compute.thread_devices()
        kind = devices.kind_of(threads[0])
        workers = len(set(threads) if kind.is_accelerator else threads)
    return job.sizing(kind).block(len(job.lanes), workers, compute.client is not None)


def _gather(
    work: Work,
    job: Job,
    compute: Compute,
    checkpoint: Checkpoint | None = None,
    label: str = "",
    is_light: bool = False,
) -> PyTree:
    threads.claim_jax()
    results = {} if checkpoint is None else checkpoint.load()
    size, blocks, first = _block_size(job, compute), [], 0
    for done in [*sorted(results), Block(len(job.lanes), len(job.lanes))]:
        blocks += job.lanes.split(Block(first, done.first), size)
        first = done.stop
    bar = progress_bar(label, len(job.lanes), compute.progress, is_light or len(blocks) <= 1)
    with bar as advance, one_blas_thread():
        advance(sum(block.stop - block.first for block in results))
        for block, result in run_blocks(work, blocks, compute):
            if checkpoint is not None:
                checkpoint.save(block, result)
            results[block] = result
            advance(block.stop - block.first)
    return concatenate([results[block] for block in sorted(results)])
