"""Loops of small steps, compiled for the CPU as one native function.

XLA's CPU runtime launches a kernel for each operation of each loop step, which costs far more than
the arithmetic on a few dozen numbers. It compiles very small loops whole instead, and marks those
with an attribute; here larger ones are given the same mark. XLA aborts the process on a marked call
that it cannot emit, so only tested versions get the mark; others give the same results more slowly.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

_ROWS_AT_ONCE = 8
_TESTED_JAX = ((0, 10),)


def by_platform(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(True, *arguments)` on a CPU, and `function(False, *arguments)` elsewhere."""
    cpu, default = functools.partial(function, True), functools.partial(function, False)
    # Tracing the branch for a device that this machine lacks would double the time to compile.
    if jax.default_backend() == "cpu":
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def natively(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function`, which may not scatter, sort, call LAPACK or close over traced values.

    It is not differentiable, and under `vmap` it runs lane after lane.
    """

    def call(*arguments: Any) -> Any:
        # XLA aborts on a marked call with an unused argument, as one that it folded in would be.
        result = jax.jit(function)(*lax.optimization_barrier(arguments))
        if jax.__version_info__[:2] not in _TESTED_JAX:
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return lane_by_lane(call, *arguments)


def lane_by_lane(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function`; under `vmap` in a loop, so that it never sees a batch axis."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    closed = jax.custom_batching.sequential_vmap(
        lambda constants, values: jax.core.eval_jaxpr(traced.jaxpr, constants, *values)
    )
    results = closed(list(traced.consts), jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def sum_rows(matrix: Array, rows: Array, weights: Array, count: Array) -> Array:
    """`weights[:count] @ matrix[rows[:count]]`, at a cost that follows `count` in native code."""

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
