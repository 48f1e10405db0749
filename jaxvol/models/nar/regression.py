"""Least squares with the order chosen by AIC, for the AR and VAR benchmarks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.solvers.least_squares import nested_least_squares


class OrderFit(NamedTuple):
    constant: Array
    slopes: Array
    """(lags, series), with zeros beyond the chosen order."""
    order: Array
    variance: Array
    """The mean squared residual."""


def effective_size(weights: Array) -> tuple[Array, Array]:
    """Kish's, along the last axis; and the factor that makes the weights sum to it.

    Tests and information criteria use those, so that they do not depend on the weights' scale.
    """
    total, squares = jnp.sum(weights, axis=-1), jnp.sum(weights**2, axis=-1)
    scale = total / jnp.where(squares > 0, squares, 1)
    return scale * total, scale


def regress_by_aic(target: Array, lagged: Array, weights: Array) -> OrderFit:
    """Regress on a constant and the first 0, 1, 2... lags in `lagged`: (rows, lags, series).

    All orders use the rows with `weights`. An order needs two rows for each coefficient, since AIC
    would favour a nearly perfect fit. A regressor that is all zeros gets 0 and is not counted.
    """
    _, lags, series = lagged.shape
    design = jnp.column_stack([jnp.ones_like(target), lagged.reshape(len(target), -1)])
    design, target = jnp.where(weights[:, None] > 0, design, 0), jnp.where(weights > 0, target, 0)
    count, scale = effective_size(weights)
    heavy = scale * weights[:, None] * design
    gram, moment, total = heavy.T @ design, target @ heavy, heavy[:, 0] @ target**2
    used = np.arange(len(gram))[:, None] <= series * np.arange(lags + 1)[None]
    fits = nested_least_squares(
        gram, jnp.broadcast_to(moment[:, None], used.shape), jnp.asarray(used)
    )
    squares = jnp.maximum(total - moment @ fits, 1e-12 * total)
    sizes = jnp.sum(used & (jnp.diag(gram) > 0)[:, None], axis=0, dtype=target.dtype)
    order = jnp.argmin(jnp.where(2 * sizes <= count, count * jnp.log(squares) + 2 * sizes, jnp.inf))
    constant, slopes = fits[0, order], fits[1:, order].reshape(lags, series)
    return OrderFit(constant, slopes, order.astype(target.dtype), squares[order] / count)
