"""The work of the lanes' primitive in three forms: plain JAX, fused for a GPU, and vector code."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends import ffi, handlers, unrolled
from jaxvol.backends.graph import Graph, Loop, Unsupported
from jaxvol.backends.scalarize import Nodes, Scalarizer
from jaxvol.backends.tracing import Traced


def _scalars(traced: Traced, scalarizer: Scalarizer, operands: list[Nodes]) -> list[Nodes]:
    count = len(traced.captured)
    constants = traced.constants(operands[:count], lambda c: scalarizer.constants(c, c.dtype))
    return scalarizer.run(traced.jaxpr, constants, operands[count:])


def _shapes(traced: Traced, lanes: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*x.shape, lanes), x.dtype) for x in traced.results]


@dataclass(frozen=True, eq=False)
class Lanewise:
    """Methods take and give arrays with one last axis of lanes."""

    traced: Traced
    columns = range(0)

    def plain(self, operands: Sequence[Array], lanes: int) -> list[Array]:
        return jax.vmap(self.traced, -1, -1, axis_size=lanes)(*operands)

    fused = plain

    def vectorised(self, operands: Sequence[Array], lanes: int) -> list[Array]:
        traced, scalarizer = self.traced, Scalarizer(Graph(), expand=True)
        inputs = map(scalarizer.variables, traced.captured + traced.inputs, range(len(operands)))
        results = _scalars(traced, scalarizer, list(inputs))
        if not any(x.size for x in results):
            raise Unsupported("nothing to compute")
        target = ffi.target_for(handlers.lanewise(len(operands), results, lanes))
        return list(jax.ffi.ffi_call(target, _shapes(traced, lanes))(*operands))


@dataclass(frozen=True, eq=False)
class Fold:
    """The operands are the captured arrays, the carry, the columns, their starts and the length."""

    traced: Traced
    most: int
    optional: int

    @property
    def columns(self) -> range:
        count = len(self.traced.captured)
        return range(count + len(self.traced.results), count + len(self.traced.inputs))

    def _parts(self, operands: Sequence[Array]) -> list[list[Array]]:
        edges = (0, len(self.traced.captured), self.columns.start, self.columns.stop, -1)
        return [list(operands[a:b]) for a, b in itertools.pairwise(edges)]

    def _graph(self, expand: bool) -> tuple[Loop, list[Nodes]]:
        traced, graph = self.traced, Graph(share_reciprocals=True)
        scalarizer, count = Scalarizer(graph, expand), len(traced.captured)
        operands = [scalarizer.variables(x, i) for i, x in enumerate(traced.captured)]
        graph.scope = loop = Loop(1)
        operands += [scalarizer.variables(x, i) for i, x in enumerate(traced.inputs, count)]
        results = _scalars(traced, scalarizer, operands)
        loop.variables = [x for array in operands[count : self.columns.start] for x in array.flat]
        loop.moved = [x for array in results for x in array.flat]
        return loop, results

    def plain(self, operands: Sequence[Array], lanes: int) -> list[Array]:
        captured, carry, columns, starts = self._parts(operands)

        def step(carry: list[Array], t: Array) -> tuple[list[Array], None]:
            row = [unrolled.rows_at(x, start + t) for x, start in zip(columns, starts, strict=True)]
            moved = jax.vmap(self.traced, -1, -1)(*captured, *carry, *row)
            return [
                unrolled.where(t < operands[-1], *x) for x in zip(moved, carry, strict=True)
            ], None

        return lax.scan(step, carry, jnp.arange(self.most, dtype=np.int32))[0]

    def fused(self, operands: Sequence[Array], lanes: int) -> list[Array]:
        loop, _ = self._graph(expand=False)
        captured, carry, columns, starts = self._parts(operands)
        return unrolled.fold(loop, captured, carry, columns, starts, operands[-1], self.most)

    def vectorised(self, operands: Sequence[Array], lanes: int) -> list[Array]:
        traced, (loop, results) = self.traced, self._graph(expand=True)
        rows = traced.inputs[len(results) :]
        handler = handlers.FoldHandler(loop, results, len(traced.captured), rows, lanes)
        target = ffi.target_for(handler.text(self.optional))
        room = jax.ShapeDtypeStruct((2 * lanes,), np.int32)
        return list(jax.ffi.ffi_call(target, [*_shapes(traced, lanes), room])(*operands))[:-1]
