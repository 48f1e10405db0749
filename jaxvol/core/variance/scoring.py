"""Loss, score and information of a variance recursion in one pass over the data.

The derivatives of the state ride in the loop's carry (forward mode), so no path is stored.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.core.criteria import Criterion, Row, is_likelihood
from jaxvol.core.params import Layout, Params
from jaxvol.solvers.minimize import Loss
from jaxvol.solvers.problem import Evaluation

if TYPE_CHECKING:
    from jaxvol.core.variance.model import VarianceModel


class Carry(NamedTuple):
    state: PyTree
    d_state: PyTree
    value: Any
    rounding: Any
    mantissa: Any
    """With `exponent`, the product of the variances."""
    exponent: Any
    score: Any
    information: Any
    """Its upper triangle."""


def weighted(rows: Row, present: Any, typical: Array, loss: Loss, unit: Any = 1) -> Row:
    """One row or many, with the "weight" of each in the loss, which is 0 if a "proxy" is missing.

    A likelihood is that of the returns, even if the model reads realized variances.
    """
    if "realized" in rows and not is_likelihood(loss):
        present = present & ~jnp.isnan(rows["realized"])
        rows = {**rows, "proxy": jnp.where(present, rows["realized"], typical)}
    weight = present.astype(typical.dtype)
    if "sample_weight" in rows:
        weight = jnp.where(present, rows["sample_weight"] * (1 / unit), 0)
    return {**rows, "weight": weight}


def observe(
    model: "VarianceModel", params: Params, state: PyTree, row: Row
) -> tuple[PyTree, Array, Array]:
    """The next state, the shock and its variance."""
    state, mean, variance = model.observe(params, state, row["y"], row)
    return state, row["y"] - mean, variance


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


def first_carry(begin: Callable[[Params], PyTree], layout: Layout, theta: Array) -> Carry:
    n, dtype = len(theta), theta.dtype
    state, d_state = jax.vmap(
        lambda seed: jax.jvp(lambda theta: begin(layout.unflatten(theta)), (theta,), (seed,)),
        out_axes=(None, 0),
    )(np.eye(n, dtype=dtype))
    zero, pairs = np.zeros((), dtype), np.zeros(n * (n + 1) // 2, dtype)
    exponent = np.zeros((), f"int{8 * dtype.itemsize}")
    return Carry(
        state, d_state, zero, zero, np.ones((), dtype), exponent, np.zeros(n, dtype), pairs
    )


def step(
    model: "VarianceModel",
    criterion: Criterion,
    layout: Layout,
    theta: Array,
    typical: Array,
    carry: Carry,
    row: Row,
) -> Carry:
    """Add one row's loss times its weight, with variances over `typical`."""

    def move(seed: Any, d_state: PyTree) -> tuple[Any, Any]:
        return jax.jvp(
            lambda theta, state: observe(model, layout.unflatten(theta), state, row),
            (theta, carry.state),
            (seed, d_state),
        )

    (state, shock, h), (d_state, d_shock, d_h) = jax.vmap(move, out_axes=(None, 0))(
        np.eye(len(theta), dtype=theta.dtype), carry.d_state
    )
    weight, precision = row["weight"], 1 / h

    def term(params: Params, shock: Array, h: Array, precision: Array) -> Array:
        return weight * criterion.rest(params, shock, h, precision, row)

    rest, (in_params, in_shock, in_h, in_precision) = jax.value_and_grad(term, (0, 1, 2, 3))(
        layout.unflatten(theta), shock, h, precision
    )
    in_h += precision * (weight * criterion.log_weight - precision * in_precision)
    score = in_h * d_h + in_shock * d_shock + layout.flatten(in_params)

    # Under unequal weights the logarithms do not sum to that of a product.
    per_weight: Any = 1.0
    ratio = jnp.where(weight > 0, h / typical, 1)
    if "sample_weight" in row:
        rest += weight * criterion.log_weight * jnp.log(ratio)
        ratio, per_weight = jnp.ones_like(h), 1 / jnp.where(weight > 0, weight, 1)

    # Single precision needs Kahan's compensation to tell nearby likelihoods apart.
    value, rounding = carry.value + rest, carry.rounding
    if theta.dtype != np.float64:
        value = carry.value + (rest - rounding)
        rounding = (value - carry.value) - (rest - rounding)
    value = jnp.where(h > 0, value, jnp.nan)
    mantissa, exponent = split_exponent(carry.mantissa * ratio)

    information = carry.information
    if (bends := criterion.information(h, precision)) is None:
        information += _upper_triangle(score, per_weight)
    else:
        information += _upper_triangle(d_h, weight * bends[0])
        information += _upper_triangle(d_shock, weight * bends[1])
    sums = (value, rounding, mantissa, carry.exponent + exponent, carry.score + score, information)
    return Carry(state, d_state, *sums)


def total(criterion: Criterion, carry: Carry) -> Evaluation:
    n, dtype = len(carry.score), carry.score.dtype
    logs = jnp.log(carry.mantissa) + carry.exponent.astype(dtype) * float(np.log(2))
    value = carry.value + criterion.log_weight * logs
    rows = jnp.split(carry.information, np.cumsum(np.arange(n, 1, -1)))
    upper = jnp.stack([jnp.concatenate([np.zeros(i, dtype), x]) for i, x in enumerate(rows)])
    return Evaluation(value, carry.score, jnp.where(np.tri(n, dtype=bool), upper.T, upper))


def in_coordinates(found: Evaluation, jacobian: Array) -> Evaluation:
    """By the chain rule, with `jacobian` the derivative of theta. Sums fuse; products do not."""
    half = jnp.sum(found.curvature[:, :, None] * jacobian[None], axis=1)
    curvature = jnp.sum(jacobian[:, :, None] * half[:, None], axis=0)
    return Evaluation(found.value, jnp.sum(jacobian * found.gradient[:, None], axis=0), curvature)
