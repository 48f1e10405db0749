"""A `lax.scan` that returns only its carry, and is several times faster on a CPU.

XLA's CPU loops launch a kernel for each carried array at each step, which costs more than a GARCH
step's arithmetic. Its variadic reduction, though, compiles to one loop that keeps its accumulators
in registers and visits the elements in order. XLA does not promise that order, so it is checked
before first use, and `lax.scan` serves wherever the check fails and on every other device.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.solvers.native import lane_by_lane
from jaxvol.solvers.scalarize import Pending, Pool, Positions, can_scalarize, is_known

Carry = TypeVar("Carry")

# XLA rewrites very short reductions on the assumption that they are associative.
_FEWEST_ROWS = 8


def fold(step: Callable[[Carry, Any], Carry], carry: Carry, rows: PyTree) -> Carry:
    """Apply `carry = step(carry, row)` down the first axis of `rows`. Not differentiable.

    >>> float(fold(lambda total, x: 2 * total + x, jnp.zeros(()), jnp.ones(10)))
    1023.0
    """
    carried, carry_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, carry))
    columns = jax.tree.leaves(rows)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced = jax.make_jaxpr(step)(jax.tree.unflatten(carry_tree, carried), row)
    captured = [c for c in traced.consts if not is_known(c)]

    def constants(unknown: Sequence[Any], known: Callable[[Any], Any]) -> list[Any]:
        remaining = iter(unknown)
        return [known(c) if is_known(c) else next(remaining) for c in traced.consts]

    def by_scan(captured: list[Array], carried: list[Array], columns: list[Array]) -> list[Array]:
        values = constants(captured, lambda c: c)
        return lax.scan(
            lambda old, new: (jax.core.eval_jaxpr(traced.jaxpr, values, *old, *new), None),
            carried,
            columns,
        )[0]

    def scalar_step(pool: Pool, captured: list[Any], variables: list[Any]) -> list[Any]:
        values = constants(captured, lambda c: pool.add_known(c, c.dtype))
        return pool.evaluate(traced.jaxpr, values + variables)

    if len(columns[0]) < _FEWEST_ROWS or not can_scalarize(traced.jaxpr) or not reduces_in_order():
        return jax.tree.unflatten(carry_tree, by_scan(captured, carried, columns))
    # A reduction's initial values cannot be batched.
    by_reduction = functools.partial(lane_by_lane, functools.partial(_reduce, scalar_step))
    return jax.tree.unflatten(
        carry_tree,
        lax.platform_dependent(captured, carried, columns, cpu=by_reduction, default=by_scan),
    )


def _reduce(
    scalar_step: Callable[..., list[Any]],
    captured: list[Array],
    carried: list[Array],
    columns: list[Array],
) -> list[Array]:
    """A reduction pairs each accumulator with an operand, so unused halves hold placeholders."""
    length, pool = len(columns[0]), Pool()

    def pending(shape: tuple[int, ...]) -> Positions:
        return pool.add([Pending()] * math.prod(shape), shape)

    states, rows = [pending(a.shape) for a in carried], [pending(a.shape[1:]) for a in columns]
    constants = [pool.add(list(jnp.ravel(array)), array.shape) for array in captured]
    results = _flat(scalar_step(pool, constants, states + rows))
    # The reducer cannot close over values, so those that never change ride along as accumulators.
    fixed = [i for i in pool.needed_for(results) if not is_known(pool.scalars[i])]
    held = [pool.scalars[i] for i in fixed] + [x for array in carried for x in jnp.ravel(array)]
    series = [line for array in columns for line in array.reshape(length, array[0].size).T]
    placeholders = {line.dtype: line for line in series}
    operands = [placeholders.get(s.dtype, jnp.zeros(length, s.dtype)) for s in held] + series

    def reducer(accumulators: tuple[Array, ...], elements: tuple[Array, ...]) -> tuple[Array, ...]:
        values = (*accumulators[: len(held)], *elements[len(held) :])
        given = dict(zip(fixed + _flat(states + rows), values, strict=True))
        moved = map(jnp.asarray, pool.complete(results, given))
        return (*accumulators[: len(fixed)], *moved, *accumulators[len(held) :])

    initial = held + [np.zeros((), line.dtype) for line in series]
    final = iter(lax.reduce(tuple(operands), tuple(initial), reducer, (0,))[len(fixed) :])
    return [
        jnp.array(list(itertools.islice(final, a.size)), a.dtype).reshape(a.shape) for a in carried
    ]


def _flat(arrays: Sequence[Positions]) -> list[int]:
    return [int(position) for array in arrays for position in array.flat]


@functools.cache
def reduces_in_order() -> bool:
    """Whether this XLA's CPU reduction starts from its initial values once and runs in order."""
    length = 10_007

    def count(accumulators: Any, elements: Any) -> tuple[Array, Array]:
        expected, matches = accumulators
        return expected + 1, lax.select(elements[0] == expected, matches + 1, matches)

    def probe(index: Array) -> Array:
        return lax.reduce((index, index), (np.int32(1), np.int32(0)), count, (0,))[1]

    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        return False
    with jax.core.eval_context():
        index = jax.device_put(np.arange(1, length + 1, dtype=np.int32), cpu)
        return int(jax.jit(probe)(index)) == length
