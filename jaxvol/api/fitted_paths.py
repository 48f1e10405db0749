"""What a model expected of each row that it has seen."""

import numpy as np

from jaxvol.core.plan import bucket, put_by_row
from jaxvol.engine.run import Estimates
from jaxvol.engine.tasks import FittedPaths


def fitted_paths(estimates: Estimates, *names: str) -> dict[str, np.ndarray]:
    """One-step forecasts by panel row, of lanes that belong to different assets."""
    lanes, (rows, assets) = estimates.lanes, estimates.job.panel.returns.shape
    span = int(lanes.span.max())
    parts = estimates.apply(FittedPaths(names, span and bucket(span)))
    found: dict[str, np.ndarray] = {}
    for part, first, count in zip(
        parts, (lanes.start, lanes.end), (lanes.length, lanes.span), strict=False
    ):
        for name, values in part.items():
            shape = values.shape[2:] if lanes.joint else (assets, *values.shape[2:])
            table = found.setdefault(name, np.full((rows, *shape), np.nan))
            put_by_row(lanes, table, values, first, count)
    return found


def standardised(returns: np.ndarray, paths: dict[str, np.ndarray]) -> np.ndarray:
    """NaN wherever a return or its forecast is missing or has overflowed."""
    with np.errstate(all="ignore"):
        z = (returns - paths["mean"]) / np.sqrt(paths["variance"])
    return np.where(np.isfinite(z) & np.isfinite(paths["variance"]), z, np.nan)
