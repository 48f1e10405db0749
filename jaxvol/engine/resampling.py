"""Run estimated lanes forward on shocks that the host has chosen."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.plan import bucket
from jaxvol.core.simulation import cannot_simulate, resampled
from jaxvol.core.windows import blank
from jaxvol.engine.kernels import Lane, Task
from jaxvol.engine.padding import widened
from jaxvol.engine.run import Estimates


@dataclass(frozen=True)
class Scenarios(Task):
    """A lane's `ahead` holds a "pool" of shocks, the "draws" from it, and any regressors.

    The paths start once the lane has taken in the "passed" rows after its window, at most `span`.
    """

    horizons: tuple[int, ...]
    cumulative: bool
    span: int
    result_size: int = 0

    def __call__(self, model: Model, params: Params, lane: Lane) -> Array:
        ahead = lane.constants | lane.ahead
        pool, draws, passed = (ahead.pop(name) for name in ("pool", "draws", "passed"))
        state = model.condition(params, lane.y, lane.inputs)
        if self.span:
            y, inputs = lane.following(self.span)
            known = jnp.arange(self.span, dtype=passed.dtype) < passed
            inputs = {**inputs, "mask": blank(inputs["mask"], known)}
            state = model.run(params, state, blank(y, known), inputs)[0]
        return resampled(model, params, state, pool, draws, ahead, self.horizons, self.cumulative)


def check_can_simulate(estimates: Estimates, given: Mapping[str, object] = {}) -> None:
    """Refuse a model that reads an input whose later values are not among those `given`."""
    model = estimates.job.model
    # Realized variance that only `loss` brings in is a proxy, which the recursion does not read.
    read = {*model.requires, *model.known_ahead, *model.lagged_inputs}
    read |= {"realized"}.intersection(model.accepts(None))
    for name in estimates.job.panel.series:
        if name in read and name not in given:
            raise cannot_simulate(model, "realized variance" if name == "realized" else name)


def simulate(
    estimates: Estimates,
    pools: np.ndarray,
    draws: np.ndarray,
    horizons: tuple[int, ...],
    cumulative: bool,
    regressors: Mapping[str, np.ndarray] = {},
    span: int = 0,
) -> np.ndarray:
    """Returns of shape (lanes, paths, horizons[, assets]).

    `pools` is (lanes, dates[, assets]), and `draws` is ([lanes,] paths, days). The paths start
    after each lane's own span. Calls with the same `span`, the longest of those, share a kernel.
    """
    check_can_simulate(estimates, regressors)
    lanes, job, passed = estimates.lanes, estimates.job, estimates.lanes.span
    # A pool keeps its kernel for as long as the window that it comes from does.
    dates = job.rows + span if pools.shape[1] <= job.rows + span else bucket(pools.shape[1])
    padding = [(0, 0), (0, dates - pools.shape[1])] + [(0, 0)] * lanes.joint
    pools = widened(pools, job.width) if lanes.joint else pools
    draws = np.broadcast_to(draws.astype(np.int32), (len(lanes), *draws.shape[-2:]))
    ahead = {"pool": np.pad(pools, padding), "draws": draws, "passed": passed.astype(np.int32)}
    span, width = max(span, int(passed.max())), pools.shape[2] if lanes.joint else 1
    task = Scenarios(
        horizons, cumulative, span and bucket(span), draws.shape[1] * len(horizons) * width
    )
    return estimates.apply(task, {**regressors, **ahead})
