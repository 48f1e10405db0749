"""Normalising weight matrices, and r-stage neighbours. Arrays in, arrays out."""

import sys
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.errors import InputError

if TYPE_CHECKING:
    import jax
    import pandas as pd

Matrix = TypeVar("Matrix", np.ndarray, "jax.Array", "pd.DataFrame")


def normalize_rows(weights: Matrix) -> Matrix:
    """Rows scaled to sum to 1; an empty row stays 0. It also runs under `jit` and `grad`."""
    if hasattr(weights, "columns"):
        return weights.div(weights.sum(axis=1).replace(0, 1), axis=0)  # type: ignore
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / (totals + (totals == 0).astype(totals.dtype))


def spectrum(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues, which are real if the matrix is symmetric."""
    is_symmetric = np.array_equal(matrix, matrix.T)
    return np.linalg.eigvalsh(matrix) if is_symmetric else np.linalg.eigvals(matrix)


def spectral_radius(weights: ArrayLike) -> float:
    """The largest modulus of an eigenvalue. It also runs under `jit` and `grad`."""
    if in_jax := _traced(weights):
        return in_jax.spectral_radius(weights)
    return float(np.abs(spectrum(_checked(weights))).max())


def normalize_spectral(weights: Matrix) -> Matrix:
    """The matrix divided by its spectral radius. It also runs under `jit` and `grad`.

    A directed graph without cycles has radius 0 and is divided by its largest row sum.
    """
    if in_jax := _traced(weights):
        return in_jax.normalize_spectral(weights)
    return weights / (spectral_radius(weights) or _checked(weights).sum(axis=1).max() or 1.0)


def neighbor_stages(weights: ArrayLike) -> np.ndarray:
    """The number of links on the shortest path from i to j; 0 if i = j or there is no path."""
    from scipy.sparse import csgraph, csr_array

    hops = csgraph.shortest_path(csr_array(_checked(weights) > 0), unweighted=True)
    return np.where(np.isfinite(hops), hops, 0).astype(int)


def stage_weights(weights: ArrayLike, stages: int = 1) -> np.ndarray:
    """W_1..W_stages as [stages, n, n], each with rows that sum to 1 or are empty.

    W_r links i to the assets that are r links away and no nearer. Within a stage, weights are
    proportional to 1 / length of the shortest such path, a link's length being 1 / its weight. So
    W_1 is `weights` with its rows scaled, and equal weights stay equal at every stage. It also
    runs under `jit` and `grad`.

    Args:
        stages: How many to give.
    """
    if isinstance(stages, bool) or not isinstance(stages, Integral) or stages < 0:
        raise InputError(f"stages must be a whole number of at least 0, got {stages!r}")
    if in_jax := _traced(weights):
        return normalize_rows(in_jax.raw_stages(weights, stages))
    matrix = _checked(weights)
    reached = np.eye(len(matrix), dtype=bool)
    link = np.divide(1, matrix, out=np.full(matrix.shape, np.inf), where=matrix > 0)
    length, result = np.where(reached, 0, np.inf), np.zeros((stages, *matrix.shape))
    for stage in result:
        for row in length:
            frontier = np.isfinite(row)
            row[:] = (row[frontier, None] + link[frontier]).min(axis=0, initial=np.inf)
        length[reached] = np.inf
        reached |= np.isfinite(length)
        stage[:] = normalize_rows(1 / length)
    return result


def _traced(weights: Any) -> Any:
    """The module `traced` if JAX is tracing the weights. Otherwise JAX is not even imported."""
    if "jax" not in sys.modules or not isinstance(weights, sys.modules["jax"].core.Tracer):
        return None
    from jaxvol.networks import traced

    _check_shape(weights.shape)
    return traced


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"weights must be a square matrix, got shape {shape}")


def _checked(weights: ArrayLike) -> np.ndarray:
    matrix = np.asarray(weights, dtype=float)
    _check_shape(matrix.shape)
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError("weights must be finite and non-negative")
    return matrix
