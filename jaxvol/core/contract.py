"""Checks of what a user's model returns and of the parameters it is given, made while tracing."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.core.params import Layout, Parameter, Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: f"array{np.shape(x)}", tree)


def shaped(model: Any, method: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """The result of a method, if it is one array of this shape."""
    if value is None or np.shape(value) != shape:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise InputError(
            f"{type(model).__name__}.{method} must return {wanted}; it returned {_shapes(value)}"
        )
    return value


def declared(model: Any) -> Sequence[Parameter]:
    found = model.parameters()
    found = list(found) if hasattr(found, "__iter__") else [None]
    if not all(isinstance(parameter, Parameter) for parameter in found):
        raise InputError(f"{type(model).__name__}.parameters must return a list of jv.Parameter")
    return found


def listed_constraints(model: Any, params: Params) -> Sequence[Array]:
    found = model.constraints(params)
    if found is None or getattr(found, "ndim", 1) == 0:
        raise InputError(f"{type(model).__name__}.constraints must return a list of expressions")
    found = list(found)
    if any(jnp.result_type(x) == np.dtype(bool) for x in found):
        raise InputError(
            f"{type(model).__name__}.constraints must return expressions that stay at or above 0, "
            "not comparisons: write 1 - beta for beta < 1"
        )
    return found


def stepped(
    model: Any, params: Params, state: PyTree, shock: Array, row: Inputs
) -> tuple[PyTree, Array]:
    """`model.step`, checked."""
    name, found = type(model).__name__, model.step(params, state, shock, row)
    is_pair = isinstance(found, tuple | list) and len(found) == 2
    if not is_pair or _shapes(found[1]) != "array()":
        raise InputError(
            f"{name}.step must return the pair (next state, today's variance), the variance as one "
            f"number; it returned {_shapes(found)}"
        )
    if _shapes(found[0]) != _shapes(state):
        raise InputError(
            f"{name}.step must return a state shaped like that of initial_state, "
            f"{_shapes(state)}; it returned {_shapes(found[0])}"
        )
    return found[0], found[1]


def matching(
    model: Any, layout: Layout, params: Params, dtype: Any, others: Sequence[str] = ()
) -> Params:
    """The parameters as arrays, if they are just those of the layout and some `others`."""
    shapes = {parameter.name: parameter.shape for parameter in layout.parameters}
    if unknown := [name for name in params if name not in (*shapes, *model.hidden, *others)]:
        raise InputError(
            f"{model!r} has no parameter {unknown} with these inputs; it has {list(shapes)}"
        )
    fields = {name: jnp.asarray(value, dtype) for name, value in params.items()}
    for name, shape in shapes.items():
        if name not in fields or fields[name].size != np.prod(shape):
            given = f"the shape {fields[name].shape}" if name in fields else "none"
            raise InputError(
                f"{model!r} needs the parameter {name} with the shape {shape}; got {given}"
            )
        fields[name] = fields[name].reshape(shape)
    return Params(**fields)
