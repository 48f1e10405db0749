"""A recursion that is affine in its state, in O(log n) sequential steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree


def affine_scan(
    step: Callable[[PyTree, Any], PyTree], state: PyTree, rows: PyTree
) -> tuple[PyTree, PyTree]:
    """The state before each row, and the state after the last, of `state = step(state, row)`."""
    first, unravel = ravel_pytree(state)

    def coefficients(row: Any) -> tuple[Array, Array]:
        def flat_step(flat: Array) -> tuple[Array, Array]:
            moved = ravel_pytree(step(unravel(flat), row))[0]
            return moved, moved

        return jax.jacfwd(flat_step, has_aux=True)(jnp.zeros_like(first))

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        offset = jnp.einsum("tij,tj->ti", later[0], earlier[1], precision="highest") + later[1]
        return jnp.matmul(later[0], earlier[0], precision="highest"), offset

    slopes, offsets = lax.associative_scan(compose, jax.vmap(coefficients)(rows))
    after = jnp.matmul(slopes, first, precision="highest") + offsets
    return jax.vmap(unravel)(jnp.concatenate([first[None], after[:-1]])), unravel(after[-1])
