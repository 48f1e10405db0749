"""The few sizes to which a joint model's windows are padded, so that panels share its kernels."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvol.core.params import Params

# A joint model pays for its padding, so its sizes lie closer together than those of `bucket`.
_ROWS_TO_A_DOUBLING, _ASSETS_TO_A_DOUBLING = 4, 8
_FEWEST_ROWS, _FEWEST_ASSETS = 32, 8


def _rounded(size: int, least_step: int, to_a_doubling: int) -> int:
    step = max((1 << max(size.bit_length() - 1, 0)) // to_a_doubling, least_step)
    return -(-size // step) * step


def padded_rows(rows: int) -> int:
    """..., 1024, 1280, 1536, 1792, 2048, 2560, ..."""
    return _rounded(rows, _FEWEST_ROWS, _ROWS_TO_A_DOUBLING)


def padded_assets(assets: int) -> int:
    """8, 16, 24, ..., 136, 152, 168, ... Rows a power of two apart would collide in the caches."""
    return _FEWEST_ASSETS + _rounded(assets - _FEWEST_ASSETS, _FEWEST_ASSETS, _ASSETS_TO_A_DOUBLING)


def widened(array: Any, width: int, axis: int = -1) -> np.ndarray:
    """With further assets that never trade."""
    array = np.asarray(array)
    if array.shape[axis] == width:
        return array
    edges = [(0, 0)] * array.ndim
    edges[axis] = (0, width - array.shape[axis])
    return np.pad(array, edges, constant_values=np.nan if array.dtype.kind == "f" else 0)


def at_width(tree: PyTree, width: int, by_asset: Collection[str]) -> PyTree:
    """Cut or pad the assets: the last axis of each array, but of parameters only if `by_asset`."""

    def resized(x: Any) -> Any:
        if isinstance(x, Params):
            return x.replace(**{name: resized(x[name]) for name in by_asset if name in x})
        return widened(x[..., :width], width)

    return jax.tree.map(resized, tree, is_leaf=lambda x: isinstance(x, Params))
