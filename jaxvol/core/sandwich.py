"""Covariances of an M-estimator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

COVARIANCE_KINDS = ("robust", "hessian", "opg")

# Loading LAPACK takes a new process longer than all else in a fit and its summary.
_MOST_WITHOUT_LAPACK = 32


def inverse_over_free(matrix: Array, free: Array) -> Array:
    """Invert over the free variables. A singular or indefinite matrix gives NaN."""
    both = free[:, None] & free[None]
    scale = jnp.where(free, jax.lax.rsqrt(jnp.diag(matrix)), 1)
    scale = scale[:, None] * scale[None]
    identity = jnp.eye(len(free), dtype=matrix.dtype)
    return jnp.where(both, _inverse(jnp.where(both, matrix * scale, identity)) * scale, 0)


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix, or else NaN."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > _MOST_WITHOUT_LAPACK:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity)

    def eliminate(table: Array, unit: Array) -> tuple[Array, None]:
        row, column = unit @ table, table[:, : len(unit)] @ unit
        pivot = jnp.where(column @ unit > 0, column @ unit, jnp.nan)
        return table - (column - unit)[:, None] * (row / pivot)[None], None

    table = jnp.concatenate([(matrix + matrix.T) / 2, identity], axis=1)
    return jax.lax.scan(eliminate, table, identity)[0][:, len(matrix) :]


def sandwich(influence: Float[Array, "time n"], horizon: int = 1) -> Float[Array, "n n"]:
    """The robust covariance, from each observation's score times the inverse Hessian.

    Errors `horizon` rows ahead overlap, so Bartlett weights cover the first `horizon` - 1 lags.
    """
    found = influence.T @ influence
    for lag in range(1, horizon):
        lagged = influence[lag:].T @ influence[:-lag]
        found += (1 - lag / horizon) * (lagged + lagged.T)
    return found


def covariances_from(
    hessian: Float[Array, "n n"], scores: Float[Array, "time n"], free: Bool[Array, " n"]
) -> dict[str, Float[Array, "n n"]]:
    """The sandwich (Bollerslev and Wooldridge), inverse-Hessian and outer-product covariances."""
    bread = inverse_over_free(hessian, free)
    # With no more days than parameters the outer product is singular, whatever rounding says.
    days = jnp.sum(jnp.any(scores != 0, axis=1))
    opg = jnp.where(days > jnp.sum(free), inverse_over_free(scores.T @ scores, free), jnp.nan)
    return {"robust": sandwich(scores @ bread), "hessian": bread, "opg": opg}


def estimator_covariances(
    terms: Callable[[Array], Float[Array, " time"]],
    x: Float[Array, " n"],
    free: Bool[Array, " n"] | None = None,
    on_bound: Bool[Array, " n"] | None = None,
    penalty: Callable[[Array], Array] | None = None,
) -> dict[str, Float[Array, "n n"]]:
    """`covariances_from` a loss, by automatic differentiation.

    `terms(x)` holds each observation's loss. Variables that are not `free` get zeros, and so do
    those `on_bound` when the Hessian is not positive definite with them.
    """
    estimated = free = jnp.ones(len(x), bool) if free is None else free

    def total_score(x: Array) -> tuple[Array, Array]:
        scores = jnp.where(estimated[None], jax.jacfwd(terms)(x), 0)
        return scores.sum(0), scores

    hessian, scores = jax.jacfwd(total_score, has_aux=True)(x)
    if penalty is not None:
        hessian += jax.hessian(penalty)(x)
    if on_bound is not None:
        free = free & (~on_bound | jnp.all(jnp.isfinite(inverse_over_free(hessian, free))))
    return covariances_from(hessian, scores, free)


def standard_errors(covariance: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN for a variable that was not estimated."""
    variances = jnp.diag(covariance)
    return jnp.sqrt(jnp.where(variances > 0, variances, jnp.nan))
