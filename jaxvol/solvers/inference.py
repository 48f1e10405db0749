"""Covariances of an M-estimator, by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

COVARIANCE_KINDS = ("robust", "hessian", "opg")


def inverse_over_free(matrix: Array, free: Array) -> Array:
    """Invert over the free variables. A singular or indefinite matrix gives NaN."""
    both = free[:, None] & free[None]
    scale = jnp.where(free, jax.lax.rsqrt(jnp.diag(matrix)), 1)
    scale = scale[:, None] * scale[None]
    identity = jnp.eye(len(free), dtype=matrix.dtype)
    factor = jnp.linalg.cholesky(jnp.where(both, matrix * scale, identity))
    return jnp.where(both, jax.scipy.linalg.cho_solve((factor, True), identity) * scale, 0)


def estimator_covariances(
    terms: Callable[[Array], Float[Array, " time"]],
    x: Float[Array, " n"],
    free: Bool[Array, " n"] | None = None,
    on_bound: Bool[Array, " n"] | None = None,
) -> dict[str, Float[Array, "n n"]]:
    """The sandwich (Bollerslev and Wooldridge), inverse-Hessian and outer-product covariances.

    `terms(x)` holds each observation's loss. Variables that are not `free` get zeros, and so do
    those `on_bound` when the Hessian is not positive definite with them.
    """
    estimated = free = jnp.ones(len(x), bool) if free is None else free

    def total_score(x: Array) -> tuple[Array, Array]:
        scores = jnp.where(estimated[None], jax.jacfwd(terms)(x), 0)
        return scores.sum(0), scores

    hessian, scores = jax.jacfwd(total_score, has_aux=True)(x)
    outer = scores.T @ scores
    if on_bound is not None:
        free = free & (~on_bound | jnp.all(jnp.isfinite(inverse_over_free(hessian, free))))
    bread = inverse_over_free(hessian, free)
    return {
        "robust": bread @ outer @ bread,
        "hessian": bread,
        "opg": inverse_over_free(outer, free),
    }


def standard_errors(covariance: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN for a variable that was not estimated."""
    variances = jnp.diag(covariance)
    return jnp.sqrt(jnp.where(variances > 0, variances, jnp.nan))
