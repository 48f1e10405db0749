"""One day's loss of a covariance matrix, or of a vector of variances, with its derivatives."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.core.own_loss import one_number
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    cholesky,
    diagonal,
    inverted,
    outer,
    restricted,
    shrunk,
    whiten,
)
from jaxvol.solvers.minimize import Loss

LOSSES = ("likelihood", "qlike", "mse")
_LOG_TWO_PI = math.log(2 * math.pi)


def is_likelihood(loss: Loss) -> bool:
    """QLIKE is the Gaussian likelihood up to a factor and a constant."""
    return loss in (None, "likelihood", "qlike")


def _inverse_and_qlike(covariance: Matrix, x: Vector) -> tuple[Matrix, Array]:
    inverse, log_determinant = inverted(covariance)
    return inverse, log_determinant + x @ (inverse @ x)


@jax.custom_jvp
def _matrix_qlike(covariance: Matrix, x: Vector) -> Array:
    factor = cholesky(covariance)
    return 2 * jnp.sum(jnp.log(diagonal(factor))) + jnp.sum(whiten(factor, x[:, None]) ** 2)


@_matrix_qlike.defjvp
def _matrix_qlike_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """One inverse serves every direction; differentiating the factor would cost one for each."""
    inverse, value = _inverse_and_qlike(*primals)
    solved = inverse @ primals[1]
    return value, jnp.sum((inverse - outer(solved)) * tangents[0]) + 2 * solved @ tangents[1]


def day_weight(weight: Array, seen: Array) -> Array:
    """A matrix's loss has no term for each asset, so it takes the mean weight of those seen."""
    count = jnp.sum(seen, axis=-1, dtype=weight.dtype)
    return jnp.sum(jnp.where(seen, weight, 0), axis=-1) / jnp.maximum(count, 1)


def rescaled(spread: Array, scale: Vector | None) -> Array:
    """The covariance matrix, or the variances, of returns that are multiplied by `scale`."""
    if scale is None:
        return spread
    return spread * (outer(scale) if spread.ndim == 2 else scale * scale)


def daily_loss(
    loss: Loss, spread: Array, x: Vector, seen: Flags, weight: Vector | None = None
) -> Array:
    """The loss over the assets seen; `spread` is a covariance matrix or a vector of variances."""
    x = jnp.where(seen, x, 0)
    if spread.ndim == 1:
        terms = _variance_losses(loss, jnp.where(seen, spread, 1), x, seen)
        return jnp.sum(jnp.where(seen, terms if weight is None else terms * weight, 0))
    value = _matrix_loss(loss, restricted(spread, seen), x, seen)
    return value if weight is None else value * day_weight(weight, seen)


def _variance_losses(loss: Loss, variances: Vector, x: Vector, seen: Flags) -> Vector:
    if callable(loss):
        return jax.vmap(functools.partial(one_number, loss))(jnp.where(seen, x * x, 1), variances)
    if loss == "mse":
        return (x * x - variances) ** 2 / jnp.maximum(jnp.sum(seen, dtype=x.dtype), 1)
    qlike = jnp.log(variances) + x * x / variances
    return qlike if loss == "qlike" else (qlike + _LOG_TWO_PI) / 2


def _matrix_loss(loss: Loss, covariance: Matrix, x: Vector, seen: Flags) -> Array:
    products, count = restricted(outer(x), seen), jnp.sum(seen, dtype=x.dtype)
    if callable(loss):
        return one_number(loss, products, covariance)
    if loss == "mse":
        return jnp.sum((products - covariance) ** 2) / jnp.maximum(count, 1) ** 2
    qlike = _matrix_qlike(covariance, x)
    return qlike if loss == "qlike" else (qlike + count * _LOG_TWO_PI) / 2


def _own_loss(loss: Callable[..., Array], products: Array, spread: Array, seen: Flags) -> Array:
    call = functools.partial(one_number, loss)
    if spread.ndim == 1:
        return jnp.sum(jnp.where(seen, jax.vmap(call)(products, spread), 0))
    return call(products, spread)


def likelihood_factor(loss: Callable[..., Array], truth: Array, usable: Flags) -> Array:
    """What makes a user's loss rise as the likelihood does when `truth` is halved or doubled.

    Tolerances and step sizes then mean the same in any units.
    """
    wrong = [truth / 2, 2 * truth]
    if truth.ndim == 2:  # A minimum-variance portfolio's loss ignores the size of the matrix.
        wrong.append(shrunk(truth, 0.5))
    right, *others = (_own_loss(loss, truth, spread, usable) for spread in (truth, *wrong))
    rise = jnp.sum(jnp.abs(jnp.stack(others) - right))
    known = jnp.isfinite(rise) & (rise > 0)
    return jnp.where(known, jnp.sum(usable, dtype=truth.dtype) / (4 * jnp.where(known, rise, 1)), 1)


def daily_derivatives(
    loss: Loss, spread: Array, x: Vector, seen: Flags, weight: Vector | None = None
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """`daily_loss`, its gradient in the spread, and a function that gives its curvature.

    That function takes the spread's change along each parameter.
    """
    share = 1.0 if weight is None else weight if spread.ndim == 1 else day_weight(weight, seen)
    if loss is None and spread.ndim == 2:
        value, slope, unweighted = _likelihood_derivatives(spread, x, seen)
        return share * value, share * slope, lambda changes: share * unweighted(changes)
    value, slope = jax.value_and_grad(lambda s: daily_loss(loss, s, x, seen, weight))(spread)

    def curvature(changes: Array) -> Array:
        changes = changes.reshape(len(changes), -1)
        if callable(loss):
            return outer(changes @ slope.ravel())
        if loss == "mse":
            cells = seen if spread.ndim == 1 else (seen[:, None] & seen[None]).ravel()
            bend = jnp.where(cells, 2 / jnp.sum(cells, dtype=x.dtype), 0)
        else:
            bend = jnp.where(seen, 0.5 / spread**2, 0)
        return (changes * (share * bend)[None]) @ changes.T

    return value, slope, curvature


def _likelihood_derivatives(
    covariance: Matrix, x: Vector, seen: Flags
) -> tuple[Array, Array, Callable[[Array], Array]]:
    x = jnp.where(seen, x, 0)
    inverse, qlike = _inverse_and_qlike(restricted(covariance, seen), x)
    inverse = jnp.where(seen[:, None] & seen[None], inverse, 0)
    solved = inverse @ x

    def curvature(changes: Array) -> Array:
        """The mean of the observed and expected information, which needs no matrix product."""
        moved = changes @ solved
        return moved @ inverse @ moved.T / 2

    value = (qlike + jnp.sum(seen, dtype=x.dtype) * _LOG_TWO_PI) / 2
    return value, (inverse - outer(solved)) / 2, curvature


def spread_of(expected: dict[str, Array]) -> Array:
    return expected.get("covariance", expected["variance"])
