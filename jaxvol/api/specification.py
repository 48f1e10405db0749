"""Models as JSON, and fingerprints of the functions that JSON cannot hold."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvol
from jaxvol.errors import InputError
from jaxvol.models.protocol import Model


def encode(value: Any) -> Any:
    """A dataclass is recorded by its public name, so that it may move between modules."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value) if f.init
        }
        own = type(value).__module__.partition(".")[0] == "jaxvol"
        return {"class" if own else "user_class": type(value).__name__, "fields": fields}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"cannot save a model that holds a {type(value).__name__}; its fields may be numbers, "
        "text, tuples and dataclasses"
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    return _find_class(value)(**{name: decode(field) for name, field in value["fields"].items()})


def _subclasses(base: type) -> Iterator[type]:
    subclass: type
    for subclass in base.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _find_class(record: dict[str, Any]) -> type:
    """Nothing is imported on a file's say-so: a user's class must already be defined."""
    name = record.get("class") or record["user_class"]
    if "class" in record:
        found = [getattr(home, name, None) for home in (jaxvol.networks, jaxvol)]
    else:
        bases = (Model, jaxvol.networks.Network)
        found = [c for base in bases for c in _subclasses(base) if c.__name__ == name]
    classes = [c for c in found if isinstance(c, type) and dataclasses.is_dataclass(c)]
    if not classes:
        remedy = "upgrade jaxvol" if "class" in record else "define or import it before loading"
        raise InputError(f"the saved model uses the class {name}, which is unknown here; {remedy}")
    return classes[-1]


def _fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    traced = jax.make_jaxpr(function)(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()[:16]


def describe_loss(loss: Any) -> Any:
    """A function is told by what it computes; that needs a loss that takes two numbers."""
    if not callable(loss):
        return loss
    with jax.enable_x64(True):
        try:
            return {"function": _fingerprint(loss, 1.0, 1.0)}
        except (TypeError, ValueError, IndexError):
            return {"function": getattr(loss, "__qualname__", type(loss).__name__)}


def describe_optimizer(optimizer: Any) -> str | None:
    if optimizer is None:
        return None

    def one_update(x: jax.Array) -> Any:
        extras = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
        return optax.with_extra_args_support(optimizer).update(x, optimizer.init(x), x, **extras)

    with jax.enable_x64(True):
        return _fingerprint(one_update, np.ones(2))
