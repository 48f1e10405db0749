"""The two compiled programs: estimate a block of lanes, and apply a task to its estimates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.models.params import Params
from jaxvol.models.protocol import Inputs, Model, Solution, blank
from jaxvol.models.solve import without_guesses
from jaxvol.solvers.minimize import Options


class Data(NamedTuple):
    """The whole panel by position. It stays on the device, and windows are cut from it there."""

    y: Array
    series: dict[str, Array]
    constants: dict[str, Array]


class Slots(NamedTuple):
    """The lanes of one launch, padded to a fixed number with empty ones."""

    start: Any
    length: Any
    remaining: Any
    is_head: Any
    inputs: dict[str, Any]
    ahead: dict[str, Any]
    """What a caller hands to a task, lane by lane: future regressors, a random key."""


class Lane:
    """One lane's data. Rows outside the range asked for are blanked: no model can look ahead."""

    def __init__(self, data: Data, slot: Slots, rows: int) -> None:
        self._data, self._slot = data, slot
        self.constants = {**data.constants, **slot.inputs}
        self.ahead = slot.ahead
        cut = lambda x: lax.dynamic_slice_in_dim(x, slot.start, rows, allow_negative_indices=False)  # noqa: E731
        self.y, self.inputs = self._rows(cut, np.arange(rows, dtype=np.int32) < slot.length)

    def following(self, rows: int) -> tuple[Array, Inputs]:
        """The rows after the window."""
        steps = np.arange(rows, dtype=np.int32)
        positions = self._slot.start + self._slot.length + steps
        return self._rows(lambda x: x.at[positions].get(mode="clip"), steps < self._slot.remaining)

    def _rows(self, cut: Callable[[Array], Array], real: Array) -> tuple[Array, Inputs]:
        y, series = jax.tree.map(lambda x: blank(cut(x), real), self._data[:2])
        return y, {"mask": real, **series, **self.constants}


Task = Callable[[Model, Params, Lane], PyTree]
"""A hashable function of one estimated lane. Equal tasks share one compiled kernel."""


def _in_turn(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any, count: Any
) -> Any:
    """`lax.scan` over the first `count` items only, so that padding costs nothing."""
    step = jax.jit(step, inline=True)
    first = jax.tree.map(lambda x: x[0], items)
    size = len(jax.tree.leaves(items)[0])
    shapes = step.eval_shape(carry, first)[1]

    def body(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, result = step(state[0], jax.tree.map(lambda x: x[i], items))
        store = lambda all, one: lax.dynamic_update_index_in_dim(all, one, i, 0)  # noqa: E731
        return carry, jax.tree.map(store, state[1], result)

    results = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, (carry, results))[1]


@functools.partial(jax.jit, static_argnames=("model", "rows", "chain"))
def estimate_kernel(
    data: Data, slots: Slots, count: Any, options: Options, model: Model, rows: int, chain: int
) -> Solution:
    """With `chain=0` lanes run in turn; otherwise chains of that length run side by side."""
    first = Lane(data, jax.tree.map(lambda x: x[0], slots), rows)
    cold = model.cold_start(first.y, first.inputs)

    def estimate(warm: PyTree, slot: Slots) -> tuple[PyTree, Solution]:
        lane = Lane(data, slot, rows)
        warm = jax.tree.map(lambda new, old: jnp.where(slot.is_head, new, old), cold, warm)
        solution, warm = model.estimate(lane.y, lane.inputs, options, warm)
        return warm, without_guesses(solution)

    if not chain:
        return _in_turn(estimate, cold, slots, count)
    chains = jax.tree.map(lambda x: x.reshape(len(x) // chain, chain, *x.shape[1:]), slots)
    solutions = jax.vmap(lambda slots: lax.scan(estimate, cold, slots)[1])(chains)
    return jax.tree.map(lambda x: x.reshape(len(x) * chain, *x.shape[2:]), solutions)


@functools.partial(jax.jit, static_argnames=("task", "model", "rows", "together"))
def task_kernel(
    data: Data,
    slots: Slots,
    count: Any,
    params: Params,
    task: Task,
    model: Model,
    rows: int,
    together: bool,
) -> PyTree:
    def apply(item: tuple[Slots, Params]) -> PyTree:
        return task(model, item[1], Lane(data, item[0], rows))

    if together:
        return jax.vmap(apply)((slots, params))
    return _in_turn(lambda _, item: (None, apply(item)), None, (slots, params), count)
