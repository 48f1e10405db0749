"""The Hessian of a variance recursion's loss and the products of its scores, in one pass.

First and second derivatives of the state ride in the loop's carry, so no path is stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxvol.backends.lanes import fold
from jaxvol.core.criteria import Row
from jaxvol.core.sandwich import Sums

Jet = tuple[PyTree, PyTree, PyTree]
"""A value, its derivative in each parameter, and its second derivative in each pair i <= j."""


def _left(x: Array) -> Array:
    """x[i] for each pair i <= j. Unlike a gather, slices cost the vector code nothing."""
    return jnp.concatenate([jnp.broadcast_to(x[i], x[i:].shape) for i in range(len(x))])


def _right(x: Array) -> Array:
    return jnp.concatenate([x[i:] for i in range(len(x))])


def _through(function: Callable[[Array, PyTree], PyTree], theta: Array, state: Jet) -> Jet:
    """The jet of `function(theta, state)`."""
    (i, j), seeds = np.triu_indices(len(theta)), np.eye(len(theta), dtype=theta.dtype)

    def pair(seed_i: Any, seed_j: Any, d_i: PyTree, d_j: PyTree, d_ij: PyTree) -> Jet:
        def along_i(theta: Array, value: PyTree, d_i: PyTree) -> PyTree:
            return jax.jvp(function, (theta, value), (seed_i, d_i))

        (value, _), (first, second) = jax.jvp(along_i, (theta, state[0], d_i), (seed_j, d_j, d_ij))
        return value, first, second

    d_i, d_j = (jax.tree.map(side, state[1]) for side in (_left, _right))
    value, first, second = jax.vmap(pair, out_axes=(None, 0, 0))(
        seeds[i], seeds[j], d_i, d_j, state[2]
    )
    # The pairs (0, j) come first, and hold the derivative in every parameter.
    return value, jax.tree.map(lambda x: x[: len(theta)], first), second


def summed_derivatives(
    begin: Callable[[Array], PyTree],
    step: Callable[[Array, PyTree, Row], tuple[PyTree, Float[Array, ""]]],
    theta: Float[Array, " n"],
    free: Bool[Array, " n"],
    rows: Row,
    length: Array,
) -> Sums:
    """Over the first `length` rows. `step(theta, state, row)` gives the next state and a loss."""
    i, j = np.triu_indices(len(theta))

    def add_row(carry: tuple[Jet, Sums], row: Row) -> tuple[Jet, Sums]:
        state, (_, score, bend) = zip(
            *_through(lambda theta, state: step(theta, state, row), theta, carry[0]), strict=True
        )
        score = jnp.where(free, score, 0)
        own = Sums(bend, _left(score) * _right(score), jnp.any(score != 0).astype(theta.dtype))
        return state, jax.tree.map(jnp.add, carry[1], own)  # type: ignore[return-value]

    first = _through(lambda theta, _: begin(theta), theta, ((), (), ()))
    nothing = Sums(*(jnp.zeros(shape, theta.dtype) for shape in (i.shape, i.shape, ())))
    hessian, outer, days = fold(add_row, (first, nothing), rows, length=length)[1]
    places = np.zeros((len(theta),) * 2, np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    return Sums(hessian[places], outer[places], days)
