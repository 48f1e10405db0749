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
from jaxvol.backends.packing import Packing
from jaxvol.solvers.search import Progress, Search, choose
from jaxvol.solvers.status import Status


class Sequel(Protocol):
    """Problems of one form. A `case` is the few numbers that tell one of them from the others."""

    def search(self, case: PyTree, wanted: ArrayLike = True) -> Search:
        """Where it is not `wanted`, an evaluation may skip its work and return anything.

        Its `evaluate` must take a traced `with_curvature`.
        """

    def is_skipped(self, case: PyTree) -> Array: ...

    def no_memory(self) -> PyTree:
        """What the head of a chain inherits."""

    def inherit(self, case: PyTree, points: Array, memory: PyTree) -> tuple[Array, Array, PyTree]:
        """The last case's minima as starts for this one, fresh starts to run, and a memory."""


class Chains(NamedTuple):
    """Case i + `stride` follows case i, unless it is a head. After `real` cases comes padding."""

    is_head: Bool[Array, " cases"]
    real: ArrayLike
    stride: int = 1

    def heads(self) -> Int[Array, " cases"]:
        """Their places, in order, and then the number of cases over and over."""
        places = jnp.arange(len(self.is_head), dtype=np.int32)
        return jnp.sort(jnp.where(self.is_head & (places < self.real), places, len(places)))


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
    slots: dict[str, Array]
    chains_taken: Int[Array, ""]
    results: Float[Array, "cases columns"]


def _at(table: PyTree, places: Array) -> PyTree:
    return jax.tree.map(lambda x: x.at[places].get(mode="clip", wrap_negative_indices=False), table)


def minimize_chains(
    sequel: Sequel, cases: PyTree, chains: Chains, slots: int
) -> tuple[Minima, Array]:
    """The minimum of each case, which does not depend on `slots`, and the rounds of the loop."""
    size, no_memory = len(chains.is_head), sequel.no_memory()
    slots, queue = min(slots, size), jnp.append(chains.heads(), np.int32(size))
    successors = jnp.arange(size, dtype=np.int32) + chains.stride
    is_last = _at(chains.is_head, successors) | (successors >= chains.real)
    entries = (cases, chains.is_head.astype(np.int32), jnp.where(is_last, size, successors))
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), entries)
    idle = jax.eval_shape(lambda case: sequel.search(case).idle(), like[0])
    entry_form, slot_form = Packing.of(like), Packing.of((idle, no_memory, np.False_))
    table, best_like = jax.vmap(entry_form.pack)(entries), jax.eval_shape(best_of, idle)

    def prepare(place: Array, entry: PyTree, slot: PyTree) -> Any:
        case, is_head, successor = entry_form.unpack(entry)
        progress, memory, is_open = slot_form.unpack(slot)
        search, found, is_head = sequel.search(case), progress.found, is_head > 0
        inherited = choose(is_head, no_memory, memory)
        points, explore, moved = sequel.inherit(case, found.point, inherited)
        last = progress._replace(
            found=found._replace(point=points, value=jnp.where(is_head, jnp.inf, found.value)),
            age=jnp.where(is_head, 0, progress.age),
        )
        opened = search.opened(last, explore, sequel.is_skipped(case) | (place == size))
        progress, memory = choose(is_open, (progress, memory), (opened, moved))
        progress = search.started(progress)
        slot = slot_form.pack((progress, memory, is_open))
        descent = progress.descent
        return (
            case,
            successor,
            slot,
            descent.x,
            descent.state.wants_curvature,
            progress.is_descending,
        )

    def advance(place: Array, case: PyTree, successor: Array, slot: PyTree, found: Any) -> Any:
        progress, memory, _ = slot_form.unpack(slot)
        progress = sequel.search(case).advanced(progress, found)
        best = jnp.concatenate([jnp.ravel(x).astype(found.value.dtype) for x in best_of(progress)])
        ends = progress.is_over & (place < size)
        moves = jnp.where(ends, place, size), jnp.where(ends, successor, place)
        takes_chain = (ends & (successor == size)).astype(np.int32)
        return slot_form.pack((progress, memory, ~progress.is_over)), (best, *moves, takes_chain)

    def one_round(place: Array, entry: PyTree, slot: PyTree) -> Any:
        case, successor, slot, x, with_curvature, wanted = lanewise(prepare, place, entry, slot)
        found = sequel.search(case, wanted).problem.evaluate(x, with_curvature)
        return lanewise(advance, place, case, successor, slot, found)

    def iterate(loop: _Loop) -> _Loop:
        moved, (best, ended, places, takes_chain) = jax.vmap(one_round, (0, 0, -1), (-1, 0))(
            loop.places, _at(table, loop.places), loop.slots
        )
        results = loop.results.at[ended].set(best, mode="drop", wrap_negative_indices=False)
        taken = loop.chains_taken + jnp.cumsum(takes_chain, dtype=np.int32)
        places = jnp.where(takes_chain > 0, _at(queue, taken - 1), places)
        return _Loop(places, moved, taken[-1], results)

    # A slot that is not open begins its case afresh, so it may start from zeros.
    first = {k: jnp.zeros((count, slots), k) for k, count in slot_form.sizes().items()}
    edges = np.cumsum([x.size for x in best_like])
    results = jnp.zeros((size, edges[-1]), best_like.value.dtype)
    loop = _Loop(queue[:slots], first, jnp.int32(slots), results)

    # A narrower copy of the loop for the last chains would keep more lanes busy, but each copy
    # takes a GPU's compiler far longer than the idle lanes take to run.
    with jax.named_scope("rounds"):
        last, rounds = lax.while_loop(
            lambda state: jnp.any(state[0].places < size),
            lambda state: (iterate(state[0]), state[1] + 1),
            (loop, jnp.int32(0)),
        )
    columns = zip(jnp.split(last.results, edges[:-1], axis=1), best_like, strict=True)
    return Minima(*(x.reshape(size, *y.shape).astype(y.dtype) for x, y in columns)), rounds
