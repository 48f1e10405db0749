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


def _at(stacked: PyTree, places: np.ndarray) -> PyTree:
    """`x[places]`, in slices that vanish from the vector code."""
    return jax.tree.map(lambda x: jnp.concatenate([x[i : i + 1] for i in places]), stacked)


def _through(function: Callable[[Array, PyTree], PyTree], theta: Array, state: Jet) -> Jet:
    """The jet of `function(theta, state)`."""
    (i, j), seeds = np.triu_indices(len(theta)), np.eye(len(theta), dtype=theta.dtype)

    def pair(seed_i: Any, seed_j: Any, d_i: PyTree, d_j: PyTree, d_ij: PyTree) -> Jet:
        def along_i(theta: Array, value: PyTree, d_i: PyTree) -> PyTree:
            return jax.jvp(function, (theta, value), (seed_i, d_i))

        (value, first), (_, second) = jax.jvp(along_i, (theta, state[0], d_i), (seed_j, d_j, d_ij))
        return value, first, second

    value, first, second = jax.vmap(pair, out_axes=(None, 0, 0))(
        seeds[i], seeds[j], _at(state[1], i), _at(state[1], j), state[2]
    )
    return value, _at(first, np.flatnonzero(i == j)), second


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
        own = Sums(bend, _at(score, i) * _at(score, j), jnp.any(score != 0).astype(theta.dtype))
        return state, jax.tree.map(jnp.add, carry[1], own)  # type: ignore[return-value]

    first, zeros = _through(lambda theta, _: begin(theta), theta, ((), (), ())), jnp.zeros(len(i))
    nothing = jax.tree.map(lambda x: x.astype(theta.dtype), Sums(zeros, zeros, zeros[0]))
    hessian, outer, days = fold(add_row, (first, nothing), rows, length=length)[1]
    places = np.zeros((len(theta),) * 2, np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    return Sums(hessian[places], outer[places], days)
