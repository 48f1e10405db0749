"""Operations on one day's covariance matrix: gaps and scaling."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxvol.backends.lanes import when

Matrix = Float[Array, "assets assets"]
Vector = Float[Array, " assets"]
Flags = Bool[Array, " assets"]

WIDE = 16
"""From this many assets on, a day's arithmetic costs enough to be worth a larger kernel."""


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
    # The transpose of a symmetric matrix is already in LAPACK's order, which saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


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


def has_gaps(seen: Flags, wanted: Flags) -> Array:
    return jnp.any(wanted & ~seen) & jnp.any(seen)


def products_given(x: Vector, seen: Flags, covariance: Matrix) -> Matrix:
    """The expectation of x x' for a normal x, given the entries seen."""
    rows = jnp.where(seen[:, None], jnp.concatenate([covariance, x[:, None]], axis=1), 0)
    white = whiten(cholesky(restricted(covariance, seen)), rows)
    explained = white[:, :-1].T @ white
    return outer(explained[:, -1]) + covariance - explained[:, :-1]


def expected_products(x: Vector, seen: Flags, wanted: Flags, moments: Matrix) -> Matrix:
    """x x', or on a day with gaps its expectation under semi-definite `moments`.

    Filling each gap with its forecast would be simpler, but can make the result indefinite.
    """
    return when(
        has_gaps(seen, wanted),
        lambda: products_given(x, seen, definite(restricted(moments, wanted))),
        outer(jnp.where(seen, x, 0)),
    )
