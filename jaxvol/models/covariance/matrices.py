"""Operations on one day's covariance matrix: gaps, scaling and the repair."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

Matrix = Float[Array, "assets assets"]
Vector = Float[Array, " assets"]
Flags = Bool[Array, " assets"]


def outer(x: Array) -> Array:
    return x[:, None] * x[None]


def diagonal(matrix: Matrix) -> Vector:
    # A strided slice, whose derivatives are cheaper than those of `jnp.diag`'s gather.
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def on_diagonal(size: int) -> Array:
    return jnp.eye(size, dtype=bool)


def restricted(matrix: Matrix, keep: Flags) -> Matrix:
    """The identity outside the kept assets, so that determinants and solves ignore the others."""
    return jnp.where(keep[:, None] & keep[None], matrix, jnp.eye(len(keep), dtype=matrix.dtype))


def cholesky(matrix: Matrix) -> Matrix:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def whiten(factor: Matrix, columns: Array) -> Array:
    return lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)


def to_correlation(matrix: Matrix) -> Matrix:
    return matrix * outer(lax.rsqrt(diagonal(matrix)))


def shrunk(matrix: Matrix, share: Array | float) -> Matrix:
    """The same variances, with every correlation reduced by `share` of itself."""
    return jnp.where(on_diagonal(len(matrix)), matrix, (1 - share) * matrix)


def definite(matrix: Matrix) -> Matrix:
    """A semi-definite matrix, such as that of two identical assets, made safe to factorise."""
    return shrunk(matrix, max(1e-8, 100 * float(jnp.finfo(matrix.dtype).eps)))


def second_moments(x: Float[Array, "rows assets"], seen: Bool[Array, "rows assets"]) -> Matrix:
    """The mean of x x'. Gaps count as zeros and each column is scaled to its own mean square.

    Unlike pairwise means, that is always positive semi-definite.
    """
    counts = jnp.sum(seen, axis=0, dtype=x.dtype)
    scaled = jnp.where(seen, x, 0) * lax.rsqrt(jnp.maximum(counts, 1))[None]
    return restricted(scaled.T @ scaled, counts > 0)


def expected_products(x: Vector, seen: Flags, wanted: Flags, covariance: Matrix) -> Matrix:
    """x x', or on a day with gaps its expectation given the entries seen, for a normal x."""
    x = jnp.where(seen, x, 0)

    def with_gaps() -> Matrix:
        rows = jnp.concatenate([jnp.where(seen[:, None], covariance, 0), x[:, None]], axis=1)
        white = whiten(cholesky(restricted(covariance, seen)), rows)
        explained = white[:, :-1].T @ white
        return outer(explained[:, -1]) + covariance - explained[:, :-1]

    return lax.cond(jnp.any(wanted & ~seen) & jnp.any(seen), with_gaps, lambda: outer(x))


@jax.custom_jvp
def _lowest_mode(correlation: Matrix, floor: Array) -> tuple[Array, Vector]:
    """The least eigenvalue and its vector; (floor, 0) if none is below the floor."""
    identity = jnp.eye(len(correlation), dtype=correlation.dtype)

    def decompose() -> tuple[Array, Vector]:
        values, vectors = jnp.linalg.eigh(correlation, symmetrize_input=False)
        return values[0], vectors[:, 0]

    # A factorisation answers the question at a twentieth of the cost of the eigenvalues.
    above = jnp.isfinite(cholesky(correlation - floor * identity)[-1, -1])
    return lax.cond(above, lambda: (floor, jnp.zeros_like(correlation[0])), decompose)


@_lowest_mode.defjvp
def _lowest_mode_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Unlike the derivative of `eigh`, this stays finite where eigenvalues repeat."""
    correlation, floor = primals
    value, vector = _lowest_mode(correlation, floor)
    push = tangents[0] @ vector
    change = vector @ push
    ridge = np.sqrt(jnp.finfo(value.dtype).eps).item()
    shifted = (
        correlation + outer(vector) + (ridge - value) * jnp.eye(len(vector), dtype=value.dtype)
    )
    turn = jax.scipy.linalg.cho_solve((cholesky(shifted), True), change * vector - push)
    return (value, vector), (change, turn)


def repair(covariance: Matrix, floor: float = 0.1) -> tuple[Matrix, Array]:
    """Shrink the correlations until their least eigenvalue is `floor`, keeping the variances.

    Also returns the share by which they were shrunk, which is 0 if there was no need.

    >>> round(float(repair(jnp.array([[1.0, 2.4], [2.4, 4.0]]))[0][0, 1]), 3)
    1.8
    """
    least = _lowest_mode(to_correlation(covariance), jnp.asarray(floor, covariance.dtype))[0]
    share = (floor - least) / (1 - least)
    return shrunk(covariance, share), share
