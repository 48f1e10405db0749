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


def regress_by_aic(target: Array, lagged: Array, rows: Array) -> OrderFit:
    """Regress on a constant and the first 0, 1, 2... lags in `lagged`: (rows, lags, series).

    All orders use the same `rows`. An order needs two rows for each coefficient, since AIC would
    otherwise favour a nearly perfect fit. A regressor that is all zeros gets 0 and is not counted.
    """
    _, lags, series = lagged.shape
    design = jnp.column_stack([jnp.ones_like(target), lagged.reshape(len(target), -1)])
    design, target = jnp.where(rows[:, None], design, 0), jnp.where(rows, target, 0)
    count, gram = jnp.sum(rows, dtype=target.dtype), design.T @ design
    moment, total = target @ design, target @ target
    used = np.arange(len(gram))[:, None] <= series * np.arange(lags + 1)[None]
    fits = nested_least_squares(
        gram, jnp.broadcast_to(moment[:, None], used.shape), jnp.asarray(used)
    )
    squares = jnp.maximum(total - moment @ fits, 1e-12 * total)
    sizes = jnp.sum(used & (jnp.diag(gram) > 0)[:, None], axis=0, dtype=target.dtype)
    order = jnp.argmin(jnp.where(2 * sizes <= count, count * jnp.log(squares) + 2 * sizes, jnp.inf))
    constant, slopes = fits[0, order], fits[1:, order].reshape(lags, series)
    return OrderFit(constant, slopes, order.astype(target.dtype), squares[order] / count)
