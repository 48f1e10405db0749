"""Covariances of an M-estimator."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxvol.checks import one_of
from jaxvol.errors import InputError

Errors = TypeVar("Errors")

COVARIANCE_KINDS = ("robust", "hessian", "opg")

# Loading LAPACK takes a new process longer than all else in a fit and its summary.
_MOST_WITHOUT_LAPACK = 32


class Sums(NamedTuple):
    """What the covariances need of a loss's observations."""

    hessian: Float[Array, "n n"]
    outer: Float[Array, "n n"]
    """The sum of each score's product with itself."""
    days: Array
    """How many scores are not zero."""

    @classmethod
    def of_scores(cls, hessian: Float[Array, "n n"], scores: Float[Array, "time n"]) -> "Sums":
        return cls(hessian, scores.T @ scores, jnp.sum(jnp.any(scores != 0, axis=1)))

    @classmethod
    def of_terms(
        cls, terms: Callable[[Array], Float[Array, " time"]], x: Array, free: Bool[Array, " n"]
    ) -> "Sums":
        """By automatic differentiation of each observation's loss."""

        def total_score(x: Array) -> tuple[Array, Array]:
            scores = jnp.where(free[None], jax.jacfwd(terms)(x), 0)
            return scores.sum(0), scores

        return cls.of_scores(*jax.jacfwd(total_score, has_aux=True)(x))

    def penalised(self, penalty: Callable[[Array], Array] | None, x: Array) -> "Sums":
        if penalty is None:
            return self
        return self._replace(hessian=self.hessian + jax.hessian(penalty)(x))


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


def covariances(
    sums: Sums, free: Bool[Array, " n"], on_bound: Bool[Array, " n"] | None = None
) -> dict[str, Float[Array, "n n"]]:
    """The sandwich (Bollerslev and Wooldridge), inverse-Hessian and outer-product covariances.

    Variables that are not `free` get zeros, and so do those `on_bound` when the Hessian is not
    positive definite with them.
    """
    if on_bound is not None:
        free = free & (~on_bound | jnp.all(jnp.isfinite(inverse_over_free(sums.hessian, free))))
    bread, opg = jax.vmap(inverse_over_free, (0, None))(jnp.stack(sums[:2]), free)
    # With no more days than parameters the outer product is singular, whatever rounding says.
    opg = jnp.where(sums.days > jnp.sum(free, dtype=sums.days.dtype), opg, jnp.nan)
    return {"robust": bread @ sums.outer @ bread, "hessian": bread, "opg": opg}


def estimator_covariances(
    terms: Callable[[Array], Float[Array, " time"]],
    x: Float[Array, " n"],
    on_bound: Bool[Array, " n"] | None = None,
    penalty: Callable[[Array], Array] | None = None,
) -> dict[str, Float[Array, "n n"]]:
    """The `covariances` of all of x, where `terms(x)` holds each observation's loss."""
    free = jnp.ones(len(x), bool)
    return covariances(Sums.of_terms(terms, x, free).penalised(penalty, x), free, on_bound)


def of_kind(errors: Mapping[str, Errors], kind: str, model: object) -> Errors:
    """One kind of the standard errors that a fit of `model` offers."""
    if one_of("kind", kind, COVARIANCE_KINDS) not in errors:
        offered = f"only {', '.join(errors)}" if errors else "no"
        raise InputError(f"this fit of {type(model).__name__} has {offered} standard errors")
    return errors[kind]


def standard_errors(covariance: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN for a variable that was not estimated."""
    variances = jnp.diag(covariance)
    return jnp.sqrt(jnp.where(variances > 0, variances, jnp.nan))
