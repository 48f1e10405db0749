"""The ARMA(1,1)-GARCH(1,1) skewed-t likelihood and its score, in one pass written out by hand.

A daily study makes some fifty million passes. Unlike the general pass, this one keeps every
logarithm out of the loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.distributions import skewed_moments, t_log_constant, t_mean_absolute
from jaxvol.models.univariate.scoring import split_exponent
from jaxvol.solvers.fold import fold
from jaxvol.solvers.problem import Evaluation

_PAIRS = np.triu_indices(8)


class _Carry(NamedTuple):
    previous: Array
    shock: Array
    variance: Array
    d_shock: Array
    d_variance: Array
    mantissas: Array
    """Of the products of the variances and of the density's kernels."""
    exponents: Array
    score: Array
    information: Array


def _shape(nu_and_skew: Array) -> Array:
    """(c, power, mean, sd, left, right), with which -ln f(z) = c + power ln(1 + k u^2).

    Here u = mean + sd z, and ln k is `left` below the mode and `right` above it.
    """
    nu, skew = nu_and_skew
    mean, sd = skewed_moments(t_mean_absolute(nu), skew)
    constant = -jnp.log(2 * sd / (skew + 1 / skew)) - t_log_constant(nu)
    tilt, width = 2 * jnp.log(skew), jnp.log(nu - 2)
    return jnp.stack([constant, (nu + 1) / 2, mean, sd, tilt - width, -tilt - width])


def score_pass(
    theta: Array, first: Array, rows: tuple[Array, Array], backcast: Array, with_curvature: bool
) -> Evaluation:
    """The negative log-likelihood at theta = (mu, ar, ma, omega, alpha, beta, nu, skew).

    `rows` holds the returns after the `first`, and their weights of 0 or 1. The curvature is the
    outer product of the scores.
    """
    mu, ar, ma, omega, alpha, beta = theta[:6]
    d_shape, shape = jax.jacfwd(lambda x: (_shape(x),) * 2, has_aux=True)(theta[6:])
    _, power, mean, sd = shape[:4]
    left, right = jnp.exp(shape[4:])

    def step(c: _Carry, row: tuple[Array, Array]) -> _Carry:
        y, weight = row
        one = np.ones((), y.dtype)
        shock = y - mu - ar * c.previous - ma * c.shock
        d_shock = -jnp.stack([one, c.previous, c.shock]) - ma * c.d_shock
        shrink = 1 / lax.sqrt(c.variance)
        z = shock * shrink
        u = mean + sd * z
        ku = jnp.where(u < 0, left, right) * u
        kernel = 1 + ku * u
        in_u = weight * 2 * power * ku / kernel
        in_variance = shrink * shrink * (weight - in_u * sd * z) * 0.5
        in_mean = in_variance * c.d_variance[:3] + in_u * sd * shrink * d_shock
        in_shape = weight * d_shape[0] + in_u * (
            d_shape[2] + z * d_shape[3] + 0.5 * u * jnp.where(u < 0, d_shape[4], d_shape[5])
        )
        score = jnp.concatenate([in_mean, in_variance * c.d_variance[3:], in_shape])

        information = c.information
        if with_curvature:
            whole = jnp.concatenate([score[:6], in_shape + weight * jnp.log(kernel) * d_shape[1]])
            information += jnp.concatenate([whole[i] * whole[i:] for i in range(8)])
        factors = jnp.where(weight > 0, jnp.stack([c.variance, kernel]), 1)
        mantissas, exponents = split_exponent(c.mantissas * factors)
        news = jnp.stack([one, shock * shock, c.variance])
        return _Carry(
            y,
            shock,
            omega + alpha * shock * shock + beta * c.variance,
            d_shock,
            jnp.concatenate([2 * alpha * shock * d_shock, news]) + beta * c.d_variance,
            mantissas,
            c.exponents + exponents.astype(y.dtype),
            c.score + score,
            information,
        )

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, theta.dtype)

    start = _Carry(
        first,
        zeros(),
        omega + (alpha + beta) * backcast,
        zeros(3),
        jnp.concatenate([zeros(3), zeros(1) + 1, zeros(2) + backcast]),
        zeros(2) + 1,
        zeros(2),
        zeros(8),
        zeros(len(_PAIRS[0]) * with_curvature),
    )
    end = fold(step, start, rows)
    log_variances, log_kernels = jnp.log(end.mantissas) + end.exponents * float(np.log(2))
    value = jnp.sum(rows[1]) * shape[0] + log_variances / 2 + power * log_kernels
    score = end.score + jnp.pad(log_kernels * d_shape[1], (6, 0))
    if not with_curvature:
        return Evaluation(value, score, zeros(8, 8))
    position = np.zeros((8, 8), np.int32)
    position[_PAIRS] = np.arange(len(_PAIRS[0]))
    return Evaluation(value, score, end.information[np.maximum(position, position.T)])
