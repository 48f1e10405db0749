"""Turn a jaxpr of tiny arrays into a graph of scalars.

Each array becomes a NumPy array of nodes, so slicing and stacking cost nothing at run time.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxvol.backends.elementary import EXPANSIONS, FROM_C_LIBRARY
from jaxvol.backends.graph import BOOL, COMPARISONS, Graph, Loop, Node, Unsupported

MOST_ELEMENTS = 4096

Nodes = np.ndarray

_DTYPES = frozenset(map(np.dtype, "bool int32 int64 uint32 uint64 float32 float64".split()))  # noqa: SIM905
CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_BASIC = COMPARISONS | {"abs", "add", "and", "ceil", "floor", "max", "min", "mul", "neg", "not"}
_BASIC |= {"or", "shift_left", "shift_right_logical", "sqrt", "sub", "xor"}
_REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "and": ("and", 1), "or": ("or", 0)}
_REDUCTIONS |= {"max": ("max", 0), "min": ("min", 0)}


def _broadcast(x: Nodes, *_: Any, shape: Any, broadcast_dimensions: Any, **__: Any) -> Nodes:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Nodes, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Nodes, value: Nodes, *, padding_config: Any) -> Nodes:
    if any(min(low, high) < 0 or inner for low, high, inner in padding_config):
        raise Unsupported("this padding")
    sides = list(zip(x.shape, padding_config, strict=True))
    padded = np.full([low + size + high for size, (low, high, _) in sides], value.item(), object)
    padded[tuple(slice(low, low + size) for size, (low, _, _) in sides)] = x
    return padded


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: np.reshape(
        x if dimensions is None else np.transpose(x, dimensions), new_sizes
    ),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
}


def _integer_power(x: Node, y: int) -> Node:
    if y < 0:
        return _integer_power(1 / x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.where(cases[-1], cases[0])
    found = cases[0]
    for i, case in enumerate(cases[1:]):
        found = (which > i).where(case, found)
    return found


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        raise Unsupported("whole-number division")
    return a / b


_COMPOSED: dict[str, Callable[..., Node]] = {
    "add_any": lambda a, b: a + b,
    "div": _divide,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-x.like(1), x)),
    "is_finite": lambda x: x.apply("abs") < math.inf,
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "select_n": _select,
}


def _each(function: Callable[..., Node], *operands: Nodes) -> Nodes:
    together = np.broadcast_arrays(*operands)
    found = np.empty(together[0].size, object)
    found[:] = [function(*row) for row in zip(*(x.flat for x in together), strict=True)]
    return found.reshape(together[0].shape)


def _along(function: Callable[[list[Node]], Node], x: Nodes, axes: Sequence[int]) -> Nodes:
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    found = np.empty(moved.shape[: x.ndim - len(axes)], object)
    for index in np.ndindex(*found.shape):
        found[index] = function(list(np.ravel(moved[index])))
    return found


def _place_of_extreme(beats: str, dtype: Any, values: list[Node]) -> Node:
    """The first of equals wins, and NaN beats every number."""
    best, place = values[0], values[0].graph.constant(0, dtype)
    for i, x in enumerate(values[1:], 1):
        wins = (x.apply(beats, best) | x.apply("ne", x)) & best.apply("eq", best)
        best, place = wins.where(x, best), wins.where(i, place)
    return place


def _dynamic_slice(x: Nodes, *starts: Nodes, slice_sizes: Any) -> Nodes:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        cuts = [x.take(range(i, i + size), axis) for i in range(x.shape[axis] - size + 1)]
        x = _each(_select, start, *cuts)
    return x


class Scalarizer:
    """With `expand`, elementary functions become arithmetic; otherwise they stay whole."""

    def __init__(self, graph: Graph, expand: bool) -> None:
        self.graph, self._expansions = graph, EXPANSIONS if expand else {}

    def constants(self, value: Any, dtype: Any) -> Nodes:
        _check(np.shape(value), dtype)
        return _each(lambda x: self.graph.constant(x, dtype), np.asarray(value, dtype))

    def variables(self, aval: Any, source: Any) -> Nodes:
        """Inputs whose detail is (source, place in the flattened array)."""
        _check(aval.shape, aval.dtype)
        places = np.arange(aval.size).reshape(aval.shape)
        return _each(lambda i: self.graph.variable(aval.dtype, (source, int(i))), places)

    def run(self, jaxpr: Any, constants: Sequence[Nodes], inputs: Sequence[Nodes]) -> list[Nodes]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(variable: Any) -> Nodes:
            if isinstance(variable, core.Literal):
                return self.constants(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return values[variable]

        for equation in jaxpr.eqns:
            for variable in equation.outvars:
                _check(variable.aval.shape, variable.aval.dtype)
            results = self._equation(equation, [read(variable) for variable in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            for variable, nodes in zip(equation.outvars, results, strict=True):
                values[variable] = np.asarray(nodes, object)
        return [read(variable) for variable in jaxpr.outvars]

    def _call(self, closed: Any, inputs: Sequence[Nodes]) -> list[Nodes]:
        pairs = zip(closed.consts, closed.constvars, strict=True)
        return self.run(closed, [self.constants(c, v.aval.dtype) for c, v in pairs], inputs)

    def _equation(self, equation: Any, operands: list[Nodes]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self._call(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands)
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](*operands, **params)
        if name == "while":
            return self._while(params, operands)
        if name == "cond":
            branches = [self._call(branch, operands[1:]) for branch in params["branches"]]
            return [_each(_select, operands[0], *cases) for cases in zip(*branches, strict=True)]
        if not equation.outvars:
            raise Unsupported(name)
        result = equation.outvars[0].aval
        if function := self._elementwise(name, params, result.dtype):
            return _each(function, *operands)
        if name.removeprefix("reduce_") in _REDUCTIONS:
            combine = functools.partial(self._combine, name.removeprefix("reduce_"), result.dtype)
            return _along(combine, operands[0], params["axes"])
        match name:
            case "argmax" | "argmin":
                beats = "gt" if name == "argmax" else "lt"
                find = functools.partial(_place_of_extreme, beats, result.dtype)
                return _along(find, operands[0], params["axes"])
            case "dot_general":
                return self._dot(operands[0], operands[1], params["dimension_numbers"], result)
            case "cumsum":
                order = slice(None, None, -1 if params["reverse"] else 1)
                lines = np.moveaxis(operands[0], params["axis"], 0)[order]
                return np.moveaxis(np.add.accumulate(lines)[order], 0, params["axis"])
            case "iota":
                return self.constants(np.indices(result.shape)[params["dimension"]], result.dtype)
            case "dynamic_slice":
                return _dynamic_slice(*operands, **params)
            case "gather" | "scatter" | "dynamic_update_slice":
                return self._at_known_places(equation, operands)
        raise Unsupported(name)

    def _elementwise(self, name: str, params: Any, dtype: Any) -> Callable[..., Node] | None:
        if name in _BASIC:
            return functools.partial(self.graph.apply, name)
        if name in EXPANSIONS or name in FROM_C_LIBRARY:
            function = self._expansions.get(name) or functools.partial(self.graph.apply, name)
            return lambda *operands: function(*(x.to(dtype) for x in operands))
        if name == "integer_pow":
            return lambda x: _integer_power(x, params["y"])
        if name == "convert_element_type":
            return lambda x: x.to(dtype)
        if name == "bitcast_convert_type":
            return lambda x: _bitcast(x, dtype)
        return _COMPOSED.get(name)

    def _combine(self, kind: str, dtype: Any, terms: list[Node]) -> Node:
        operation, neutral = _REDUCTIONS[kind]
        if not terms and kind in ("max", "min"):
            raise Unsupported("the extreme of nothing")
        combine = functools.partial(self.graph.apply, operation)
        return functools.reduce(combine, terms) if terms else self.graph.constant(neutral, dtype)

    def _dot(self, a: Nodes, b: Nodes, dimensions: Any, result: Any) -> Nodes:
        def in_three_axes(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> Nodes:
            groups = (batch, [i for i in range(x.ndim) if i not in (*summed, *batch)], summed)
            sizes = [math.prod(x.shape[i] for i in group) for group in groups]
            return x.transpose([i for group in groups for i in group]).reshape(sizes)

        a, b = map(in_three_axes, (a, b), *dimensions)
        terms = _each(
            lambda x, y: x.to(result.dtype) * y.to(result.dtype), a[:, :, None], b[:, None]
        )
        add = functools.partial(self._combine, "sum", result.dtype)
        return _along(add, terms, [3]).reshape(result.shape)

    def _at_known_places(self, equation: Any, operands: list[Nodes]) -> Nodes:
        """Let JAX move the nodes' numbers about, since its indexing rules are intricate."""
        moved = {"gather": (0,), "scatter": (0, 2)}.get(equation.primitive.name, (0, 1))
        arguments = []
        for i, (nodes, variable) in enumerate(zip(operands, equation.invars, strict=True)):
            if i not in moved and not all(x.is_constant for x in nodes.flat):
                raise Unsupported("an index that is not known")
            values = [x.number if i in moved else x.detail for x in nodes.flat]
            arguments.append(np.array(values, np.int32).reshape(variable.aval.shape))
        params = {k: -1 if k == "fill_value" else x for k, x in equation.params.items()}
        with jax.ensure_compile_time_eval():
            numbers = np.asarray(equation.primitive.bind(*arguments, **params))
        if (numbers < 0).any():
            raise Unsupported("an index out of bounds")
        return _each(self.graph.nodes.__getitem__, numbers)

    def _while(self, params: Mapping[str, Any], operands: list[Nodes]) -> list[Nodes]:
        graph, split = self.graph, params["cond_nconsts"]
        stop = split + params["body_nconsts"]
        outer, arrays = graph.scope, operands[stop:]
        graph.scope = loop = Loop(outer.depth + 1, [x for array in arrays for x in array.flat])

        def fresh(operation: str) -> list[Nodes]:
            places = iter(range(len(loop.first)))
            return [
                _each(lambda x: graph.variable(x.dtype, (loop, next(places)), operation), flat)
                .reshape(array.shape)
                for array in arrays
                for flat in [array.ravel()]
            ]  # fmt: skip

        variables = fresh("variable")
        loop.variables = [x for array in variables for x in array.flat]
        loop.condition = self._call(params["cond_jaxpr"], operands[:split] + variables)[0].item()
        moved = self._call(params["body_jaxpr"], operands[split:stop] + variables)
        loop.moved = [x for array in moved for x in array.flat]
        graph.scope = outer
        return fresh("final")


def _bitcast(x: Node, dtype: Any) -> Node:
    if x.dtype.itemsize != np.dtype(dtype).itemsize:
        raise Unsupported("a bit cast between sizes")
    return x.to(dtype, "bitcast")


def _check(shape: Sequence[int], dtype: Any) -> None:
    if dtype not in _DTYPES or math.prod(shape) > MOST_ELEMENTS:
        raise Unsupported(f"an array of {dtype} and shape {shape}")
