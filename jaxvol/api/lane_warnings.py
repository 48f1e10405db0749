"""The one warning that names the assets whose estimates or forecasts went wrong."""

from collections.abc import Mapping

import numpy as np

from jaxvol.api.labels import lane_labels
from jaxvol.api.untrusted import Cells, wild_cells, wild_notices
from jaxvol.core.own_loss import loss_notices
from jaxvol.data.names import printable
from jaxvol.engine.run import Estimates
from jaxvol.errors import about_assets, name_some, warn
from jaxvol.solvers.status import WITHOUT_ESTIMATE, Status, has_estimate

SHORT_SAMPLE = 100

_TROUBLE = {
    **{status: f"no estimate, because {reason}" for status, reason in WITHOUT_ESTIMATE.items()},
    Status.MAX_STEPS: "not converged",
    Status.DEGENERATE: "degenerate, so its forecasts are not to be used",
    Status.NOT_INVERTIBLE: "not invertible, so the estimate is arbitrary and its forecasts hang on "
    "the start-up variance; prefer GJR or a longer window",
}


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
