"""Make a symmetric matrix positive definite by shrinking its correlations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxvol.backends.lanes import when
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

_CUTS, _ROUNDS = 4, 18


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
    """On a CPU, the tridiagonal form gives one eigenvector in a fifth of the time of them all."""
    packed, main, side, scales = lax.linalg.tridiagonal(matrix.T)
    vector = _lowest_vector(packed.T[:-1], main, side, scales)
    vector = vector / jnp.linalg.norm(vector)
    return vector @ matrix @ vector, vector


def _lowest_vector(reflectors: Array, main: Vector, side: Array, scales: Array) -> Vector:
    """Bracket the least eigenvalue, solve twice just below it, and undo the reflections."""
    side, places = jnp.pad(side, (1, 0)), jnp.arange(len(main), dtype=np.int32)

    def pivots(shifts: Array) -> tuple[Array, Array]:
        """A shift lies below every eigenvalue just when its last pivot is positive."""

        def eliminate(pivot: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.where(pivot > 0, row[0] - shifts - row[1] ** 2 / pivot, pivot),) * 2

        return lax.scan(eliminate, jnp.ones_like(shifts), (main, side))

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / (_CUTS + 1)
        below = pivots(low + width * np.arange(1.0, _CUTS + 1))[0] > 0
        return low + width * jnp.sum(below, dtype=width.dtype), width

    def substituted(factors: Vector, vector: Vector, reverse: bool) -> Vector:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[1] - row[0] * last,) * 2

        return lax.scan(step, jnp.zeros_like(vector[0]), (factors, vector), reverse=reverse)[1]

    def solve(_: Array, vector: Vector) -> Vector:
        halfway = substituted(factors, vector, False) / middle
        return substituted(jnp.roll(factors, -1), halfway, True)

    def reflect(vector: Vector, row: tuple[Vector, Array, Array]) -> tuple[Vector, None]:
        normal = jnp.where(places > row[2], row[0], (places == row[2]).astype(vector.dtype))
        return vector - row[1] * jnp.sum(normal * vector) * normal, None

    lowest = jnp.min(main) - 2 * jnp.max(jnp.abs(side))
    low, width = lax.fori_loop(0, _ROUNDS, narrow, (lowest, jnp.min(main) - lowest))
    middle = pivots(low - width - 1e-10)[1]
    factors = side / jnp.roll(middle, 1)
    # Any start will do that no symmetry of the assets makes orthogonal to the answer.
    vector = lax.fori_loop(0, 2, solve, np.random.default_rng(0).standard_normal(len(main)))
    return lax.scan(reflect, vector, (reflectors, scales, places[1:]), reverse=True)[0]
