"""Models as JSON, and fingerprints of the functions that JSON cannot hold."""

import contextlib
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvol
from jaxvol.core.loss_order import Reversed
from jaxvol.core.model import Model
from jaxvol.errors import InputError
from jaxvol.store import arrays_in_models


def encode(value: Any) -> Any:
    """A dataclass is recorded by its public name, so that it may move between modules."""
    is_part = isinstance(value, eqx.Module) and not isinstance(
        value, Model | jaxvol.networks.Network
    )
    if dataclasses.is_dataclass(value) and not (isinstance(value, type) or is_part):
        known = [f for f in dataclasses.fields(value) if f.init and _takes(type(value), f.name)]
        fields = {f.name: encode(getattr(value, f.name)) for f in known}
        return {
            "class" if _is_own(type(value)) else "user_class": type(value).__name__,
            "fields": fields,
        }
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if (record := arrays_in_models.encode(value, encode)) is not None:
        return record
    raise InputError(
        f"cannot save a model that holds a {type(value).__name__}; its fields may be numbers, "
        "text, arrays, tuples, equinox modules and the functions of jax.nn and jax.numpy"
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if any(kind in value for kind in arrays_in_models.KINDS):
        return arrays_in_models.decode(value, decode)
    kind, fields = _find_class(value), {name: decode(x) for name, x in value["fields"].items()}
    if issubclass(kind, Model):
        fields = {name: x for name, x in kind._earlier.items() if _takes(kind, name)} | fields
    return kind(**fields)


def earlier_version(model: Model) -> Model:
    """The model that the same arguments gave before it gained its latest fields."""
    if not model._earlier:
        return model
    record = encode(model)
    fields = {name: x for name, x in record["fields"].items() if name not in model._earlier}
    return decode(record | {"fields": fields})


def _takes(kind: type[Any], field: str) -> bool:
    """A subclass's own constructor may not know of a field that its base has gained."""
    arguments = inspect.signature(kind.__init__).parameters
    return field in arguments or any(x.kind is x.VAR_KEYWORD for x in arguments.values())


def _is_own(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxvol"


def _find_class(record: dict[str, Any]) -> type:
    """Nothing is imported on a file's say-so: a user's class must already be defined."""
    name = record.get("class") or record["user_class"]
    if "class" in record:
        found = [getattr(home, name, None) for home in (jaxvol.networks, jaxvol)]
    else:
        bases = (Model, jaxvol.networks.Network)
        defined = (c for base in bases for c in arrays_in_models.subclasses(base))
        found = [c for c in defined if c.__name__ == name and not _is_own(c)]
    classes = [c for c in found if isinstance(c, type) and dataclasses.is_dataclass(c)]
    if not classes:
        remedy = "upgrade jaxvol" if "class" in record else "define or import it before loading"
        raise InputError(f"the saved model uses the class {name}, which is unknown here; {remedy}")
    return classes[-1]


def describe_loss(loss: Any) -> Any:
    """A function is told by its values, which outlast an upgrade of JAX as its trace does not."""
    if not callable(loss):
        return loss
    values = _loss_values(loss)
    return {"function": _name(loss)} if values is None else {"values": encode(values.tolist())}


def _name(function: Any) -> str:
    function = function.function if isinstance(function, Reversed) else function
    return getattr(function, "__qualname__", type(function).__name__)


@jax.enable_x64(True)
def _loss_values(loss: Callable[..., Any]) -> np.ndarray | None:
    """At variances of all usual sizes. None for a loss that takes only the panel's own matrices."""
    proxy = np.outer(10.0 ** np.arange(-8, 5, 2), [0.03, 0.7, 1.9, 40]).ravel()
    variance = np.repeat(10.0 ** np.arange(-8, 5, 2), 4)
    matrices = (np.array([[1, -0.3], [-0.3, 0.5]]), np.array([[1, 0.4], [0.4, 2]]))
    pairs = [(proxy, variance), tuple(map(np.multiply.outer, (proxy, variance), matrices))]
    for pair in pairs:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return np.ravel(jax.jit(jax.vmap(lambda p, h: loss(p, h)))(*pair))
    return None


@jax.enable_x64(True)
def describe_optimizer(optimizer: Any) -> dict[str, Any] | None:
    """The sizes of its steps on a fixed course, long enough to see a schedule."""
    if optimizer is None:
        return None
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
        # The course ignores the steps taken, so that rounding errors cannot grow.
        x = jnp.cos(t * np.array([0.7, 1.9])) * 10 ** (3 * jnp.sin(t / 7) - 1)
        bowl = lambda x: jnp.sum(np.array([1.0, 3.0]) * x**2)  # noqa: E731
        value, slope = jax.value_and_grad(bowl)(x)
        extras = {"value": value, "grad": slope, "value_fn": bowl}
        updates, state = optimizer.update(slope, state, x, **extras)
        return state, jnp.sum(jnp.abs(updates))

    sizes = jax.lax.scan(step, optimizer.init(jnp.ones(2)), jnp.arange(4096.0))[1]
    return {"values": encode(np.add.reduceat(np.asarray(sizes), 2 ** np.arange(12) - 1).tolist())}


def same_values(first: Any, second: Any) -> bool:
    """Whether two descriptions hold the same values, but for rounding."""
    if not all(isinstance(x, dict) and "values" in x for x in (first, second)):
        return False
    a, b = (np.array(decode(x["values"])) for x in (first, second))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-7, atol=0, equal_nan=True)


# Version 0.1.0 recorded a function by a digest of the text of its trace.


def is_trace(key: str, record: Any) -> bool:
    if key == "optimizer":
        return isinstance(record, str)
    return isinstance(record, dict) and "function" in record


@jax.enable_x64(True)
def trace_of(key: str, function: Any) -> Any:
    """The record of a "loss" or an "optimizer" in that form, under the JAX that is installed."""

    def one_update(x: jax.Array) -> Any:
        extras = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
        return optax.with_extra_args_support(function).update(x, function.init(x), x, **extras)

    if key == "optimizer":
        return _digest(one_update, np.ones(2))
    try:
        return {"function": _digest(function, 1.0, 1.0)}
    except (TypeError, ValueError, IndexError):
        return {"function": _name(function)}


def _digest(function: Callable[..., Any], *arguments: Any) -> str:
    # The lambda keeps JAX from reusing a trace made before a closed-over value changed.
    traced = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()[:16]
