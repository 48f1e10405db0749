"""A fold's graph as JAX operations on vectors of lanes, many rows to a launch.

With only scalars in each lane's carry, XLA fuses a run of steps into one GPU kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends.graph import Loop, Node, Unsupported

MOST_ROWS_AT_ONCE = 16
# XLA's time to fuse a kernel grows faster than its size, so a long step is unrolled less.
_MOST_OPERATIONS = 2400

_NAMES = {name: f"bitwise_{name}" for name in ("and", "or", "xor", "not")}


def rows_at(column: Array, places: Array) -> Array:
    """One row for each lane, with the lanes last."""
    return jnp.moveaxis(
        column.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False), 0, -1
    )


def where(lanes: Array, yes: Array, no: Array) -> Array:
    return lax.select(lax.broadcast(lanes, yes.shape[:-1]), yes, no)


def _compute(
    nodes: Sequence[Node], values: dict[Node, Any], read: Callable[..., Array], lanes: int
) -> None:
    for node in nodes:
        operands = [values[x] for x in node.operands]
        match node.operation:
            case "constant":
                values[node] = lax.full((lanes,), node.detail, node.dtype)
            case "input":
                values[node] = values[node] if node in values else read(*node.detail)
            case "convert":
                values[node] = lax.convert_element_type(operands[0], node.dtype)
            case "bitcast":
                values[node] = lax.bitcast_convert_type(operands[0], node.dtype)
            case "variable" | "final":
                raise Unsupported("a loop within a step")
            case name:
                values[node] = getattr(lax, _NAMES.get(name, name))(*operands)


def fold(
    loop: Loop,
    captured: list[Array],
    carry: list[Array],
    columns: list[Array],
    starts: list[Array],
    length: Array,
    most: int,
) -> list[Array]:
    """The number of trips is fixed, so that the host never waits to read a condition."""
    lanes, small = len(length), [x.reshape(-1, len(length)) for x in captured + carry]
    nodes = loop.moved[0].graph.needed_for(loop.moved)
    fixed: dict[Node, Any] = {}
    _compute([x for x in nodes if x.scope is not loop], fixed, lambda i, k: small[i][k], lanes)

    def step(state: list[Array], t: Array) -> list[Array]:
        def read(operand: int, place: int) -> Array:
            column, start = columns[operand - len(small)], starts[operand - len(small)]
            line = column.reshape(len(column), -1)[:, place]
            return rows_at(line, start + jnp.minimum(t, most - 1))

        values = fixed | dict(zip(loop.variables, state, strict=True))
        _compute([x for x in nodes if x.scope is loop], values, read, lanes)
        return [where(t < length, values[x], old) for x, old in zip(loop.moved, state, strict=True)]

    operations = len(loop.moved) + sum(x.scope is loop for x in nodes)
    at_once = min(1 << max(_MOST_OPERATIONS // operations, 1).bit_length() - 1, MOST_ROWS_AT_ONCE)

    def several(trip: Array, state: list[Array]) -> list[Array]:
        for k in range(at_once):
            state = step(state, trip * at_once + k)
        return state

    first = [small[i][place] for i, place in (x.detail for x in loop.variables)]
    with jax.named_scope("over_rows"):
        last = iter(lax.fori_loop(np.int32(0), np.int32(-(-most // at_once)), several, first))
    return [
        jnp.stack([next(last) for _ in range(x.size // lanes)]).reshape(x.shape) if x.size else x
        for x in carry
    ]
