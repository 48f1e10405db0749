"""Loss, score and information of a variance recursion in one pass over the data.

The derivatives of the state ride in the loop's carry (forward mode), so no path is stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.models.params import Layout, Params
from jaxvol.models.univariate.criteria import Criterion, Row
from jaxvol.solvers.fold import fold
from jaxvol.solvers.problem import Evaluation

Observe = Callable[[Params, PyTree, Row], tuple[PyTree, Array, Array]]
"""(params, state, row) -> (next state, shock, variance)."""


class _Sums(NamedTuple):
    value: Array
    rounding: Array
    mantissa: Array
    exponent: Array
    score: Array
    information: Array


def split_exponent(x: Array) -> tuple[Array, Array]:
    """A positive x as m * 2**k with m in [1, 2): `frexp` without its special cases."""
    info = jnp.finfo(x.dtype)
    word: Any = np.dtype(f"int{info.bits}").type
    bias = info.maxexp - 1
    bits = lax.bitcast_convert_type(x, word)
    fraction = (bits & word((1 << info.nmant) - 1)) | word(bias << info.nmant)
    exponent = lax.shift_right_logical(bits, word(info.nmant)) - word(bias)
    return lax.bitcast_convert_type(fraction, x.dtype), exponent


def _upper_triangle(vector: Array, weight: Array | float) -> Array:
    weighted = weight * vector
    return jnp.concatenate([weighted[i] * vector[i:] for i in range(len(vector))])


def score_pass(
    observe: Observe,
    begin: Callable[[Params], PyTree],
    criterion: Criterion,
    layout: Layout,
    theta: Array,
    rows: Row,
    typical: Array,
    with_curvature: bool,
) -> Evaluation:
    """Sum the loss of `rows`, each times its "weight" of 0 or 1, with variances over `typical`."""
    n, dtype = len(theta), theta.dtype
    seeds: Any = np.eye(n, dtype=dtype)
    shrink = 1 / typical

    def step(carry: tuple[PyTree, PyTree, _Sums], row: Row) -> tuple[PyTree, PyTree, _Sums]:
        state, d_state, sums = carry

        def move(seed: Array, d_state: PyTree) -> tuple[Any, Any]:
            return jax.jvp(
                lambda theta, state: observe(layout.unflatten(theta), state, row),
                (theta, state),
                (seed, d_state),
            )

        (state, shock, h), (d_state, d_shock, d_h) = jax.vmap(move, out_axes=(None, 0))(
            seeds, d_state
        )
        weight, precision = row["weight"], 1 / jnp.where(h > 0, h, jnp.nan)

        def weighted(params: Params, shock: Array, h: Array, precision: Array) -> Array:
            return weight * criterion.rest(params, shock, h, precision, row)

        rest, (in_params, in_shock, in_h, in_precision) = jax.value_and_grad(
            weighted, (0, 1, 2, 3)
        )(layout.unflatten(theta), shock, h, precision)
        in_h += precision * (weight * criterion.log_weight - precision * in_precision)
        score = in_h * d_h + in_shock * d_shock + layout.flatten(in_params)

        # Single precision needs Kahan's compensation to tell nearby likelihoods apart.
        value, rounding = sums.value + (rest - sums.rounding), sums.rounding
        if dtype != np.float64:
            rounding = (value - sums.value) - (rest - sums.rounding)
        mantissa, exponent = split_exponent(sums.mantissa * jnp.where(weight > 0, h * shrink, 1))

        information = sums.information
        if with_curvature:
            bends = criterion.information(h, precision)
            if bends is None:
                information += _upper_triangle(score, 1.0)
            else:
                information += _upper_triangle(d_h, weight * bends[0])
                information += _upper_triangle(d_shock, weight * bends[1])
        exponent = sums.exponent + exponent.astype(dtype)
        sums = _Sums(value, rounding, mantissa, exponent, sums.score + score, information)
        return state, d_state, sums

    state, d_state = jax.vmap(
        lambda seed: jax.jvp(lambda theta: begin(layout.unflatten(theta)), (theta,), (seed,)),
        out_axes=(None, 0),
    )(seeds)
    zero = np.zeros((), dtype)
    pairs = np.zeros(n * (n + 1) // 2 * with_curvature, dtype)
    empty: Any = _Sums(zero, zero, zero + 1, zero, np.zeros(n, dtype), pairs)  # type: ignore[arg-type]
    sums = fold(step, (state, d_state, empty), rows)[2]

    logs = jnp.log(sums.mantissa) + sums.exponent * float(np.log(2))
    value = sums.value + criterion.log_weight * logs
    if not with_curvature:
        return Evaluation(value, sums.score, jnp.zeros((n, n), dtype))
    position = np.zeros((n, n), np.int32)
    position[np.triu_indices(n)] = np.arange(len(pairs))
    return Evaluation(value, sums.score, sums.information[np.maximum(position, position.T)])
