"""Re-trace a function of tiny arrays as arithmetic on scalars.

Each array becomes a NumPy array of positions in a pool of scalars, so slicing and stacking cost
nothing at run time, and products with known zeros and ones vanish. The latter turns a dense
forward-mode Jacobian into the sparse recursions that one would derive by hand.

What depends on a loop's variables is left pending. The rest is worked out at once, outside the
loop, because the compiler would leave much of it in: a t density's digamma, for one.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

MOST_ELEMENTS = 256

Positions = np.ndarray

_ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type cbrt ceil clamp convert_element_type cos
    digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or pow rsqrt select_n shift_right_logical sign sin sqrt
    square sub tan tanh xor""".split()  # noqa: SIM905
)
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_prod": lax.mul_p}


def _broadcast(x: Positions, *_: Any, shape: Any, broadcast_dimensions: Any, **__: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Positions, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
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


SCALAR_OPERATIONS = _ELEMENTWISE.union(_CALLS, _REARRANGEMENTS, _REDUCTIONS)


def _callee(equation: Any) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def can_scalarize(jaxpr: Any) -> bool:
    """Whether every array of a jaxpr is tiny and every operation is one that is handled here."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        variables = (*equation.invars, *equation.outvars)
        if any(np.prod(variable.aval.shape) > MOST_ELEMENTS for variable in variables):
            return False
        if name not in SCALAR_OPERATIONS:
            return False
        if name in _CALLS and not can_scalarize(_callee(equation).jaxpr):
            return False
    return True


class Pending(NamedTuple):
    """A scalar that has no value yet: an operation on other scalars, or else an input."""

    operation: Callable[..., Array] | None = None
    operands: tuple[int, ...] = ()


class Pool:
    """The scalars met so far: NumPy scalars where the value is known, tracers, or `Pending`."""

    def __init__(self) -> None:
        self.scalars: list[Any] = []
        self._seen: dict[Any, int] = {}

    def add(self, scalars: Sequence[Any], shape: tuple[int, ...]) -> Positions:
        first = len(self.scalars)
        self.scalars.extend(scalars)
        return np.arange(first, len(self.scalars)).reshape(shape)

    def add_known(self, value: Any, dtype: Any) -> Positions:
        array = np.asarray(value, dtype)
        positions = [self._once((x.dtype, x.tobytes()), lambda x=x: x) for x in array.flat]
        return np.array(positions, int).reshape(array.shape)

    def evaluate(self, jaxpr: Any, arguments: Sequence[Positions]) -> list[Positions]:
        """Run a jaxpr on the positions of its constants and inputs."""
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

        def read(variable: Any) -> Positions:
            if isinstance(variable, core.Literal):
                return self.add_known(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return values[variable]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(variable) for variable in equation.invars])
            if not equation.primitive.multiple_results:
                results = [results]
            values.update(zip(equation.outvars, map(np.asarray, results), strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def needed_for(self, results: Sequence[int]) -> list[int]:
        """The positions that `complete` reads or fills on its way to `results`, in order."""
        needed = set(results)
        for position in reversed(range(len(self.scalars))):
            if position in needed and isinstance(scalar := self.scalars[position], Pending):
                needed.update(scalar.operands)
        return sorted(needed)

    def complete(self, results: Sequence[int], given: Mapping[int, Array]) -> list[Array]:
        """Carry out the pending operations, given the inputs and any scalars to be replaced."""
        values = dict(given)
        for position in self.needed_for(results):
            scalar = values.get(position, self.scalars[position])
            if isinstance(scalar, Pending) and scalar.operation is not None:
                scalar = scalar.operation(*(values[i] for i in scalar.operands))
            values[position] = scalar
        return [values[position] for position in results]

    def _equation(self, equation: Any, operands: list[Positions]) -> Any:
        name = equation.primitive.name
        if name in _CALLS:
            callee = _callee(equation)
            constants = [self.add_known(c, np.asarray(c).dtype) for c in callee.consts]
            return self.evaluate(callee.jaxpr, constants + operands)
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](*operands, **equation.params)
        result = equation.outvars[0].aval
        if name == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
            return operands[0]
        divides = name == "div" and result.dtype.kind == "f"
        if divides and self._varies(operands[0].flat) and not self._varies(operands[1].flat):
            # A division takes as long as ten products, so a fixed divisor is inverted once.
            inverse = self._map(lax.div_p, {}, self.add_known(1, result.dtype), operands[1])
            return self._map(lax.mul_p, {}, operands[0], inverse)
        if name in _REDUCTIONS:
            axes = equation.params["axes"]
            terms = np.moveaxis(operands[0], axes, range(len(axes)))
            terms = terms.reshape(int(np.prod(terms.shape[: len(axes)])), *result.shape)
            neutral = self.add_known(np.full(result.shape, name == "reduce_prod"), result.dtype)
            combine = functools.partial(self._map, _REDUCTIONS[name], {})
            return functools.reduce(combine, terms, neutral)
        return self._map(equation.primitive, equation.params, *operands)

    def _map(self, primitive: Any, params: dict[str, Any], *operands: Positions) -> Positions:
        together = np.broadcast(*operands)
        positions = [self._apply(primitive, params, tuple(map(int, row))) for row in together]
        return np.array(positions, int).reshape(together.shape)

    def _apply(self, primitive: Any, params: dict[str, Any], operands: tuple[int, ...]) -> int:
        name = primitive.name
        values = [self.scalars[i] for i in operands]
        zero, one = ([isinstance(v, np.generic) and v == k for v in values] for k in (0, 1))
        if name == "mul" and any(zero):
            return operands[zero.index(True)]
        if name == "mul" and any(one):
            return operands[1 - one.index(True)]
        if name in ("add", "add_any") and any(zero):
            return operands[1 - zero.index(True)]
        if (name == "sub" and zero[1]) or (name in ("neg", "div") and zero[0]):
            return operands[0]
        if name == "select_n" and len(set(operands[1:])) == 1:
            return operands[1]

        # `lax.add` and `lax.mul` supply the primitives' own parameters, which callers here lack.
        operation = {lax.add_p: lax.add, lax.mul_p: lax.mul}.get(primitive)
        operation = operation or functools.partial(primitive.bind, **params)
        if self._varies(operands):
            return self._once((name, str(params), operands), lambda: Pending(operation, operands))
        return self._once((name, str(params), operands), lambda: operation(*values))

    def _varies(self, positions: Iterable[int]) -> bool:
        return any(isinstance(self.scalars[i], Pending) for i in positions)

    def _once(self, key: Any, compute: Callable[..., Any]) -> int:
        if key not in self._seen:
            self.scalars.append(compute())
            self._seen[key] = len(self.scalars) - 1
        return self._seen[key]


def is_known(constant: Any) -> bool:
    """Whether a jaxpr's constant has a value at trace time."""
    return not isinstance(constant, jax.core.Tracer)
