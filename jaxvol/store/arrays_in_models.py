"""Arrays, networks and activation functions in a model's fields, as JSON."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError

KINDS = ("array", "module", "activation")


def subclasses(base: type) -> Iterator[type]:
    subclass: type
    for subclass in base.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


@functools.cache
def _activations() -> dict[str, Any]:
    """The only functions that a file can name."""
    homes = (jnp, jax.nn)
    found = {f"{m.__name__}.{k}": x for m in homes for k, x in vars(m).items() if callable(x)}
    unchanged = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    return found | {"identity": unchanged}


def encode(value: Any, inner: Callable[[Any], Any]) -> dict[str, Any] | None:
    """None for a value of another kind."""
    if eqx.is_array(value):
        entries = inner(np.ravel(value).tolist())
        on_device = isinstance(value, jax.Array)
        return {
            "array": entries,
            "shape": list(value.shape),
            "dtype": value.dtype.name,
            "jax": on_device,
        }
    if isinstance(value, eqx.Module):
        fields = {f.name: inner(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"module": type(value).__name__, "fields": fields}
    name = next((name for name, known in _activations().items() if known is value), None)
    return None if name is None else {"activation": name}


def decode(record: dict[str, Any], inner: Callable[[Any], Any]) -> Any:
    if "array" in record:
        array = np.array(inner(record["array"]), record["dtype"]).reshape(record["shape"])
        with jax.enable_x64(True):
            return jnp.asarray(array) if record["jax"] else array
    if "activation" in record:
        name, found = record["activation"], _activations().get(record["activation"])
    else:
        name, fields = record["module"], set(record["fields"])
        newest_first = [c for c in subclasses(eqx.Module) if c.__name__ == name][::-1]
        alike = (c for c in newest_first if {f.name for f in dataclasses.fields(c)} == fields)
        found = next(alike, None)
    if found is None:
        raise InputError(
            f"the saved model holds a {name}, which is unknown here or has other fields; define or "
            "import it before loading"
        )
    if "activation" in record:
        return found
    # A network's constructor takes sizes and a random key, not its weights.
    module = object.__new__(found)
    for name, field in record["fields"].items():
        object.__setattr__(module, name, inner(field))
    return module
