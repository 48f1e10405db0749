"""The weights of a loss's rows: by date, or by age in the window."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.tables import reject_cells
from jaxvol.errors import InputError


def check_dated(weights: np.ndarray, like: pd.DataFrame) -> np.ndarray:
    """The weights, with 0 where they are missing and not needed."""
    observed = like.notna().to_numpy()
    reject_cells(weights < 0, like, "sample_weight", "is negative")
    reject_cells(np.isnan(weights) & observed, like, "sample_weight", "is missing; 0 omits a row")
    weights = np.nan_to_num(weights)
    if not weights[observed].any():
        raise InputError("sample_weight is 0 on every row, which leaves nothing to fit")
    return weights


def by_age(function: Callable[[np.ndarray], Any], rows: int) -> np.ndarray:
    """The weight at each age, from 0 for a window's last row."""
    ages = np.arange(rows, dtype=float)
    try:
        weights = np.asarray(function(ages), float)
    except (TypeError, ValueError):  # It was written for one age at a time.
        weights = np.array([function(age) for age in ages], float)
    if weights.shape not in ((), ages.shape):
        raise InputError(
            f"sample_weight must give one weight for each age; for {rows} ages it returned the "
            f"shape {weights.shape}"
        )
    weights = np.broadcast_to(weights, rows).copy()
    if (wrong := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise InputError(
            f"sample_weight must be finite and not negative; it is {weights[wrong[0]]:g} at the "
            f"age of {wrong[0]} rows"
        )
    if not weights.any():
        raise InputError("sample_weight is 0 at every age, which leaves nothing to fit")
    return weights
