"""One day's loss of a covariance matrix, or of a vector of variances, with its derivatives."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxvol.core.own_loss import one_number
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    cholesky,
    diagonal,
    outer,
    restricted,
    shrunk,
    whiten,
)
from jaxvol.solvers.minimize import Loss

LOSSES = ("qlike", "mse")
_LOG_TWO_PI = math.log(2 * math.pi)


def is_likelihood(loss: Loss) -> bool:
    """QLIKE is the Gaussian likelihood up to a factor and a constant."""
    return loss is None or loss == "qlike"


def _inverse_and_qlike(covariance: Matrix, x: Vector) -> tuple[Matrix, Array]:
    factor = cholesky(covariance)
    inverse = cho_solve((factor, True), jnp.eye(len(x), dtype=x.dtype)).T
    return inverse, 2 * jnp.sum(jnp.log(diagonal(factor.T))) + x @ (inverse @ x)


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


def daily_loss(loss: Loss, spread: Array, x: Vector, seen: Flags) -> Array:
    """The loss over the assets seen; `spread` is a covariance matrix or a vector of variances."""
    x, count = jnp.where(seen, x, 0), jnp.sum(seen, dtype=x.dtype)
    if spread.ndim == 2:
        spread, products = restricted(spread, seen), restricted(outer(x), seen)
    else:
        spread, products = jnp.where(seen, spread, 1), jnp.where(seen, x * x, 1)
    if callable(loss):
        return _own_loss(loss, products, spread, seen)
    if loss == "mse":
        return jnp.sum((products - spread) ** 2) / jnp.maximum(count, 1) ** spread.ndim
    if spread.ndim == 2:
        qlike = _matrix_qlike(spread, x)
    else:
        qlike = jnp.sum(jnp.log(spread) + x * x / spread)
    return qlike if loss == "qlike" else (qlike + count * _LOG_TWO_PI) / 2


def _own_loss(loss: Callable[..., Array], products: Array, spread: Array, seen: Flags) -> Array:
    call = functools.partial(one_number, loss)
    if spread.ndim == 1:
        return jnp.sum(jnp.where(seen, jax.vmap(call)(products, spread), 0))
    return call(products, spread)


def like_a_likelihood(
    loss: Callable[..., Array], truth: Array, usable: Flags
) -> Callable[..., Array]:
    """A user's loss, scaled to rise as the likelihood does when `truth` is halved or doubled.

    Tolerances and step sizes then mean the same in any units.
    """
    wrong = [truth / 2, 2 * truth]
    if truth.ndim == 2:  # A minimum-variance portfolio's loss ignores the size of the matrix.
        wrong.append(shrunk(truth, 0.5))
    right, *others = (_own_loss(loss, truth, spread, usable) for spread in (truth, *wrong))
    rise = lax.stop_gradient(jnp.sum(jnp.abs(jnp.stack(others) - right)))
    known = jnp.isfinite(rise) & (rise > 0)
    factor = jnp.where(known, jnp.sum(usable, dtype=truth.dtype) / (4 * rise), 1)
    return lambda products, spread: factor * one_number(loss, products, spread)


def daily_derivatives(
    loss: Loss, spread: Array, x: Vector, seen: Flags
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """`daily_loss`, its gradient in the spread, and a function that gives its curvature.

    That function takes the spread's change along each parameter.
    """
    if loss is None and spread.ndim == 2:
        return _likelihood_derivatives(spread, x, seen)
    value, slope = jax.value_and_grad(lambda s: daily_loss(loss, s, x, seen))(spread)

    def curvature(changes: Array) -> Array:
        changes = changes.reshape(len(changes), -1)
        if callable(loss):
            return outer(changes @ slope.ravel())
        if loss == "mse":
            cells = seen if spread.ndim == 1 else (seen[:, None] & seen[None]).ravel()
            bend = jnp.where(cells, 2 / jnp.sum(cells, dtype=x.dtype), 0)
        else:
            bend = jnp.where(seen, 0.5 / spread**2, 0)
        return (changes * bend[None]) @ changes.T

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
