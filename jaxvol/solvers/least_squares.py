"""Least squares from normal equations that may be singular."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float


def nested_least_squares(
    gram: Float[Array, "n n"], moments: Float[Array, "n fits"], used: Bool[Array, "n fits"]
) -> Float[Array, "n fits"]:
    """Solve each column on its leading `used` regressors, all from one Cholesky factor.

    A regressor that is all zeros gets 0, and identical regressors share their coefficient.
    """
    used = used & (jnp.diag(gram) > 0)[:, None]
    ever = used.any(axis=1)
    # The ridge only keeps the factor finite; one step of refinement takes its bias out again.
    ridge = jnp.where(ever, jnp.finfo(gram.dtype).eps ** 0.7 * jnp.diag(gram), 1)
    factor = jnp.linalg.cholesky(jnp.where(ever[:, None] & ever[None], gram, 0) + jnp.diag(ridge))

    def solve(right: Array) -> Array:
        half = jnp.where(used, solve_triangular(factor, right, lower=True), 0)
        return solve_triangular(factor, half, lower=True, trans="T")

    first = solve(moments)
    return first + solve(moments - gram @ first)


def least_squares(gram: Float[Array, "n n"], moments: Array) -> Array:
    """`gram`'s inverse times a vector or a matrix."""
    columns = moments.reshape(len(gram), -1)
    return nested_least_squares(gram, columns, jnp.ones(columns.shape, bool)).reshape(moments.shape)
