"""A program as a graph of scalar operations, simplified as it is built.

Products with known zeros and ones vanish, which turns a dense forward-mode Jacobian into the sparse
recursions that one would derive by hand. Each node belongs to the innermost loop on whose variables
it depends, so what never changes is worked out before the loop.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MOST_NODES = 40_000
"""Beyond this, LLVM takes longer to compile a graph than it can save."""

BOOL = np.dtype(bool)
COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": operator.truediv,
    "max": np.maximum,
    "min": np.minimum,
    "abs": np.abs,
    "sqrt": np.sqrt,
}
_COMMUTATIVE = frozenset({"add", "mul", "and", "or"})


class Unsupported(Exception):
    """A program has no scalar form here, and is left to XLA."""


@dataclass(eq=False)
class Loop:
    """`variables` start as `first`, and become `moved` for as long as `condition` holds."""

    depth: int
    first: list["Node"] = field(default_factory=list)
    variables: list["Node"] = field(default_factory=list)
    moved: list["Node"] = field(default_factory=list)
    condition: "Node | None" = None


class Node:
    """One scalar. `detail` is a constant's value, or the loop and place of a loop's variable."""

    __slots__ = ("detail", "dtype", "graph", "number", "operands", "operation", "scope")

    def __init__(
        self,
        graph: "Graph",
        operation: str,
        dtype: np.dtype,
        operands: tuple["Node", ...],
        scope: Loop,
        detail: Any = None,
    ) -> None:
        self.graph, self.operation, self.dtype, self.operands = graph, operation, dtype, operands
        self.scope, self.detail, self.number = scope, detail, len(graph.nodes)
        graph.nodes.append(self)
        if self.number > MOST_NODES:
            raise Unsupported("the program is too large")

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def equals(self, value: float) -> bool:
        return self.is_constant and self.detail == value

    def like(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def apply(self, operation: str, *others: Any) -> "Node":
        return self.graph.apply(operation, self, *map(self.like, others))

    def where(self, yes: Any, no: Any) -> "Node":
        model = yes if isinstance(yes, Node) else no
        return self.graph.apply("select", self, model.like(yes), model.like(no))

    def to(self, dtype: Any, operation: str = "convert") -> "Node":
        if dtype == self.dtype:
            return self
        if self.is_constant and operation == "convert":
            with np.errstate(all="ignore"):
                return self.graph.constant(self.detail.astype(dtype), dtype)
        return self.graph.node(operation, np.dtype(dtype), (self,))

    def __add__(self, other: Any) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Node":
        return self.apply("div", other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __lt__(self, other: Any) -> "Node":
        return self.apply("lt", other)

    def __gt__(self, other: Any) -> "Node":
        return self.apply("gt", other)

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)


class Graph:
    """Nodes in an order in which they can be computed. Equal operations share one node.

    With `share_reciprocals`, a / b is a * (1 / b): a division takes as long as thirty products.
    """

    def __init__(self, share_reciprocals: bool = False) -> None:
        self.nodes: list[Node] = []
        self.scope = self.top = Loop(0)
        self._seen: dict[Any, Node] = {}
        self._share_reciprocals = share_reciprocals

    def variable(self, dtype: Any, detail: Any, operation: str = "input") -> Node:
        return Node(self, operation, np.dtype(dtype), (), self.scope, detail)

    def constant(self, value: Any, dtype: Any) -> Node:
        scalar = np.asarray(value, dtype)[()]
        key = (scalar.dtype, scalar.tobytes())
        if key not in self._seen:
            self._seen[key] = Node(self, "constant", scalar.dtype, (), self.top, scalar)
        return self._seen[key]

    def node(self, operation: str, dtype: np.dtype, operands: tuple[Node, ...]) -> Node:
        key = (operation, dtype, operands)
        if key not in self._seen:
            scope = max((x.scope for x in operands), key=lambda loop: loop.depth)
            self._seen[key] = Node(self, operation, dtype, operands, scope)
        return self._seen[key]

    def apply(self, operation: str, *operands: Node) -> Node:
        dtype = BOOL if operation in COMPARISONS else operands[-1].dtype
        if operation in _ON_CONSTANTS and all(x.is_constant for x in operands):
            with np.errstate(all="ignore"):
                return self.constant(_ON_CONSTANTS[operation](*(x.detail for x in operands)), dtype)
        if operation in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda x: (x.is_constant, x.number)))
        return self._simplified(operation, *operands) or self.node(operation, dtype, operands)

    def _simplified(self, operation: str, *operands: Node) -> Node | None:
        a, b = operands[0], operands[-1]
        match operation:
            case "select" if a.is_constant or operands[1] is b:
                return operands[1] if a.equals(True) else b
            case "add" | "sub" | "or" if b.equals(0):
                return a
            case "mul" | "and" if b.equals(0):
                return b
            case "mul" | "div" if b.equals(1):
                return a
            case "mul" if b.equals(-1):
                return -a
            case "and" | "or" if b.dtype == BOOL and b.is_constant:
                return a if operation == "and" else b
            case "add" if a is b and a.operation == "neg":
                return -(a.operands[0] + a.operands[0])
            case "neg" if a.operation == "neg":
                return a.operands[0]
            case "div" if a.equals(0):
                return a
            case "div" if self._share_reciprocals:
                return self._from_reciprocal(b) if a.equals(1) else a * (1 / b)
        return None

    def _from_reciprocal(self, x: Node) -> Node | None:
        """1 / x without a division, where x comes from one."""
        if x.operation == "div":
            return x.operands[1]
        if x.operation == "sqrt" and x.operands[0].operation == "div":
            return x * x.operands[0].operands[1]
        return None

    def needed_for(self, results: Iterable[Node], within: Loop | None = None) -> list[Node]:
        """The nodes on which `results` depend, in order; `within` a loop, in one of its rounds."""
        needed: set[Node] = set()
        waiting = list(results)
        while waiting:
            if (node := waiting.pop()) in needed:
                continue
            needed.add(node)
            waiting += node.operands
            if node.operation in ("variable", "final") and node.detail[0] is not within:
                loop, i = node.detail
                if within and loop.depth < within.depth:
                    continue
                waiting += [loop.first[i], loop.variables[i], loop.moved[i], loop.condition]
        return sorted(needed, key=lambda node: node.number)
