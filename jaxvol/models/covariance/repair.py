"""Make a symmetric matrix positive definite by shrinking its correlations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxvol.backends.lanes import fold, when
from jaxvol.models.covariance.matrices import (
    WIDE,
    Matrix,
    Vector,
    cholesky,
    outer,
    shrunk,
    to_correlation,
)

Mode = tuple[Array, Vector]

_SECTIONS, _ROUNDS = 8, 14


def repair(covariance: Matrix, floor: float = 0.1) -> tuple[Matrix, Array]:
    """Shrink the correlations until their least eigenvalue is `floor`, keeping the variances.

    Also returns the share by which they were shrunk, which is 0 if there was no need.

    >>> round(float(repair(jnp.array([[1.0, 2.4], [2.4, 4.0]]))[0][0, 1]), 3)
    1.8
    """
    least = _lowest_mode(to_correlation(covariance), jnp.asarray(floor, covariance.dtype))[0]
    share = (floor - least) / (1 - least)
    return shrunk(covariance, share), share


def _shifted(matrix: Matrix, shift: Array) -> Matrix:
    return matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype)


@jax.custom_jvp
def _lowest_mode(correlation: Matrix, floor: Array) -> Mode:
    """The least eigenvalue and its vector; (floor, 0) if none is below the floor."""

    def find() -> Mode:
        if len(correlation) < WIDE or correlation.dtype != np.float64:
            return _by_decomposition(correlation)
        return lax.platform_dependent(correlation, cpu=_by_bisection, default=_by_decomposition)

    # A factorisation tells whether there is one, at a fraction of the cost of finding it.
    above = jnp.isfinite(cholesky(_shifted(correlation, floor))[-1, -1])
    return when(~above, find, (floor, jnp.zeros_like(correlation[0])))


@_lowest_mode.defjvp
def _lowest_mode_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Unlike the derivative of `eigh`, this stays finite where eigenvalues repeat."""
    value, vector = _lowest_mode(*primals)
    push = tangents[0] @ vector
    change = vector @ push
    ridge = float(jnp.finfo(value.dtype).eps) ** 0.5
    factor = cholesky(_shifted(primals[0] + outer(vector), value - ridge))
    return (value, vector), (change, cho_solve((factor, True), change * vector - push))


def _by_decomposition(matrix: Matrix) -> Mode:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values[0], vectors[:, 0]


def _by_bisection(matrix: Matrix) -> Mode:
    """Bracket the least eigenvalue of the tridiagonal form, then get its vector by two solves.

    On a CPU that takes a third of the time of all the eigenvectors.
    """
    _, main, side, _ = lax.linalg.tridiagonal(matrix.T)
    rows = (main, jnp.pad(side * side, (1, 0)))
    lowest = jnp.min(main) - 2 * jnp.max(jnp.abs(side))
    cuts = np.arange(1.0, _SECTIONS)

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / _SECTIONS
        shifts = low + width * cuts

        # A shift lies below every eigenvalue just when all of its pivots are positive.
        def eliminate(pivots: Array, row: tuple[Array, Array]) -> Array:
            return jnp.where(pivots > 0, row[0] - shifts - row[1] / pivots, pivots)

        below = fold(eliminate, jnp.ones_like(shifts), rows) > 0
        return low + width * jnp.sum(below, dtype=width.dtype), width

    low, width = lax.fori_loop(0, _ROUNDS, narrow, (lowest, jnp.min(main) - lowest))
    factor = cholesky(_shifted(matrix, low - width - 1e-10))
    # Any start will do that no symmetry of the assets makes orthogonal to the answer.
    vector = jnp.asarray(np.random.default_rng(0).standard_normal(len(matrix)))
    for _ in range(2):
        vector = cho_solve((factor, True), vector)
    vector = vector / jnp.linalg.norm(vector)
    return vector @ matrix @ vector, vector
