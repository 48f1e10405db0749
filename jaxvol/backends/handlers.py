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


def fold(
    loop: Loop, results: Sequence[Nodes], captured: int, columns: Sequence[Any], lanes: int
) -> str:
    """The operands are the captured arrays, the carry, the columns, their starts and the lengths.

    After the results comes room for twice `lanes` indices. Lanes without rows keep their carry and
    take no place in a vector.
    """
    function, first_column = Function(), captured + len(results)
    first_start = first_column + len(columns)
    inputs, outputs = ffi.buffers(function, first_start + len(columns) + 1, len(results) + 1)
    lengths, value = inputs[-1], function.value
    for source, target, array in zip(inputs[captured:], outputs, results, strict=False):
        size = ("i64", str(lanes * sum(node.dtype.itemsize for node in array.flat)))
        function.call(
            "void", "llvm.memcpy.p0.p0.i64", ("ptr", target), ("ptr", source), size, ("i1", "0")
        )
    width = _width(loop.moved, lanes)
    indices, flags, pointers = f"<{width} x i32>", f"<{width} x i1>", f"<{width} x ptr>"

    def addresses(pointer: str, place: int, dtype: np.dtype) -> tuple[str, str]:
        row = function.offset(pointer, scalar_type(dtype), place * lanes)
        return pointers, value(f"getelementptr {scalar_type(dtype)}, ptr {row}, {indices} {chosen}")

    def gather(pointer: str, place: int, dtype: np.dtype) -> str:
        kind, name = emit.stored_type(dtype), f"llvm.masked.gather.{emit.suffix(dtype)}.v{width}p0"
        rest = ("i32", "1"), (flags, emit.literal(np.True_)), (kind, "poison")
        return emit.from_memory(
            function.call(kind, name, addresses(pointer, place, dtype), *rest), dtype
        )

    def scatter(pointer: str, place: int, node: Node, mask: str) -> None:
        name = f"llvm.masked.scatter.{emit.suffix(node.dtype)}.v{width}p0"
        stored = emit.stored_type(node.dtype), emit.for_memory(carried[pointer, place], node.dtype)
        function.call(
            "void", name, stored, addresses(pointer, place, node.dtype), ("i32", "1"), (flags, mask)
        )

    def read(node: Node) -> str:
        operand, place = node.detail
        if operand < first_column:
            return gather(inputs[operand], place, node.dtype)
        kind = scalar_type(node.dtype)
        at = value(
            f"add i64 {value(f'mul i64 {row}, {columns[operand - first_column].size}')}, {place}"
        )
        own = [value(f"load {kind}, ptr {function.offset(x, kind, at)}") for x in windows[operand]]
        return emit.from_memory(emit.vector(kind, own), node.dtype)

    def window_starts(i: int) -> list[str]:
        starts, kind = gather(inputs[first_start + i], 0, _INDEX), scalar_type(columns[i].dtype)
        own = [value(f"extractelement {indices} {starts}, i32 {k}") for k in range(width)]
        row_type = f"[{columns[i].size} x {kind}]"
        return [
            value(f"getelementptr {row_type}, ptr {inputs[first_column + i]}, i32 {x}") for x in own
        ]

    emit = Emitter(function, width, loop.moved, read)
    busy, count = _list_busy_lanes(function, lengths, lanes, width, outputs.pop())
    with function.loop([("i64", "0")]) as (group, after_groups):
        function.only_if(value(f"icmp slt i64 {group[0]}, {count}"), after_groups)
        chosen = value(f"load {indices}, ptr {function.offset(busy, 'i32', group[0])}, align 4")
        length = gather(lengths, 0, _INDEX)
        windows = {first_column + i: window_starts(i) for i in range(len(columns))}
        emit.scope(emit.nodes[0].graph.top)
        emit.read_inputs(loop.depth)
        for node in loop.moved:
            if node.scope is not loop:
                emit[node]
        first = [(emit.type(x.dtype), read(x)) for x in loop.variables]
        # Rows are not masked: the loop pauses where a lane ends, and that lane's carry is stored.
        with function.loop([("i32", "0"), *first]) as (paused, after_pauses):
            done = emit.vector("i32", [paused[0]] * width)
            ahead = value(f"icmp sgt {indices} {length}, {done}")
            function.only_if(
                function.call("i1", f"llvm.vector.reduce.or.v{width}i1", (flags, ahead)),
                after_pauses,
            )
            never = emit.literal(np.int32(np.iinfo(np.int32).max))
            ends = value(f"select {flags} {ahead}, {indices} {length}, {indices} {never}")
            stop = function.call("i32", f"llvm.vector.reduce.smin.v{width}i32", (indices, ends))
            begin, end = (value(f"sext i32 {x} to i64") for x in (paused[0], stop))
            resumed = [(kind, x) for (kind, _), x in zip(first, paused[1:], strict=True)]
            with function.loop([("i64", begin), *resumed]) as (state, after_rows):
                row = state[0]
                emit.names.update(zip(loop.variables, state[1:], strict=True))
                emit.scope(loop)
                state[:] = [value(f"add i64 {row}, 1"), *(emit[x] for x in loop.moved)]
                function.only_if(value(f"icmp slt i64 {state[0]}, {end}"), after_rows)
            paused[:] = [stop, *state[1:]]
            places = [
                (p, i) for p, array in zip(outputs, results, strict=True) for i in range(array.size)
            ]
            carried = dict(zip(places, state[1:], strict=True))
            ended = value(f"icmp eq {indices} {length}, {emit.vector('i32', [stop] * width)}")
            for (pointer, place), node in zip(places, loop.moved, strict=True):
                scatter(pointer, place, node, ended)
        group[0] = value(f"add i64 {group[0]}, {width}")
    return ffi.module(function)


def _list_busy_lanes(
    function: Function, lengths: str, lanes: int, width: int, busy: str
) -> tuple[str, str]:
    """The lanes that have rows, and how many. Copies of the last one fill the last vector."""
    value = function.value
    with function.loop([("i64", "0"), ("i64", "0"), ("i32", "0")]) as (state, after):
        lane, count, last = state
        function.only_if(value(f"icmp slt i64 {lane}, {lanes}"), after)
        length = value(f"load i32, ptr {function.offset(lengths, 'i32', lane)}")
        has_rows, number = value(f"icmp sgt i32 {length}, 0"), value(f"trunc i64 {lane} to i32")
        function.do(f"store i32 {number}, ptr {function.offset(busy, 'i32', count)}")
        state[:] = [
            value(f"add i64 {lane}, 1"),
            value(f"add i64 {count}, {value(f'zext i1 {has_rows} to i64')}"),
            value(f"select i1 {has_rows}, i32 {number}, i32 {last}"),
        ]
    for k in range(width):
        function.do(
            f"store i32 {last}, ptr {function.offset(function.offset(busy, 'i32', count), 'i32', k)}"
        )
    return busy, count
