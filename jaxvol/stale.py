"""What counts as a stale price. The comparisons work in NumPy and in JAX."""

from typing import Any

import numpy as np

RUN = 5
"""So many stale days in a row are a halt."""
HARMLESS_SHARE = 0.1
"""Liquid stocks had up to this share of stale days when prices moved in eighths."""
# Returns closer than this, relative to their usual size, count as equal.
_RESOLUTION = 1e-4


def equal(y: Any, other: Any, scale: Any) -> Any:
    return abs(y - other) <= _RESOLUTION * scale


def is_stale(y: Any, before: Any, scale: Any) -> Any:
    """Whether a return is zero or repeats the last one, as the zeros of demeaned data do."""
    return equal(y, 0, scale) | equal(y, before, scale)


def usual_size(returns: np.ndarray) -> np.ndarray:
    """About each column's median absolute return: a scale that no bad price moves."""
    sizes = np.sort(np.abs(returns[:: len(returns) // 200 + 1]), axis=0)
    middle = np.sum(~np.isnan(sizes), axis=0, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(sizes, middle, axis=0)[0])


def stale_cells(returns: np.ndarray) -> np.ndarray:
    """`is_stale` down each column. A missing return is not stale."""
    before = np.concatenate([np.zeros_like(returns[:1]), returns[:-1]])
    return is_stale(returns, before, usual_size(returns))
