"""Least squares with the order chosen by AIC, for the AR and VAR benchmarks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular


class Regression(NamedTuple):
    constant: Array
    slopes: Array
    """(lags, series), with zeros beyond the chosen order."""
    order: Array
    variance: Array
    """The mean squared residual."""


def regress_by_aic(target: Array, lagged: Array, rows: Array) -> Regression:
    """Regress on a constant and the first 0, 1, 2... lags in `lagged`: (rows, lags, series).

    All orders use the same `rows`. An order needs two rows for each coefficient, since AIC would
    otherwise favour a nearly perfect fit. A regressor that is all zeros gets 0 and is not counted.
    """
    _, lags, series = lagged.shape
    design = jnp.column_stack([jnp.ones_like(target), lagged.reshape(len(target), -1)])
    design, target = jnp.where(rows[:, None], design, 0), jnp.where(rows, target, 0)
    count, gram = jnp.sum(rows, dtype=target.dtype), design.T @ design
    live = jnp.diag(gram) > 0
    ridge = jnp.where(live, 1e-12 * jnp.diag(gram), 1)
    # The leading block of a Cholesky factor is the factor of the smaller regression.
    factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))
    rotated = solve_triangular(factor, target @ design, lower=True)
    last = series * np.arange(lags + 1)
    total = target @ target
    squares = jnp.maximum(total - jnp.cumsum(rotated**2)[last], 1e-12 * total)
    sizes = jnp.cumsum(live.astype(target.dtype))[last]
    order = jnp.argmin(jnp.where(2 * sizes <= count, count * jnp.log(squares) + 2 * sizes, jnp.inf))
    kept = jnp.where(np.arange(len(rotated)) <= series * order, rotated, 0)
    coefficients = solve_triangular(factor, kept, lower=True, trans=1)
    slopes = coefficients[1:].reshape(lags, series)
    return Regression(coefficients[0], slopes, order.astype(target.dtype), squares[order] / count)
