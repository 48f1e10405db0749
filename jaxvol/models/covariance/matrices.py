"""Operations on one day's covariance matrix: gaps and scaling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

Matrix = Float[Array, "assets assets"]
Vector = Float[Array, " assets"]
Flags = Bool[Array, " assets"]

WIDE = 16
"""From this many assets on, a day's arithmetic costs enough to be worth a larger kernel."""

# Each block of an inverse is compiled apart.
_MOST_BLOCKS = 4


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


@jax.custom_jvp
def inverted(matrix: Matrix) -> tuple[Matrix, Array]:
    """The inverse of a positive definite matrix, and the logarithm of its determinant.

    The inverse of its Cholesky factor grows by a block of rows at a time. Most of the work is then
    in matrix products, which are several times as fast as LAPACK's triangular solves.
    """
    size = len(matrix)
    edges = np.linspace(0, size, np.clip(size // WIDE, 1, _MOST_BLOCKS) + 1).astype(int)
    root = _inverse_factor(matrix[: edges[1], : edges[1]])
    for first, last in itertools.pairwise(edges[1:]):
        links = matrix[first:last, :first] @ root.T
        corner = _inverse_factor(matrix[first:last, first:last] - links @ links.T)
        above = jnp.pad(root, ((0, 0), (0, last - first)))
        root = jnp.block([[above], [-corner @ (links @ root), corner]])
    return root.T @ root, -2 * jnp.sum(jnp.log(diagonal(root)))


@inverted.defjvp
def _inverted_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple:
    inverse, _ = found = inverted(*primals)
    return found, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse * tangents[0]))


def _inverse_factor(matrix: Matrix) -> Matrix:
    # Solving from the right is the fastest way, and leaves the result in row order.
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(cholesky(matrix), identity, lower=True, transpose_a=True).T


def to_correlation(matrix: Matrix) -> Matrix:
    # Going back through this sum costs far less than going back through `diagonal`'s slice.
    variances = jnp.sum(jnp.where(on_diagonal(len(matrix)), matrix, 0), axis=0)
    return matrix * outer(lax.rsqrt(variances))


def shrunk(matrix: Matrix, share: Array | float) -> Matrix:
    """The same variances, with every correlation reduced by `share` of itself."""
    return jnp.where(on_diagonal(len(matrix)), matrix, (1 - share) * matrix)


def definite(matrix: Matrix) -> Matrix:
    """A semi-definite matrix, such as that of two identical assets, made safe to factorise."""
    return shrunk(matrix, max(1e-8, 100 * float(jnp.finfo(matrix.dtype).eps)))


def products_given(x: Vector, seen: Flags, covariance: Matrix) -> Matrix:
    """The expectation of x x' for a normal x, given the entries seen."""
    rows = jnp.where(seen[:, None], jnp.concatenate([covariance, x[:, None]], axis=1), 0)
    white = whiten(cholesky(restricted(covariance, seen)), rows)
    explained = white[:, :-1].T @ white
    return outer(explained[:, -1]) + covariance - explained[:, :-1]
