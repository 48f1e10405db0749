"""Checks that `fit` and `backtest` share, and the warning about their lanes."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxvol.api.untrusted import Cells
from jaxvol.api.untrusted import wild_cells
from jaxvol.api.untrusted import wild_notices
from jaxvol.checks import whole_number
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.own_loss import loss_notices
from jaxvol.core.penalty import as_penalty
from jaxvol.core.model import Model
from jaxvol.data.names import printable
from jaxvol.engine.run import Estimates
from jaxvol.errors import InputError, about_assets, name_some, warn
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import WITHOUT_ESTIMATE, Status, has_estimate

JOINT = "joint"
"""The label of a joint model's one lane."""

SHORT_SAMPLE = 100

_TROUBLE = {
    **{status: f"no estimate, because {reason}" for status, reason in WITHOUT_ESTIMATE.items()},
    Status.MAX_STEPS: "not converged",
    Status.DEGENERATE: "degenerate, so its forecasts are not to be used",
    Status.NOT_INVERTIBLE: "not invertible, so the estimate is arbitrary and its forecasts hang on "
    "the start-up variance; prefer GJR or a longer window",
}


def check_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"expected a model, got its class: write {model.__name__}()")
    if not isinstance(model, Model):
        raise InputError(f"expected a model such as jv.GARCH(); got {type(model).__name__}")
    return model


def make_options(
    loss: Loss, optimizer: Any, horizons: Any, tolerance: Any, max_steps: Any, penalty: Any = None
) -> Options:
    horizons = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not horizons:
        raise InputError("horizons is empty")
    horizons = tuple(sorted({whole_number("a horizon", horizon) for horizon in horizons}))
    if tolerance is not None and not (
        isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf
    ):
        raise InputError(f"tolerance must be a positive number; got {tolerance!r}")
    if max_steps is not None:
        whole_number("max_steps", max_steps)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must be an optax optimiser, as optax.adam(0.01); got {optimizer!r}"
        )
    limits: tuple[Any, Any] = (tolerance and float(tolerance), max_steps)
    return Options(for_fitting(loss), optimizer, horizons, False, *limits, as_penalty(penalty))


def check_can_estimate(lacks: Sequence[str]) -> None:
    """`lacks` names the functions that a loaded result was made with and not given again."""
    if lacks:
        raise InputError(
            f"estimating again needs the {lacks[0]}= that this was made with, which is not saved; "
            f"pass it to jv.load({lacks[0]}=)"
        )


def lane_labels(estimates: Estimates) -> list[Any]:
    return [JOINT] if estimates.lanes.joint else list(estimates.job.panel.assets)


def warn_about_lanes(
    runs: Mapping[str, Estimates], wild: Mapping[str, Cells] | None = None
) -> None:
    """One warning for everything that went wrong, naming the assets."""
    lines = []
    for name, estimates in runs.items():
        lanes, job = estimates.lanes, estimates.job
        status = np.asarray(estimates.solution.status)
        labels = np.array([str(label) for label in lane_labels(estimates)], object)
        totals = np.bincount(lanes.unit, minlength=len(labels))
        troubled = {text: status == code for code, text in _TROUBLE.items()}
        if job.model.iterative:
            short = has_estimate(status) & (lanes.length < SHORT_SAMPLE)  # type: ignore[arg-type]
            troubled[f"unreliable on a short sample, under {SHORT_SAMPLE} observations"] = short
        for text, which in troubled.items():
            counts = np.bincount(lanes.unit[which], minlength=len(labels))
            lines += about_assets(f"{name}: {text}", labels, counts, totals)
        if (totals == 0).any():
            lines.append(f"{name}: too short for one window: {name_some(labels[totals == 0])}")
        lines += [f"{name}: {x}" for x in job.host.notices(estimates.solution.params)]
        lines += [
            f"{name}: {x}" for x in loss_notices(job.model, job.options.loss, job.panel.returns)
        ]
        if wild is not None:
            lines += [f"{name}: {x}" for x in wild_notices(estimates, wild[name])]
    if lines:
        warn("\n".join(map(printable, lines)))


def warn_about_forecast(estimates: Estimates, forecasts: Mapping[str, np.ndarray]) -> None:
    """Name the assets whose variances, of shape (horizons, assets), are wild."""
    if "variance" in forecasts:
        variances = forecasts["variance"]
        by_lane = variances[None, None] if estimates.lanes.joint else variances.T[:, None]
        for line in wild_notices(estimates, wild_cells(estimates, by_lane)):
            warn(printable(f"{type(estimates.job.model).__name__}: {line}"))


def status_labels(codes: Any) -> np.ndarray:
    return np.array([status.label for status in Status], object)[np.asarray(codes)]
