"""A model's numbers and arrays as JAX sees them: traced settings, and fields that hold arrays."""

from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.errors import InputError

Module = TypeVar("Module")


@dataclass(frozen=True, eq=False)
class Tuned:
    """A traced number in a static field. The model closes over it, as a function would."""

    value: Array


def tunable(name: str, value: Any) -> Any:
    """A setting as a static field holds it: `Tuned` if traced, and an array's number if known."""
    if not isinstance(value, Array):
        return value
    if value.shape:
        raise InputError(f"{name} must be one number; got the shape {value.shape}")
    return Tuned(value) if isinstance(value, jax.core.Tracer) else value.item()


def value_of(setting: Any) -> Any:
    return setting.value if isinstance(setting, Tuned) else setting


def with_arrays_as(model: Module, dtype: Any) -> Module:
    """With its fields' arrays on the device, where a kernel takes them as arguments."""
    if not any(map(eqx.is_array, jax.tree.leaves(model))):
        return model

    def moved(x: Any) -> Any:
        return jnp.asarray(x, dtype if eqx.is_inexact_array(x) else None) if eqx.is_array(x) else x

    return jax.tree.map(moved, model)
