"""The solver's loop over many windows, the same on every device.

Each of a fixed number of slots holds one chain's whole state. A round is one pass for every slot,
then one update for every slot. A slot that ends a descent moves to its next start, window or chain
at once, so none waits for another.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxvol.backends.lanes import lanewise
from jaxvol.solvers.search import Progress, Search, choose
from jaxvol.solvers.status import Status


class Sequel(Protocol):
    """Problems of one form. A `case` is the few numbers that tell one of them from the others."""

    def search(self, case: PyTree, wanted: ArrayLike = True) -> Search:
        """Where it is not `wanted`, an evaluation may skip its work and return anything."""

    def is_skipped(self, case: PyTree) -> Array: ...

    def no_memory(self) -> PyTree:
        """What the head of a chain inherits."""

    def inherit(self, case: PyTree, points: Array, memory: PyTree) -> tuple[Array, Array, PyTree]:
        """The last case's minima as starts for this one, fresh starts to run, and the new memory."""


class Chains(NamedTuple):
    """The first `count` cases are real. Case i + `stride` follows case i, unless it is a head."""

    is_head: Bool[Array, " cases"]
    count: ArrayLike
    stride: int = 1

    def heads(self) -> Int[Array, " cases"]:
        """Their places, in order, and then the number of cases over and over."""
        places = jnp.arange(len(self.is_head), dtype=np.int32)
        return jnp.sort(jnp.where(self.is_head & (places < self.count), places, len(places)))


class Minima(NamedTuple):
    point: Float[Array, "cases n"]
    value: Float[Array, " cases"]
    sides: Int[Array, "cases n+m"]
    status: Int[Array, " cases"]
    steps: Int[Array, " cases"]


def best_of(progress: Progress) -> Minima:
    point, _, value, sides, status = (x[0] for x in progress.found)
    status = jnp.where(jnp.isfinite(value), status, int(Status.FAILED))
    return Minima(point, value, sides, status, progress.evaluations)


class _Loop(NamedTuple):
    places: Int[Array, " slots"]
    """Each slot's case; past the last for a slot that has run out of work."""
    is_new: Bool[Array, " slots"]
    slots: tuple[Progress, PyTree]
    chains_taken: Int[Array, ""]
    results: Float[Array, "cases columns"]
    rounds: Int[Array, ""]


def minimize_chains(
    sequel: Sequel, cases: PyTree, chains: Chains, slots: int
) -> tuple[Minima, Array]:
    """The minimum of each case, and the rounds that it took. No minimum depends on `slots`."""
    size, heads = len(chains.is_head), chains.heads()
    slots = min(slots, size)
    idle = lanewise(lambda case: sequel.search(case).idle(), jax.tree.map(lambda x: x[0], cases))
    blank = (idle, jax.tree.map(jnp.asarray, sequel.no_memory()))

    def prepare(case: PyTree, slot: tuple[Progress, PyTree], is_head: Array, is_new: Array) -> Any:
        search, (progress, memory) = sequel.search(case), slot
        value = jnp.where(is_head, jnp.inf, progress.found.value)
        points, explore, moved = sequel.inherit(
            case,
            progress.found.point,
            choose(is_head, jax.tree.map(jnp.asarray, sequel.no_memory()), memory),
        )
        last = progress._replace(
            found=progress.found._replace(point=points, value=value),
            age=jnp.where(is_head, 0, progress.age),
        )
        opened = search.opened(last, explore, sequel.is_skipped(case))
        progress, memory = choose(is_new, (opened, moved), slot)
        progress = search.started(progress)
        return progress, memory, progress.is_descending

    def advance(case: PyTree, progress: Progress, evaluation: Any) -> Any:
        progress = sequel.search(case).advanced(progress, evaluation)
        best = [jnp.ravel(x).astype(evaluation.value.dtype) for x in best_of(progress)]
        return progress, progress.is_over, jnp.concatenate(best)

    def one_round(
        case: PyTree, slot: tuple[Progress, PyTree], is_head: Array, is_new: Array
    ) -> Any:
        progress, memory, wanted = lanewise(prepare, case, slot, is_head, is_new)
        evaluation = sequel.search(case, wanted).problem.evaluate(progress.descent.x, True)
        progress, is_over, best = lanewise(advance, case, progress, evaluation)
        return (progress, memory), is_over, best

    def at(table: PyTree, places: Array) -> PyTree:
        return jax.tree.map(
            lambda x: x.at[places].get(mode="clip", wrap_negative_indices=False), table
        )

    def iterate(loop: _Loop) -> _Loop:
        case, is_head, following = at((cases, chains.is_head, successors), loop.places)
        moved, is_over, best = jax.vmap(one_round, (0, -1, 0, 0), (-1, 0, 0))(
            case, loop.slots, is_head, loop.is_new
        )
        ends = is_over & (loop.places < size)
        results = loop.results.at[jnp.where(ends, loop.places, size)].set(
            best, mode="drop", wrap_negative_indices=False
        )
        takes = ends & (following == size)
        taken = loop.chains_taken + jnp.cumsum(takes, dtype=np.int32)
        following = jnp.where(takes, at(queue, taken - 1), following)
        places = jnp.where(ends, following, loop.places)
        return _Loop(places, ends & (places < size), moved, taken[-1], results, loop.rounds + 1)

    successors = jnp.arange(size, dtype=np.int32) + chains.stride
    ends_chain = at(chains.is_head, successors) | (successors >= chains.count)
    successors, queue = jnp.where(ends_chain, size, successors), jnp.append(heads, np.int32(size))
    shapes = jax.eval_shape(best_of, idle)
    edges = np.cumsum([x.size for x in shapes])
    first = _Loop(
        heads[:slots],
        heads[:slots] < size,
        jax.tree.map(lambda x: lax.broadcast_in_dim(x, (*x.shape, slots), range(x.ndim)), blank),
        jnp.int32(slots),
        jnp.zeros((size, edges[-1]), shapes.value.dtype),
        jnp.int32(0),
    )
    last = lax.while_loop(lambda loop: jnp.any(loop.places < size), iterate, first)
    columns = zip(jnp.split(last.results, edges[:-1], axis=1), shapes, strict=True)
    return Minima(
        *(x.reshape(size, *like.shape).astype(like.dtype) for x, like in columns)
    ), last.rounds
