"""Find estimates that cannot be trusted: with wild forecasts, or a filter that never forgets."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol import stale
from jaxvol.core.capabilities import MayNotForget
from jaxvol.core.estimator import Solution, observed_cells
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.engine.job import Job
from jaxvol.engine.run import Estimates
from jaxvol.engine.tasks import OnWindow, RollingForecasts
from jaxvol.errors import about_assets
from jaxvol.solvers.status import Status, has_estimate

Cells = tuple[np.ndarray, ...]

FACTOR = 1000
"""A forecast is wild if it is this many times above or below its window's variance."""

_GROUP = 16
_FEWEST_ROWS = 5
_PROBE = RollingForecasts(Request(horizons=(1, 10)), span=1)
# A fit is probed, which takes another kernel, only after such a return or many stale days.
_OUTLIER = 10


def window_variances(job: Job) -> np.ndarray:
    """Of each lane, and of each asset if the model is joint; or the mean realized variance."""
    lanes, panel = job.lanes, job.panel
    by_proxy = job.model.requires[0] == "realized" or job.options.loss not in (None, "likelihood")
    realized = by_proxy and "realized" in panel.series
    table = panel.series["realized"] if realized else panel.returns
    # The mask gives what `line_up` would, in a third of the time.
    line = lanes.line_up(table) if lanes.joint else table.T[observed_cells(job.model, panel).T]
    # Summing between the windows' edges first leaves the slow running sum few numbers.
    edges = np.sort(np.concatenate([lanes.start, lanes.end]), kind="stable")
    edges = edges[(np.diff(edges, prepend=-1) > 0) & (edges < len(line))]
    first, last = np.searchsorted(edges, [lanes.start, lanes.end])

    def sums(values: np.ndarray) -> np.ndarray:
        running = np.zeros((len(edges) + 1, *values.shape[1:]))
        np.cumsum(np.add.reduceat(values, edges, dtype=float), axis=0, out=running[1:])
        return running[last] - running[first]

    counts = lanes.length
    if lanes.joint or realized:
        counts, line = sums(~np.isnan(line)), np.nan_to_num(line)
    counts = np.maximum(counts, 1)
    mean = sums(line) / counts
    usual = mean if realized else sums(np.square(line, out=line)) / counts - mean**2
    # A joint model may forecast a new listing, whose few rows say little of its variance.
    return np.where(counts < _FEWEST_ROWS, 0, usual) if lanes.joint else usual


def wild_cells(estimates: Estimates, variances: np.ndarray) -> Cells:
    """The indices of the wild among forecasts of shape (lanes, origins, horizons[, assets])."""
    job = estimates.job
    usual = window_variances(job)

    # The extremes of a group of lanes are quick to find, and clear nearly all of them.
    heads = np.arange(0, len(usual), _GROUP)
    flat, starts = variances.reshape(-1, *usual.shape[1:]), heads * math.prod(variances.shape[1:3])
    calm = FACTOR * np.minimum.reduceat(flat, starts) >= np.maximum.reduceat(usual, heads)
    calm &= np.maximum.reduceat(flat, starts) <= FACTOR * np.minimum.reduceat(usual, heads)
    suspect = np.repeat(~calm.reshape(len(calm), -1).all(axis=1), _GROUP)[: len(usual)]
    lanes = np.flatnonzero(suspect & has_estimate(estimates.solution.status))
    found, usual = variances[lanes], usual[lanes, None, None]
    lane, *within = np.nonzero(
        ~((found >= usual / FACTOR) & (found <= usual * FACTOR)) & (usual > 0)
    )
    cells = (lanes[lane], *within)
    # A recursion that overflows gives NaN. Other models give it for what they warn of themselves.
    if job.model.iterative and not job.model.joint:
        return cells
    return tuple(index[~np.isnan(variances[cells])] for index in cells)


def wild_in_backtest(estimates: Estimates, outputs: Mapping[str, np.ndarray]) -> Cells:
    """`wild_cells`, less the padding after a lane's last origin."""
    if "variance" not in outputs:
        return (np.zeros(0, int),) * (3 + estimates.lanes.joint)
    lane, origin, step, *_ = cells = wild_cells(estimates, outputs["variance"])
    lanes, horizons = estimates.lanes, np.array(estimates.job.options.horizons)
    real = (origin < lanes.span[lane]) & (origin + horizons[step] <= lanes.remaining[lane])
    return tuple(index[real] for index in cells)


def with_degenerate(estimates: Estimates, cells: Cells) -> Solution:
    """Mark the fits whose first forecasts are wild. Later ones also depend on what came after."""
    status = np.array(estimates.solution.status)
    status[cells[0][cells[1] == 0]] = Status.DEGENERATE
    return estimates.solution._replace(status=status)  # type: ignore[arg-type]


def _sensitivity(model: Any, params: Params, y: Any, inputs: Any) -> Any:
    return model._sensitivity(params, y, inputs)


def with_invertibility(estimates: Estimates) -> Estimates:
    """Say of a search that did not converge whether it ended where the model is not invertible."""
    status = np.array(estimates.solution.status)
    lanes = np.flatnonzero(status == Status.MAX_STEPS)
    if not (len(lanes) and isinstance(estimates.job.model, MayNotForget)):
        return estimates
    status[lanes[estimates.only(lanes).apply(OnWindow(_sensitivity)) > 1]] = Status.NOT_INVERTIBLE
    return dataclasses.replace(estimates, solution=estimates.solution._replace(status=status))  # type: ignore[arg-type]


def probed(estimates: Estimates) -> Estimates:
    """A single fit, with the status of each lane whose estimate cannot be trusted."""
    estimates = with_invertibility(estimates)
    model, returns = estimates.job.model, estimates.job.panel.returns
    if model.joint or not model.iterative or "variance" not in model.targets:
        return estimates
    squares, days = np.nan_to_num(returns) ** 2, estimates.lanes.length
    suspect = days * squares.max(axis=0) > _OUTLIER**2 * squares.sum(axis=0)
    suspect |= stale.stale_cells(returns).sum(axis=0) > stale.HARMLESS_SHARE * days
    if not (suspect & has_estimate(estimates.solution.status)).any():
        return estimates
    cells = wild_cells(estimates, estimates.apply(_PROBE)["variance"])
    cells = tuple(index[suspect[cells[0]]] for index in cells)
    return dataclasses.replace(estimates, solution=with_degenerate(estimates, cells))


def wild_notices(estimates: Estimates, cells: Cells) -> list[str]:
    """A warning's line that names the assets with a wild forecast."""
    lanes, assets = estimates.lanes, estimates.job.panel.assets
    asset = cells[3] if lanes.joint else lanes.unit[cells[0]]
    windows = np.unique(np.stack([asset, cells[0]]), axis=1)[0]
    totals = len(lanes) if lanes.joint else np.bincount(lanes.unit, minlength=len(assets))
    trouble = (
        f"a variance forecast is over {FACTOR} times above or below its window's variance, as "
        "after a bad price or a halt"
    )
    return about_assets(
        trouble, assets, np.bincount(windows, minlength=len(assets)), totals, most=len(assets)
    )
