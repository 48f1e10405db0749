"""Parameter values, and the declarations from which a model's parameter vector is laid out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Numbers = float | Sequence[float] | np.ndarray


@jax.tree_util.register_pytree_with_keys_class
class Params(Mapping[str, Any]):
    """An immutable pytree of named arrays.

    Args:
        fields: The arrays by name, each read as `params.name` or `params["name"]`.

    >>> params = Params(omega=0.05, alpha=[0.1], beta=[0.85])
    >>> params.replace(omega=0.1).omega
    0.1
    """

    __slots__ = ("_fields",)

    def __init__(self, **fields: Any) -> None:
        self._fields = {
            name: np.asarray(value, float) if _is_numbers(value) else value
            for name, value in fields.items()
        }

    def replace(self, **fields: Any) -> "Params":
        """A copy with other values for these `fields`, which must exist."""
        if unknown := set(fields) - set(self):
            raise KeyError(f"no parameter named {sorted(unknown)}; there are {list(self)}")
        return Params(**{**self._fields, **fields})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._fields:
            raise AttributeError(f"no parameter named {name!r}; there are {list(self)}")
        return self._fields[name]

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value}' for name, value in self.items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        """The arrays with their keys, and the names, for JAX."""
        return [(jax.tree_util.GetAttrKey(name), self[name]) for name in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Any]) -> "Params":
        """Pair `names` with `values`, for JAX."""
        params = cls()
        params._fields = dict(zip(names, values, strict=True))
        return params


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value)


@dataclass(frozen=True)
class Parameter:
    """One named parameter. Bounds and starts are for returns scaled to unit variance.

    Args:
        name: Its name in `Params` and in tables.
        lower, upper: Its bounds: a number, or one for each entry of a vector.
        start: A starting value, or a tuple of them for several fresh starts.
        size: The length of a vector, labelled `name[1]`, `name[2]`..., or the shape of a matrix,
            labelled `name[1,1]`...; None for a scalar.
        units: The power of the returns' unit in which it is measured: 1 for a mean, 2 for a
            variance, 0 for a weight.
        reciprocal: Search over 1/value, in which a likelihood in degrees of freedom is nearly
            quadratic.
        when_stale: The (lower, upper) towards which its bounds close in where prices are stale.
    """

    name: str
    start: Any
    lower: Numbers = -math.inf
    upper: Numbers = math.inf
    size: int | tuple[int, ...] | None = None
    units: float = 0
    reciprocal: bool = False
    when_stale: tuple[float, float] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty for a scalar, and (size,) for a vector."""
        if self.size is None:
            return ()
        return self.size if isinstance(self.size, tuple) else (self.size,)

    @property
    def labels(self) -> list[str]:
        """The label of each entry in tables."""
        return [entry_label(self.name, index) for index in np.ndindex(self.shape)]


def entry_label(name: str, index: Sequence[int] | np.ndarray) -> str:
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if len(index) else name


class Layout:
    """Converts between `Params` and the flat vector that the solvers work on."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.names = [parameter.name for parameter in parameters]
        self.labels = [label for parameter in parameters for label in parameter.labels]
        if len(set(self.labels)) < len(self.labels):
            raise ValueError(f"parameter names must differ; got {self.labels}")

    def each(self, attribute: str) -> np.ndarray:
        """An attribute of the declarations, entry by entry."""
        entries = [np.broadcast_to(getattr(p, attribute), p.shape) for p in self.parameters]
        return np.concatenate([np.ravel(entry) for entry in entries])

    def when_stale(self) -> "Layout":
        """This layout with the bounds of a window whose prices hardly move."""
        ends = ((p, p.when_stale or (p.lower, p.upper)) for p in self.parameters)
        return Layout([replace(p, lower=lower, upper=upper) for p, (lower, upper) in ends])

    def starts(self) -> list[dict[str, Any]]:
        """The i-th fresh start takes each parameter's i-th value, cycling through short tuples."""
        values = {
            p.name: p.start if isinstance(p.start, tuple) else (p.start,) for p in self.parameters
        }
        count = max(map(len, values.values()))
        return [{name: v[i % len(v)] for name, v in values.items()} for i in range(count)]

    def flatten(self, params: Mapping[str, Any]) -> Array:
        values = [params[p.name] for p in self.parameters]
        numeric: Any = jnp if any(isinstance(value, Array) for value in values) else np
        shaped = zip(values, self.parameters, strict=True)
        return numeric.concatenate([numeric.broadcast_to(v, p.shape).ravel() for v, p in shaped])

    def unflatten(self, vector: Array) -> Params:
        fields, first = {}, 0
        for p in self.parameters:
            stop = first + len(p.labels)
            fields[p.name] = vector[first:stop].reshape(p.shape) if p.shape else vector[first]
            first = stop
        return Params(**fields)
