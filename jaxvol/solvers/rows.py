"""Products that read only some rows of a matrix, for the loops of solvers on a CPU."""

import jax.numpy as jnp
from jax import Array, lax

_ROWS_AT_ONCE = 8


def sum_rows(matrix: Array, rows: Array, weights: Array, count: Array) -> Array:
    """`weights[:count] @ matrix[rows[:count]]`, at a cost that follows `count` on a CPU."""

    def add(k: Array, total: Array) -> Array:
        for place in (_ROWS_AT_ONCE * k + i for i in range(_ROWS_AT_ONCE)):
            weight = jnp.where(place < count, entry(weights, place), 0)
            total += weight * entry(matrix, entry(rows, place))
        return total

    passes = lax.div(count + _ROWS_AT_ONCE - 1, jnp.int32(_ROWS_AT_ONCE))
    return lax.fori_loop(0 * count, passes, add, jnp.zeros_like(matrix[0]))


def sparse_product(matrix: Array, vector: Array) -> Array:
    """`vector @ matrix`, reading only the rows that meet a non-zero entry."""

    def note(k: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (rows, weights, count), value = found, entry(vector, k)
        kept = (value != 0).astype(count.dtype)
        return with_entry(rows, count, k), with_entry(weights, count, value), count + kept

    places, zero = jnp.arange(len(vector), dtype=jnp.int32), jnp.int32(0)
    stop = jnp.max(jnp.where(vector != 0, places + 1, 0))
    return sum_rows(matrix, *lax.fori_loop(zero, stop, note, (places, vector, zero)))


def entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
