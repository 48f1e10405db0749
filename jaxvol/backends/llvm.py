"""LLVM text for a graph, with a vector of lanes in place of each scalar.

No fast-math flag is set, and products are fused with sums here and not by LLVM. So a lane's result
does not depend on the vector's width, on its place in it, or on the other lanes.
"""

import collections
import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxvol.backends.elementary import FROM_C_LIBRARY
from jaxvol.backends.graph import BOOL, COMPARISONS, Loop, Node, Unsupported

C_PREFIX = "jaxvol_c_"

_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_ON_INTEGERS = {name: name for name in ("add", "sub", "mul", "and", "or", "xor")}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}


def scalar_type(dtype: np.dtype) -> str:
    """As it is held in memory, where a Boolean takes a byte."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return f"i{8 * dtype.itemsize}"


class Function:
    """The body of one LLVM function, written line by line."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block = "entry"

    def name(self) -> str:
        self.lines.append("")
        return f"v{len(self.lines)}"

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines) + 1}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        self.declarations[f"declare {result} @{name}({', '.join(t for t, _ in arguments)})"] = None
        text = f"call {result} @{name}({', '.join(f'{t} {x}' for t, x in arguments)})"
        if result != "void":
            return self.value(text)
        self.do(text)
        return ""

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def only_if(self, condition: str, otherwise: str) -> None:
        following = self.name()
        self.do(f"br i1 {condition}, label %{following}, label %{otherwise}")
        self.begin(following)

    @contextlib.contextmanager
    def loop(self, first: Sequence[tuple[str, str]]) -> Iterator[tuple[list[str], str]]:
        """Yields the variables, to be replaced by their next values, and the block after it."""
        head, after, before = self.name(), self.name(), self.block
        self.do(f"br label %{head}")
        self.begin(head)
        line = len(self.lines)
        variables = [self.value(f"phi {kind} [{x}, %{before}]") for kind, x in first]
        yield variables, after
        for i, moved in enumerate(variables):
            self.lines[line + i] += f", [{moved}, %{self.block}]"
        self.do(f"br label %{head}")
        self.begin(after)

    def offset(self, pointer: str, kind: str, index: Any) -> str:
        return self.value(f"getelementptr {kind}, ptr {pointer}, i64 {index}")


class Emitter:
    """Writes the nodes that `results` need. `read` fetches an input when it is first used."""

    def __init__(
        self, function: Function, width: int, results: Sequence[Node], read: Callable[[Node], str]
    ) -> None:
        self.function, self.width, self._read = function, width, read
        self.names: dict[Node, str] = {}
        self.nodes = results[0].graph.needed_for(results)
        self._by_scope: dict[Loop, list[Node]] = collections.defaultdict(list)
        for node in self.nodes:
            self._by_scope[node.scope].append(node)

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {'i1' if dtype == BOOL else scalar_type(dtype)}>"

    def stored_type(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>"

    def suffix(self, dtype: np.dtype) -> str:
        """How an intrinsic's name spells the vector type."""
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def from_memory(self, value: str, dtype: np.dtype) -> str:
        if dtype != BOOL:
            return value
        return self.function.value(f"icmp ne {self.stored_type(dtype)} {value}, zeroinitializer")

    def for_memory(self, value: str, dtype: np.dtype) -> str:
        if dtype != BOOL:
            return value
        return self.function.value(f"zext {self.type(dtype)} {value} to {self.stored_type(dtype)}")

    def vector(self, kind: str, scalars: Sequence[str]) -> str:
        found = "poison"
        for k, x in enumerate(scalars):
            found = self.function.value(
                f"insertelement <{self.width} x {kind}> {found}, {kind} {x}, i32 {k}"
            )
        return found

    def literal(self, value: Any) -> str:
        if value.dtype == BOOL:
            element = f"i1 {int(value)}"
        elif value.dtype.kind == "f":
            element = f"{scalar_type(value.dtype)} 0x{struct.pack('>d', float(value)).hex()}"
        else:
            element = f"{scalar_type(value.dtype)} {value.view(f'i{value.dtype.itemsize}')}"
        return f"<{', '.join([element] * self.width)}>"

    def __getitem__(self, node: Node) -> str:
        if node not in self.names:
            self.names[node] = self.literal(node.detail) if node.is_constant else self._read(node)
        return self.names[node]

    def read_inputs(self, depth: int) -> None:
        """Before a loop of this depth, fetch the inputs that it uses."""
        for node in self.nodes:
            for x in node.operands if node.scope.depth >= depth else ():
                if x.operation == "input" and x.scope.depth < depth:
                    self[x]

    def scope(self, scope: Loop, written: Callable[[Node], None] = lambda _: None) -> None:
        for node in self._by_scope[scope]:
            if node.operation == "final" and node not in self.names:
                self._loop(node.detail[0], scope)
            elif node.operands:
                self.names[node] = self._operation(node)
            written(node)

    def _loop(self, loop: Loop, outer: Loop) -> None:
        """It runs while any lane's condition holds, and the other lanes keep their values."""
        assert loop.condition is not None
        function = self.function
        variables = [node for node in self._by_scope[loop] if node.operation == "variable"]
        places = [node.detail[1] for node in variables]
        self.read_inputs(loop.depth)
        first = [(self.type(loop.first[i].dtype), self[loop.first[i]]) for i in places]
        deciding = set(loop.condition.graph.needed_for([loop.condition], within=loop))
        body, outside = self._by_scope[loop], dict(self.names)
        with function.loop(first) as (values, after):
            self.names.update(zip(variables, values, strict=True))
            self._by_scope[loop] = [node for node in body if node in deciding]
            self.scope(loop)
            running = (self.type(BOOL), self[loop.condition])
            function.only_if(
                function.call("i1", f"llvm.vector.reduce.or.v{self.width}i1", running), after
            )
            self._by_scope[loop] = [node for node in body if node not in deciding]
            self.scope(loop)
            values[:] = [
                self._select(running[1], self[loop.moved[i]], self[node], node.dtype)
                for i, node in zip(places, variables, strict=True)
            ]
        for node in self._by_scope[outer]:
            if node.operation == "final" and node.detail[0] is loop:
                outside[node] = self[loop.variables[node.detail[1]]]
        self.names = outside

    def _select(self, condition: str, yes: str, no: str, dtype: np.dtype) -> str:
        kind = self.type(dtype)
        return self.function.value(
            f"select {self.type(BOOL)} {condition}, {kind} {yes}, {kind} {no}"
        )

    def _compare(self, operation: str, a: str, b: str, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            test = "fcmp une" if operation == "ne" else f"fcmp o{operation}"
        else:
            sign = "" if operation in ("eq", "ne") else "s" if dtype.kind == "i" else "u"
            test = f"icmp {sign}{operation}"
        return self.function.value(f"{test} {self.type(dtype)} {a}, {b}")

    def _operation(self, node: Node) -> str:
        operation, dtype, value = node.operation, node.dtype, self.function.value
        kind, is_float = self.type(dtype), dtype.kind == "f"
        if is_float and operation in ("add", "sub") and (fused := self._fused(node)):
            return fused
        given = [self[x] for x in node.operands]
        a, b, source = given[0], given[-1], node.operands[0].dtype
        if instruction := (_ON_FLOATS if is_float else _ON_INTEGERS).get(operation):
            return value(f"{instruction} {kind} {a}, {b}")
        if operation in COMPARISONS:
            return self._compare(operation, a, b, source)
        if is_float and operation in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[operation]}.{self.suffix(dtype)}"
            return self.function.call(kind, name, (kind, a))
        if operation in FROM_C_LIBRARY:
            return self._from_c(operation, given, dtype)
        zero = "zeroinitializer"
        match operation:
            case "select":
                return self._select(a, given[1], b, dtype)
            case "neg":
                return value(f"fneg {kind} {a}" if is_float else f"sub {kind} {zero}, {a}")
            case "abs":
                negated = value(f"sub {kind} {zero}, {a}")
                return self._select(self._compare("lt", a, zero, dtype), negated, a, dtype)
            case "not":
                return value(f"xor {kind} {a}, {self.literal(~dtype.type(0))}")
            case "max" | "min":
                wins = self._compare("lt" if operation == "max" else "gt", a, b, dtype)
                if is_float:  # NaN in either operand gives NaN.
                    is_nan = self._compare("ne", b, b, dtype)
                    wins = value(f"or {self.type(BOOL)} {wins}, {is_nan}")
                return self._select(wins, b, a, dtype)
            case "shift_left" | "shift_right_logical":
                bits = self.literal(dtype.type(8 * dtype.itemsize))
                within = value(f"icmp ult {kind} {b}, {bits}")
                return self._select(
                    within, value(f"{_SHIFTS[operation]} {kind} {a}, {b}"), zero, dtype
                )
            case "bitcast":
                return value(f"bitcast {self.type(source)} {a} to {kind}")
            case "convert":
                return self._convert(a, source, dtype)
        raise Unsupported(operation)

    def _fused(self, node: Node) -> str | None:
        """A product plus or minus something, in one instruction where the processor has it."""
        products = [x for x in node.operands if x.operation == "mul" and x.scope is node.scope]
        if not products:
            return None
        kind, product = self.type(node.dtype), max(products, key=lambda x: x.number)
        comes_first = product is node.operands[0]
        terms = [self[x] for x in (*product.operands, node.operands[comes_first])]
        if node.operation == "sub":
            negated = 2 if comes_first else 0
            terms[negated] = self.function.value(f"fneg {kind} {terms[negated]}")
        name = f"llvm.fmuladd.{self.suffix(node.dtype)}"
        return self.function.call(kind, name, *((kind, x) for x in terms))

    def _convert(self, x: str, source: np.dtype, dtype: np.dtype) -> str:
        before, after = self.type(source), self.type(dtype)
        if dtype == BOOL:
            return self._compare("ne", x, "zeroinitializer", source)
        if source.kind == "f" and dtype.kind != "f":
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat"
            name = f"{name}.{self.suffix(dtype)}.{self.suffix(source)}"
            return self.function.call(after, name, (before, x))
        wider, signed = dtype.itemsize > source.itemsize, source.kind == "i"
        if dtype.kind != "f":
            instruction = ("sext" if signed else "zext") if wider else "trunc"
        elif source.kind == "f":
            instruction = "fpext" if wider else "fptrunc"
        else:
            instruction = "sitofp" if signed else "uitofp"
        return (
            x if before == after else self.function.value(f"{instruction} {before} {x} to {after}")
        )

    def _from_c(self, name: str, operands: Sequence[str], dtype: np.dtype) -> str:
        double, results = np.dtype(np.float64), []
        wide = [self._convert(x, dtype, double) for x in operands]
        for k in range(self.width):
            own = [
                self.function.value(f"extractelement {self.type(double)} {x}, i32 {k}")
                for x in wide
            ]
            results.append(
                self.function.call("double", C_PREFIX + name, *(("double", x) for x in own))
            )
        return self._convert(self.vector("double", results), double, dtype)
