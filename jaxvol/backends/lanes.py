"""Loops over rows, and small functions, that run many lanes at once under `vmap`.

Both are one JAX primitive, whose operands gain a last axis from each `vmap`. Only its lowering
depends on the device: vector code on a CPU, fused and unrolled arithmetic elsewhere, and the plain
JAX function wherever neither can be generated. Derivatives are those of the plain function.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxvol.backends import ffi, selfcheck
from jaxvol.backends.graph import Unsupported
from jaxvol.backends.loops import Fold, Lanewise
from jaxvol.backends.tracing import trace

Result = TypeVar("Result")

# A larger array is data, of which each lane should not get a copy.
_MOST_FOR_EACH_LANE = 2048


def lanewise(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function of a few small arrays, at one launch for all lanes on a CPU."""
    traced, captured = trace(function, *arguments)
    operands = [*captured, *jax.tree.leaves(arguments)]
    if any(np.size(x) > _MOST_FOR_EACH_LANE for x in operands):
        return jax.tree.unflatten(traced.tree, traced(*operands))
    return jax.tree.unflatten(traced.tree, _lanes.bind(*operands, work=Lanewise(traced), axes=0))


def along_last_axis(function: Callable[..., Result], *arguments: Any) -> Result:
    """`lanewise` for each entry of the last axis, which is where vector code keeps its lanes."""
    return jax.vmap(functools.partial(lanewise, function), -1, -1)(*arguments)


def elementwise(function: Callable[[Array], Array], x: Array) -> Array:
    """For a function with a logarithm, which XLA takes one number at a time on a CPU."""
    return along_last_axis(function, x.ravel()).reshape(x.shape)


def fold(
    step: Callable[[Result, Any], Result],
    carry: Result,
    rows: PyTree,
    start: PyTree = 0,
    length: ArrayLike | None = None,
    most: int | None = None,
    wants_last: ArrayLike | None = None,
) -> Result:
    """Apply `carry = step(carry, row)` to `length` of the `rows`, from `start` on.

    Lanes may share their rows and differ in both, and `start` may be a tree like `rows`. `most`
    bounds the length, and there must be that many rows after the start. By default it is all of
    them. Where `wants_last` is false, the carry's last array, on which no other may depend, may be
    left unfinished.

    >>> float(fold(lambda total, x: 2 * total + x, jnp.zeros(()), jnp.ones(10)))
    1023.0
    """
    flagged = (carry, np.True_ if wants_last is None else wants_last)
    flagged, columns = jax.tree.map(jnp.asarray, flagged), jax.tree.leaves(rows)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced, captured = trace(lambda x, row: (step(x[0], row), x[1]), flagged, row)
    carried, available = jax.tree.leaves(flagged), np.array([len(x) for x in columns], np.int32)
    most = int(available.min(initial=available[0] if most is None else most))
    before, after = ([(x.shape, x.dtype) for x in xs] for xs in (carried, traced.results))
    if before != after:
        raise TypeError(f"a step must keep the shapes and types of its state: {before} to {after}")
    if not (most and any(x.size for x in carried[:-1])):
        return flagged[0]
    starts = [jnp.asarray(x, np.int32) for x in jax.tree.leaves(start)]
    start, available = (
        (jnp.stack(starts), available) if starts[1:] else (starts[0], np.asarray(available.min()))
    )
    start = jnp.clip(start, 0, available - most)
    length = jnp.clip(jnp.asarray(most if length is None else length, np.int32), 0, most)
    found = _lanes.bind(
        *captured,
        *carried,
        *columns,
        start,
        length,
        work=Fold(traced, most, int(wants_last is not None)),
        axes=0,
    )
    return jax.tree.unflatten(jax.tree.structure(carry), found[:-1])


def when(needed: Array, costly: Callable[[], Result], otherwise: Result) -> Result:
    """`lax.cond`, except that under `vmap` it still skips `costly` if no lane needs it."""

    def chosen() -> Result:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), costly(), otherwise)

    return lax.cond(_in_any_lane(lax.stop_gradient(needed)), chosen, lambda: otherwise)


_any_lane = core.Primitive("jaxvol_any_lane")
_in_any_lane = _any_lane.bind
_any_lane.def_impl(jnp.any)
_any_lane.def_abstract_eval(lambda _: jax.core.ShapedArray((), bool))
batching.primitive_batchers[_any_lane] = lambda flags, _: (_in_any_lane(*flags), None)
mlir.register_lowering(_any_lane, mlir.lower_fun(jnp.any, multiple_results=False))


def _abstract(*operands: Any, work: Any, axes: int) -> list[Any]:
    lanes = operands[-1].shape[operands[-1].ndim - axes :] if axes else ()
    return [jax.core.ShapedArray((*x.shape, *lanes), x.dtype) for x in work.traced.results]


def _batched(operands: Any, batch_axes: Any, *, work: Any, axes: int) -> tuple[Any, list[int]]:
    """Columns keep their lane axes in front, and of length 1 where the lanes share them."""
    pairs = list(zip(operands, batch_axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)

    def with_axis(i: int, x: Array, axis: int | None) -> Array:
        if i in work.columns:
            return jnp.expand_dims(x, axes) if axis is None else jnp.moveaxis(x, axis, axes)
        if axis is None:
            return lax.broadcast_in_dim(x, (*np.shape(x), size), range(np.ndim(x)))
        return jnp.moveaxis(x, axis, -1)

    found = _lanes.bind(*(with_axis(i, *x) for i, x in enumerate(pairs)), work=work, axes=axes + 1)
    return found, [x.ndim - 1 for x in found]


def _lowered(way: str, *operands: Array, work: Any, axes: int) -> list[Array]:
    shape = operands[-1].shape[operands[-1].ndim - axes :] if axes else ()
    lanes, shapes = math.prod(shape), _abstract(*operands, work=work, axes=axes)
    if not lanes:
        return [jnp.zeros(x.shape, x.dtype) for x in shapes]
    flat: list[Array] = []
    starts: list[Array] = []
    for i, x in enumerate(operands):
        if i not in work.columns:
            flat.append(x.reshape(*x.shape[: x.ndim - axes], lanes))
            continue
        # The lanes' own columns are laid end to end.
        owners, rows = math.prod(x.shape[:axes]), x.shape[axes]
        flat.append(x.reshape(owners * rows, *x.shape[axes + 1 :]))
        offsets = rows * jnp.arange(owners, dtype=np.int32).reshape(x.shape[:axes])
        start = operands[-2][len(starts)] if operands[-2].ndim > axes else operands[-2]
        starts.append((start + offsets).reshape(lanes))
    if starts:
        flat[-2:-1] = starts
    if way == "vectorised" and not selfcheck.is_trusted():
        way = "plain"
    try:
        found = getattr(work, way)(flat, lanes)
    except Unsupported as error:
        if isinstance(error, ffi.Unloadable):
            selfcheck.distrust(str(error))
        found = work.plain(flat, lanes)
    return [x.reshape(like.shape) for x, like in zip(found, shapes, strict=True)]


def _differentiated(operands: Any, tangents: Any, **params: Any) -> Any:
    plain = functools.partial(_lowered, "plain", **params)
    return jax.jvp(plain, list(operands), [ad.instantiate_zeros(x) for x in tangents])


_lanes = core.Primitive("jaxvol_lanes")
_lanes.multiple_results = True
_lanes.def_impl(
    lambda *operands, **params: jax.jit(functools.partial(_lanes.bind, **params))(*operands)
)
_lanes.def_abstract_eval(_abstract)
batching.primitive_batchers[_lanes] = _batched
ad.primitive_jvps[_lanes] = _differentiated
mlir.register_lowering(_lanes, mlir.lower_fun(functools.partial(_lowered, "fused")))
mlir.register_lowering(_lanes, mlir.lower_fun(functools.partial(_lowered, "vectorised")), "cpu")
