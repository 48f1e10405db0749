"""Least squares from normal equations that may be singular.

There is one rule: a regressor that is all zeros gets 0, and identical regressors share their
coefficient. A tiny ridge keeps the solution finite, and one step of refinement takes its bias out.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jaxvol.solvers.quadratic import solve_definite

_FEW = 12
"""Up to this many regressors, elimination in place beats a call of LAPACK, and fuses on a GPU."""


def _ridge(gram: Array) -> Array:
    return float(jnp.finfo(gram.dtype).eps) ** 0.7 * jnp.diag(gram)


def _small_inverse(gram: Array) -> Array:
    used, identity = jnp.diag(gram) > 0, jnp.eye(len(gram), dtype=gram.dtype)
    ridged = gram + identity * jnp.where(used, _ridge(gram), 1)[None]
    return jnp.where(used[None], jax.vmap(solve_definite, (None, 0))(ridged, identity), 0)


def nested_least_squares(
    gram: Float[Array, "n n"], moments: Float[Array, "n fits"], used: Bool[Array, "n fits"]
) -> Float[Array, "n fits"]:
    """Solve each column on its leading `used` regressors, all from one Cholesky factor."""
    used = used & (jnp.diag(gram) > 0)[:, None]
    ever = used.any(axis=1)
    ridge = jnp.diag(jnp.where(ever, _ridge(gram), 1))
    factor = jnp.linalg.cholesky(jnp.where(ever[:, None] & ever[None], gram, 0) + ridge)

    def solve(right: Array) -> Array:
        half = jnp.where(used, solve_triangular(factor, right, lower=True), 0)
        return solve_triangular(factor, half, lower=True, trans="T")

    first = solve(moments)
    return first + solve(moments - gram @ first)


def least_squares(gram: Float[Array, "n n"], moments: Array) -> Array:
    """`gram`'s inverse times a vector or a matrix."""
    if not len(gram):
        return moments
    columns = moments.reshape(len(gram), -1)
    if len(gram) > _FEW:
        found = nested_least_squares(gram, columns, jnp.ones(columns.shape, bool))
        return found.reshape(moments.shape)

    def times(matrix: Array, columns: Array) -> Array:
        return jnp.sum(matrix[:, :, None] * columns[None], axis=1)

    inverse = _small_inverse(gram)
    first = times(inverse, columns)
    return (first + times(inverse, columns - times(gram, first))).reshape(moments.shape)


def is_collinear(gram: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether the rule had to decide: some regressor is zero, or is made up of the others."""
    shares = jnp.diag(least_squares(gram, gram))
    return jnp.any(shares < 1 - 1e-3)
