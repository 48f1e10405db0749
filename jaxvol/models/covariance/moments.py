"""First moments of the unrepaired GNGARCH recursion, which is linear. Host arrays in and out."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError
from jaxvol.models.covariance.recursion import neighbor_average
from jaxvol.networks import spectral_radius


@jax.jit
def carried(coefficients: jax.Array, weights: jax.Array, moments: jax.Array) -> jax.Array:
    """c_0 M + sum_r c_r N_r(M)."""
    averages = jax.vmap(neighbor_average, (0, None))(weights[: len(coefficients) - 1], moments)
    return coefficients[0] * moments + jnp.tensordot(coefficients[1:], averages, 1)


def mean_radius(totals: np.ndarray, weights: np.ndarray) -> float:
    """The spectral radius of `carried`, without forming its matrix.

    The variances are a closed system with the matrix V = c_0 I + sum_r c_r W_r. The covariances'
    part is non-negative and at most M -> (V M + M V') / 2, whose radius is that of V.
    """
    return float(
        totals[0] + spectral_radius(np.tensordot(totals[1:], weights[: len(totals) - 1], 1))
    )


def fixed_point(totals: np.ndarray, weights: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The M with M = intercept + carried(M)."""
    from scipy.sparse.linalg import LinearOperator, gmres

    shape, size = intercept.shape, intercept.size

    def remainder(flat: np.ndarray) -> np.ndarray:
        return flat - np.ravel(carried(totals, weights, flat.reshape(shape)))

    operator = LinearOperator((size, size), remainder, dtype=float)
    solution, failed = gmres(operator, intercept.ravel(), rtol=1e-9, restart=100, maxiter=50)
    if failed:
        raise InputError("the process is too close to non-stationary to find its mean")
    return (solution.reshape(shape) + solution.reshape(shape).T) / 2


def vech_matrix(coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix of `carried` on the lower triangle, stacked column by column."""
    assets = weights.shape[-1]
    rows, columns = np.triu_indices(assets)
    matrix = np.empty((len(rows), len(rows)))
    for k, (i, j) in enumerate(zip(rows, columns, strict=True)):
        basis = np.zeros((assets, assets))
        basis[i, j] = basis[j, i] = 1
        matrix[:, k] = np.asarray(carried(coefficients, weights, basis))[rows, columns]
    return matrix
