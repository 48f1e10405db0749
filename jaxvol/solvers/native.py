"""Loops of small steps, compiled for the CPU as one native function.

XLA's CPU runtime launches a kernel for each operation of each loop step, which costs far more than
the arithmetic on a few dozen numbers. It compiles very small loops whole instead, and marks those
with an attribute; here larger ones are given the same mark. XLA fails, or even aborts the process,
on a marked call that it cannot emit. So only tested versions and operations get the mark, and the
others give the same results more slowly.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxvol.solvers.scalarize import SCALAR_OPERATIONS

Result = TypeVar("Result")

IS_TESTED = jax.__version_info__[:2] == (0, 10)
SAFE_OPERATIONS = SCALAR_OPERATIONS | frozenset(
    """argmax argmin cond cumsum custom_vmap_call dynamic_slice dynamic_update_slice gather iota pad
    platform_index reduce reduce_and reduce_max reduce_min reduce_or scan small_dot
    while""".split()  # noqa: SIM905
)

# These shorten the compilation by a fifth, and cost nothing at run time.
_IN_PARTS = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
# XLA's older emitters take half as long, for kernels that run up to a third longer.
_IN_QUICK_PARTS = {**_IN_PARTS, "xla_cpu_use_fusion_emitters": False}
# XLA hands reductions of this many numbers to a library, which native code cannot call. A whole
# program can turn that off.
_LIBRARY_REDUCTION = 4096
_WHOLE = {**_IN_QUICK_PARTS, "xla_cpu_experimental_ynn_fusion_type": ""}
# Products of matrices with more entries are left to a library, which is built for them.
_SMALL_MATRIX = 256
_ROWS_AT_ONCE = 8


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
    traced = jax.jit(function).trace(*arguments)
    needs_library = any(
        equation.primitive.name.startswith("reduce_") and _largest(equation) >= _LIBRARY_REDUCTION
        for equation in _equations(traced.jaxpr.jaxpr)
    )
    call = _marked if IS_TESTED and not needs_library else _unmarked
    results = lane_by_lane(functools.partial(call, traced.jaxpr), jax.tree.leaves(arguments))
    return jax.tree.unflatten(traced.out_tree, results)


def run_on_cpu(
    program: Any, arrays: tuple[Any, ...], static: tuple[Any, ...] = (), *, light: bool = False
) -> Any:
    """Run any jitted `program(*arrays, *static)`, as native code if that is safe.

    A `light` program is one that takes longer to compile than to run.
    """
    if not IS_TESTED:
        return program(*arrays, *static)
    traced = program.trace(*arrays, *static)
    run = _in_quick_parts if light else _in_parts
    if operations_in(traced.jaxpr.jaxpr) <= SAFE_OPERATIONS:
        run = _whole
    return jax.tree.unflatten(traced.out_tree, run(traced.jaxpr, jax.tree.leaves(arrays)))


@functools.lru_cache(maxsize=256)
def operations_in(jaxpr: core.Jaxpr) -> frozenset[str]:
    def name(equation: Any) -> str:
        if equation.primitive is lax.dot_general_p and _largest(equation) <= _SMALL_MATRIX:
            return "small_dot"
        return equation.primitive.name

    return frozenset(map(name, _equations(jaxpr)))


def _largest(equation: Any) -> int:
    return max(variable.aval.size for variable in (*equation.invars, *equation.outvars))


def _equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _equations(inner)


def _unmarked(program: core.ClosedJaxpr, arrays: list[Array]) -> list[Array]:
    return core.jaxpr_as_fun(program)(*arrays)


def _marked(program: core.ClosedJaxpr, arrays: list[Array]) -> list[Array]:
    # XLA aborts on a marked call that leaves an argument unused. So empty arrays are not passed,
    # the others are also handed back, and barriers keep XLA from folding them in or dropping them.
    def call(passed: list[Array]) -> tuple[list[Array], list[Array]]:
        remaining = iter(passed)
        filled = [next(remaining) if jnp.size(x) else jnp.zeros_like(x) for x in arrays]
        return _unmarked(program, filled), passed

    results = jax.jit(call)(lax.optimization_barrier([x for x in arrays if jnp.size(x)]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


_whole = jax.jit(_marked, static_argnums=0, compiler_options=_WHOLE)
_in_parts = jax.jit(_unmarked, static_argnums=0, compiler_options=_IN_PARTS)
_in_quick_parts = jax.jit(_unmarked, static_argnums=0, compiler_options=_IN_QUICK_PARTS)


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
