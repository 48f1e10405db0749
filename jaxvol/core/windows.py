"""Many estimation windows, as ranges of rows that they share on the device."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from jaxvol.docstrings import explained
from jaxvol.solvers.chains import Chains
from jaxvol.solvers.rows import entry, with_entry

Inputs = Mapping[str, Array]

BY_AGE = "weight_by_age"
"""A panel's constant from which each window gets its "sample_weight"."""


@dataclass(frozen=True)
class Spread:
    """How much runs side by side. It changes speed and memory only."""

    slots: int = 32
    """Chains in the solver's loop."""
    batch: int = 16
    """Windows that are cut from the data at once."""
    chains: int = 1
    """Chains of a model that estimates a window at a time. Above 1, it needs the next two."""
    most_chains: int = 0
    longest_chain: int = 0


@explained()
@dataclass(frozen=True, eq=False)
class Windows:
    """The estimation windows of one launch, as ranges of rows that they share.

    Args:
        y: The returns that the windows share.
        series: Like `y`, with at least `rows` rows from every start.
        constants: The inputs that have no time axis.
        own: Constants that differ between windows, with a leading entry for each.
        start, length: Each window's first row in `y`, and its observations.
        chains: Which windows begin a chain of warm starts, and how many are real.
        rows: The length to which a window is padded.
        spread: How much runs side by side.
        by_age: Weights for a window's rows, oldest first and ending at `rows`, then as many zeros.

    Shared arguments:
        i: The position of a window.
    """

    y: Array
    series: Inputs
    constants: Inputs
    own: Inputs
    start: Int[Array, " windows"]
    length: Int[Array, " windows"]
    chains: Chains
    rows: int
    spread: Spread = Spread()
    by_age: Array | None = None

    @classmethod
    def single(cls, y: Array, series: Inputs, constants: Inputs) -> "Windows":
        """One window that is already cut, with its "mask" among the series.

        Args:
            y, series, constants: Its returns, and its inputs with and without a time axis.
        """
        mask = series["mask"]
        length = jnp.sum(mask, dtype=np.int32) if mask.ndim == 1 else jnp.int32(len(y))
        chains = Chains(jnp.ones(1, bool), 1)
        return cls(y, series, constants, {}, jnp.zeros(1, np.int32), length[None], chains, len(y))

    def __len__(self) -> int:
        return len(self.start)

    def replace(self, **changes: Any) -> "Windows":
        """A copy with these `changes` to its fields."""
        return dataclasses.replace(self, **changes)

    def repeated(self, times: int) -> "Windows":
        """Each window `times` in a row. The copies form separate chains."""
        is_head, count, stride = self.chains
        own, start, length, is_head = jax.tree.map(
            lambda x: jnp.repeat(x, times, axis=0), (self.own, self.start, self.length, is_head)
        )
        chains = Chains(is_head, count * times, stride * times)
        return self.replace(own=own, start=start, length=length, chains=chains)

    def constants_of(self, i: Array) -> Inputs:
        """The shared constants and one window's own."""
        return {**self.constants, **{name: entry(x, i) for name, x in self.own.items()}}

    def cut(self, i: Array, rows: int | None = None) -> tuple[Array, Inputs]:
        """Window i, or its first `rows` rows. The rest is blanked: no model can look ahead."""
        size, length = min(rows or self.rows, self.rows), entry(self.length, i)

        def rows_of(x: Array, start: Array = entry(self.start, i)) -> Array:  # noqa: B008
            return lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False)

        y, inputs = self.blanked(i, rows_of, np.arange(size, dtype=np.int32) < length)
        if self.by_age is not None:
            weights = rows_of(self.by_age, self.rows - length).reshape((size, 1)[: y.ndim])
            inputs = {**inputs, "sample_weight": jnp.where(inputs["mask"], weights, 0)}
        return y, inputs

    def blanked(
        self, i: Array, rows_of: Callable[[Array], Array], real: Any
    ) -> tuple[Array, Inputs]:
        """One window, as `rows_of` cuts each series, with zeros outside the `real` rows."""
        y, series = jax.tree.map(lambda x: blank(rows_of(x), real), (self.y, dict(self.series)))
        return y, {"mask": real, **series, **self.constants_of(i)}

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(y, inputs, *arguments)` of each real window, whose `arguments` are stacked.

        Args:
            function: A JAX function of one window.
            arguments: Pytrees with a leading entry for each window.
        """

        def one(i: Array) -> PyTree:
            return function(*self.cut(i), *jax.tree.map(lambda x: entry(x, i), arguments))

        return in_batches(one, len(self), self.chains.real, self.spread.batch)

    def in_chains(
        self,
        estimate: Callable[..., tuple[PyTree, PyTree]],
        cold_start: Callable[[Array, Inputs], PyTree],
        *arguments: PyTree,
    ) -> PyTree:
        """Like `map`, for `result, warm = estimate(y, inputs, warm, *arguments)`.

        Args:
            estimate: Fits one window.
            cold_start: `cold_start(y, inputs)` gives the `warm` at the head of a chain.
            arguments: Pytrees with a leading entry for each window.
        """
        cold, (is_head, count, stride) = cold_start(*self.cut(jnp.int32(0))), self.chains

        def step(warm: PyTree, i: Array, active: Any = True) -> tuple[PyTree, PyTree]:
            warm = jax.tree.map(
                lambda new, old: jnp.where(entry(is_head, i) | (stride > 1), new, old), cold, warm
            )
            window = self if active is True else self.replace(length=blank(self.length, active))
            result, warm = estimate(
                *window.cut(i), warm, *jax.tree.map(lambda x: entry(x, i), arguments)
            )
            return warm, result

        if self.spread.chains == 1 or stride > 1:
            return _in_turn(step, cold, len(self), count)
        heads, numbers = self.chains.heads(), jnp.cumsum(is_head, dtype=np.int32) - 1

        def chain(number: Array) -> PyTree:
            places = entry(heads, number) + np.arange(self.spread.longest_chain, dtype=np.int32)
            active = (places < count) & (numbers.at[places].get(mode="clip") == number)
            return lax.scan(lambda warm, x: step(warm, *x), cold, (places, active))[1]

        found = in_batches(
            chain,
            self.spread.most_chains,
            jnp.sum(heads < len(self), dtype=np.int32),
            self.spread.chains,
        )
        within = jnp.arange(len(self), dtype=np.int32) - heads[numbers]
        return jax.tree.map(lambda x: x.at[numbers, within].get(mode="clip"), found)


def blank(series: Array, keep: Array) -> Array:
    """Zero a series wherever `keep`, which covers its leading axes, is false."""
    keep = keep.reshape(keep.shape + (1,) * (series.ndim - keep.ndim))
    return jnp.where(keep, series, jnp.zeros((), series.dtype))


def in_batches(function: Callable[[Array], PyTree], size: int, count: Any, batch: int) -> PyTree:
    """Stack `function(i)` for i below `size`, `batch` at a time. Past `count` it may be skipped."""
    if size == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(jnp.int32(0)))
    if batch == 1:
        return _in_turn(lambda _, i: (None, function(i)), None, size, count)
    if size <= batch:
        return jax.vmap(function)(jnp.arange(size, dtype=np.int32))

    def several(_: None, i: Array) -> tuple[None, PyTree]:
        return None, jax.vmap(function)(i * batch + np.arange(batch, dtype=np.int32))

    found = _in_turn(several, None, -(-size // batch), (count + batch - 1) // batch)
    return jax.tree.map(lambda x: x.reshape(len(x) * batch, *x.shape[2:])[:size], found)


def _in_turn(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: Any, size: int, count: Any
) -> Any:
    """`lax.scan` over the first `count` numbers only, so that padding costs nothing."""
    if isinstance(count, int):  # Nothing is padding, and this form has a reverse derivative.
        return lax.scan(step, carry, jnp.arange(size, dtype=np.int32))[1]
    step = jax.jit(step, inline=True)
    shapes = step.eval_shape(carry, jnp.int32(0))[1]

    def body(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, result = step(state[0], i)
        return carry, jax.tree.map(lambda all, one: with_entry(all, i, one), state[1], result)

    results = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, (carry, results))[1]
