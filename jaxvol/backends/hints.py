"""Hints to XLA's CPU compiler that it does not document. They change speed and no result.

XLA's CPU runtime launches a kernel for each operation of each loop step, which costs far more than
the arithmetic on a few dozen numbers. It compiles very small loops whole instead, and marks those
with an attribute; here larger ones are given the same mark. XLA fails, or even aborts the process,
on a marked call that it cannot emit. So only tested versions and operations get a hint.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.backends.scalarize import CALLS, REARRANGEMENTS
from jaxvol.backends.tracing import Traced, trace

Result = TypeVar("Result")
Effort = Literal["full", "light", "least"]
"""How hard to optimise. The last two are for a program that compiles for longer than it runs."""

VERSION = jax.__version_info__[:2]
IS_TESTED = VERSION in ((0, 10), (0, 12))
SAFE_OPERATIONS = CALLS.union(
    REARRANGEMENTS,
    """abs add add_any and argmax argmin atan atan2 bitcast_convert_type cbrt ceil clamp cond
    convert_element_type cos cumsum custom_vmap_call digamma div dynamic_slice dynamic_update_slice
    eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jaxvol_any_lane le
    lgamma log log1p logistic lt max min mul ne neg not or pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rsqrt scan select_n shift_right_logical sign sin small_dot sqrt
    square sub tan tanh while xor""".split(),  # noqa: SIM905
)

# These shorten the compilation by a fifth, and cost nothing at run time.
_IN_PARTS = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
# XLA's older emitters take half as long, for kernels that run up to a third longer.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if VERSION == (0, 10) else {}
_IN_QUICK_PARTS = _IN_PARTS | _OLDER_EMITTERS
UNOPTIMISED = _IN_QUICK_PARTS | {"xla_backend_optimization_level": 0}
# XLA hands reductions of this many numbers to a library, which native code cannot call. A whole
# program can turn that off.
_LIBRARY_REDUCTION = 4096
_WHOLE = {**_IN_QUICK_PARTS, "xla_cpu_experimental_ynn_fusion_type": ""}
# Products of matrices with more entries are left to a library, which is built for them.
_SMALL_MATRIX = 256


def by_platform(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(True, *arguments)` on a CPU, and `function(False, *arguments)` elsewhere."""
    cpu, default = functools.partial(function, True), functools.partial(function, False)
    # Tracing the branch for a device that this machine lacks would double the time to compile.
    if jax.default_backend() == "cpu":
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def natively(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function`, which may not scatter, sort or call LAPACK.

    It is not differentiable, and under `vmap` it runs lane after lane.
    """
    traced, captured = trace(function, *arguments)
    needs_library = any(
        equation.primitive.name.startswith("reduce_") and _largest(equation) >= _LIBRARY_REDUCTION
        for equation in traced.equations()
    )
    call = functools.partial(_marked, traced) if IS_TESTED and not needs_library else traced
    in_turn = jax.custom_batching.sequential_vmap(lambda *operands: call(*operands))
    return jax.tree.unflatten(traced.tree, in_turn(*captured, *jax.tree.leaves(arguments)))


def for_cpu(traced: Traced, effort: Effort) -> tuple[Callable[..., list[Array]], dict[str, Any]]:
    """A whole program, as native code if that is safe, and the options to compile it with."""
    if not IS_TESTED:
        return traced, {}
    if effort == "least":
        return traced, UNOPTIMISED
    if operations_in(traced) <= SAFE_OPERATIONS:
        return functools.partial(_marked, traced), _WHOLE
    return traced, _IN_QUICK_PARTS if effort == "light" else _IN_PARTS


def operations_in(traced: Traced) -> frozenset[str]:
    def name(equation: Any) -> str:
        if equation.primitive is lax.dot_general_p and _largest(equation) <= _SMALL_MATRIX:
            return "small_dot"
        return equation.primitive.name

    return frozenset(map(name, traced.equations()))


def _largest(equation: Any) -> int:
    return max(variable.aval.size for variable in (*equation.invars, *equation.outvars))


def _marked(program: Traced, *arrays: Array) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on a marked call that leaves an argument unused. So empty arrays are not passed,
    # the others are also handed back, and barriers keep XLA from folding them in or dropping them.
    def call(passed: list[Array]) -> tuple[list[Array], list[Array]]:
        remaining = iter(passed)
        return program(
            *(next(remaining) if jnp.size(x) else jnp.zeros_like(x) for x in arrays)
        ), passed

    results = jax.jit(call)(lax.optimization_barrier([x for x in arrays if jnp.size(x)]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]
