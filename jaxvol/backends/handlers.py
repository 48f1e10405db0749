"""The two kinds of native loop, as LLVM text: a function of lanes, and a fold down rows.

Every small array has the lanes on its last axis, so that one load fills a vector.
"""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvol.backends import ffi
from jaxvol.backends.graph import Loop, Node
from jaxvol.backends.llvm import Emitter, Function, scalar_type
from jaxvol.backends.scalarize import Nodes

_INDEX = np.dtype(np.int32)


def _width(nodes: Sequence[Node], lanes: int) -> int:
    """The lanes in a vector: as many as the processor holds, and no more than there are."""
    itemsize = max((x.dtype.itemsize for x in nodes if x.dtype.kind == "f"), default=8)
    return min(ffi.host().vector_bytes // itemsize, 1 << lanes.bit_length() - 1)


def lanewise(operands: int, results: Sequence[Nodes], lanes: int) -> str:
    """An input's detail is (its operand, its place in the flattened array)."""
    function = Function()
    inputs, outputs = ffi.buffers(function, operands, len(results))
    targets = collections.defaultdict(list)
    for pointer, array in zip(outputs, results, strict=True):
        for place, node in enumerate(array.flat):
            targets[node].append((pointer, place))
    width = _width(list(targets), lanes)

    def address(pointer: str, place: int, dtype: np.dtype) -> str:
        kind = scalar_type(dtype)
        return function.offset(function.offset(pointer, kind, lane), kind, place * lanes)

    def read(node: Node) -> str:
        where = address(inputs[node.detail[0]], node.detail[1], node.dtype)
        loaded = function.value(f"load {emit.stored_type(node.dtype)}, ptr {where}, align 1")
        return emit.from_memory(loaded, node.dtype)

    def write(node: Node) -> None:
        for pointer, place in targets.get(node, ()):
            value, where = (
                emit.for_memory(emit[node], node.dtype),
                address(pointer, place, node.dtype),
            )
            function.do(f"store {emit.stored_type(node.dtype)} {value}, ptr {where}, align 1")

    emit = Emitter(function, width, list(targets), read)
    with function.loop([("i64", "0")]) as (counter, after):
        function.only_if(function.value(f"icmp slt i64 {counter[0]}, {lanes}"), after)
        # The last vector overlaps the one before it, where the lanes do not come out even.
        lane = function.call(
            "i64", "llvm.smin.i64", ("i64", counter[0]), ("i64", str(lanes - width))
        )
        emit.scope(emit.nodes[0].graph.top, write)
        counter[0] = function.value(f"add i64 {counter[0]}, {width}")
    return ffi.module(function)


class FoldHandler:
    """The operands are the captured arrays, the carry, the columns, their starts and the lengths.

    The carry ends with `optional` arrays, then each lane's flag of whether it wants those. After
    the results comes room for twice `lanes` indices. Lanes without rows keep their carry, and take
    no place in a vector.
    """

    def __init__(
        self, loop: Loop, results: Sequence[Nodes], captured: int, rows: Sequence[Any], lanes: int
    ) -> None:
        self.loop, self.results, self.rows, self.lanes = loop, results, rows, lanes
        self.captured, self.first_column = captured, captured + len(results)
        self.function, self.width = Function(), _width(loop.moved, lanes)
        operands = self.first_column + 2 * len(rows) + 1
        self.inputs, self.outputs = ffi.buffers(self.function, operands, len(results) + 1)
        self.indices, self.flags = f"<{self.width} x i32>", f"<{self.width} x i1>"

    def text(self, optional: int) -> str:
        function, busy = self.function, self.outputs[-1]
        for i, array in enumerate(self.results):
            ends = ("ptr", self.outputs[i]), ("ptr", self.inputs[self.captured + i])
            size = ("i64", str(self.lanes * sum(node.dtype.itemsize for node in array.flat)))
            function.call("void", "llvm.memcpy.p0.p0.i64", *ends, size, ("i1", "0"))
        wanting, last = self._list_lanes(True, "0", "0")
        count, last = self._list_lanes(False, wanting, last)
        for k in range(self.width):  # Copies of the last lane fill the last vector.
            place = function.offset(function.offset(busy, "i32", count), "i32", k)
            function.do(f"store i32 {last}, ptr {place}")
        arrays = len(self.results) - 1
        done = self._groups("0", wanting, arrays) if optional else "0"
        self._groups(done, count, arrays - optional)
        return ffi.module(function)

    def _list_lanes(self, flag: bool, count: str, last: str) -> tuple[str, str]:
        """Append the lanes that have rows and this flag. Gives their count, and the last one."""
        function, value = self.function, self.function.value
        with function.loop([("i64", "0"), ("i64", count), ("i32", last)]) as (state, after):
            lane, count, last = state
            function.only_if(value(f"icmp slt i64 {lane}, {self.lanes}"), after)
            length = value(f"load i32, ptr {function.offset(self.inputs[-1], 'i32', lane)}")
            own = function.offset(self.inputs[self.first_column - 1], "i8", lane)
            matches = value(f"icmp {'ne' if flag else 'eq'} i8 {value(f'load i8, ptr {own}')}, 0")
            listed = value(f"and i1 {matches}, {value(f'icmp sgt i32 {length}, 0')}")
            number = value(f"trunc i64 {lane} to i32")
            function.do(
                f"store i32 {number}, ptr {function.offset(self.outputs[-1], 'i32', count)}"
            )
            state[:] = [
                value(f"add i64 {lane}, 1"),
                value(f"add i64 {count}, {value(f'zext i1 {listed} to i64')}"),
                value(f"select i1 {listed}, i32 {number}, i32 {last}"),
            ]
        return count, last

    def _groups(self, first: str, stop: str, arrays: int) -> str:
        """Fold the first `arrays` of the carry, a vector of listed lanes at a time."""
        function, value, loop = self.function, self.function.value, self.loop
        places = [(self.outputs[i], k) for i in range(arrays) for k in range(self.results[i].size)]
        moved = loop.moved[: len(places)]
        self.emit = emit = Emitter(function, self.width, moved, self._read)
        with function.loop([("i64", first)]) as (group, after):
            at = group[0]
            function.only_if(value(f"icmp slt i64 {at}, {stop}"), after)
            listed = function.offset(self.outputs[-1], "i32", at)
            self.chosen = value(f"load {self.indices}, ptr {listed}, align 4")
            self.windows = [self._window_starts(i) for i in range(len(self.rows))]
            emit.scope(moved[0].graph.top)
            emit.read_inputs(loop.depth)
            emit.names.update({x: emit[x] for x in moved if x.scope is not loop})
            self._rows(loop.variables[: len(places)], moved, places)
            group[0] = value(f"add i64 {at}, {self.width}")
        return at

    def _rows(
        self, variables: list[Node], moved: list[Node], places: list[tuple[str, int]]
    ) -> None:
        """Rows are not masked: the loop pauses where a lane ends, and its carry is stored."""
        function, value, emit = self.function, self.function.value, self.emit
        indices, flags, width = self.indices, self.flags, self.width
        length, kinds = (
            self._gather(self.inputs[-1], 0, _INDEX),
            [emit.type(x.dtype) for x in moved],
        )
        first = zip(kinds, map(self._read, variables), strict=True)
        with function.loop([("i32", "0"), *first]) as (paused, after_pauses):
            ahead = value(f"icmp sgt {indices} {length}, {emit.vector('i32', [paused[0]] * width)}")
            any_ahead = function.call("i1", f"llvm.vector.reduce.or.v{width}i1", (flags, ahead))
            function.only_if(any_ahead, after_pauses)
            never = emit.literal(np.int32(np.iinfo(np.int32).max))
            ends = value(f"select {flags} {ahead}, {indices} {length}, {indices} {never}")
            stop = function.call("i32", f"llvm.vector.reduce.smin.v{width}i32", (indices, ends))
            begin, end = (value(f"sext i32 {x} to i64") for x in (paused[0], stop))
            resumed = zip(kinds, paused[1:], strict=True)
            with function.loop([("i64", begin), *resumed]) as (state, after_rows):
                self.row = state[0]
                emit.names.update(zip(variables, state[1:], strict=True))
                emit.scope(self.loop)
                state[:] = [value(f"add i64 {self.row}, 1"), *(emit[x] for x in moved)]
                function.only_if(value(f"icmp slt i64 {state[0]}, {end}"), after_rows)
            paused[:] = [stop, *state[1:]]
            ended = value(f"icmp eq {indices} {length}, {emit.vector('i32', [stop] * width)}")
            for place, node, carried in zip(places, moved, state[1:], strict=True):
                name = f"llvm.masked.scatter.{emit.suffix(node.dtype)}.v{width}p0"
                stored = emit.stored_type(node.dtype), emit.for_memory(carried, node.dtype)
                where = self._addresses(*place, node.dtype)
                function.call("void", name, stored, where, ("i32", "1"), (flags, ended))

    def _addresses(self, pointer: str, place: int, dtype: np.dtype) -> tuple[str, str]:
        kind = scalar_type(dtype)
        line = self.function.offset(pointer, kind, place * self.lanes)
        own = self.function.value(f"getelementptr {kind}, ptr {line}, {self.indices} {self.chosen}")
        return f"<{self.width} x ptr>", own

    def _gather(self, pointer: str, place: int, dtype: np.dtype) -> str:
        emit, where = self.emit, self._addresses(pointer, place, dtype)
        kind, name = emit.stored_type(dtype), f"llvm.masked.gather.{emit.suffix(dtype)}"
        rest = ("i32", "1"), (self.flags, emit.literal(np.True_)), (kind, "poison")
        found = self.function.call(kind, f"{name}.v{self.width}p0", where, *rest)
        return emit.from_memory(found, dtype)

    def _window_starts(self, i: int) -> list[str]:
        value, column = self.function.value, self.inputs[self.first_column + i]
        starts = self._gather(self.inputs[self.first_column + len(self.rows) + i], 0, _INDEX)
        own = [value(f"extractelement {self.indices} {starts}, i32 {k}") for k in range(self.width)]
        row = f"[{self.rows[i].size} x {scalar_type(self.rows[i].dtype)}]"
        return [value(f"getelementptr {row}, ptr {column}, i32 {x}") for x in own]

    def _read(self, node: Node) -> str:
        (operand, place), function = node.detail, self.function
        if (i := operand - self.first_column) < 0:
            return self._gather(self.inputs[operand], place, node.dtype)
        kind, row = (
            scalar_type(node.dtype),
            function.value(f"mul i64 {self.row}, {self.rows[i].size}"),
        )
        at = function.value(f"add i64 {row}, {place}")
        own = [
            function.value(f"load {kind}, ptr {function.offset(x, kind, at)}")
            for x in self.windows[i]
        ]
        return self.emit.from_memory(self.emit.vector(kind, own), node.dtype)
