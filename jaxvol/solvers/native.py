"""Loops of small steps, compiled for the CPU as one native function.

XLA's CPU runtime launches a kernel for each operation of each loop step, which costs far more than
the arithmetic on a few dozen numbers. It compiles very small loops whole instead, and marks those
with an attribute; here larger ones are given the same mark. An XLA that ignores the mark gives the
same results more slowly.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")


def natively(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function`, which may not scatter, sort, call LAPACK or close over traced values.

    It is not differentiable, and under `vmap` it runs lane after lane.
    """

    @jax.custom_batching.sequential_vmap
    def call(*arguments: Any) -> Any:
        result = jax.jit(function)(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return call(*arguments)


def sum_rows(matrix: Array, rows: Array, weights: Array, count: Array) -> Array:
    """`weights[:count] @ matrix[rows[:count]]`, at a cost that follows `count` in native code."""

    def add(k: Array, total: Array) -> Array:
        return total + entry(weights, k) * entry(matrix, entry(rows, k))

    return lax.fori_loop(0 * count, count, add, jax.numpy.zeros_like(matrix[0]))


def entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
