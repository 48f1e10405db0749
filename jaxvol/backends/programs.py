"""Compile a function once, and reuse the code wherever it is sure to be the same computation.

Machine code is found by the text of the lowered program, constants included, so a user's function
is traced afresh and a changed closure is another program. For jaxvol's own functions, models and
losses, a second entry leads from their description to that text, and spares the tracing.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

import jaxvol
from jaxvol.backends import cache, ffi, hints
from jaxvol.backends.tracing import Traced, trace

_MOST_IN_MEMORY = 256
_LEAVES_CODE_ALONE = re.compile("_cache|_log|_promotion")
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "llvmlite")

_lock = threading.Lock()
_in_memory: collections.OrderedDict[str, Any] = collections.OrderedDict()
_listeners: list[Callable[[int], None]] = []


class _Executable(NamedTuple):
    call: Callable[..., list[jax.Array]]
    tree: Any
    captured: list[jax.Array]


class Program:
    """`function(*static, *arrays)`, compiled for each device and shape when first called.

    What a user's code closes over is read then. A `light` program is one that takes longer to
    compile than to run. It can be pickled, and leaves its machine code behind.
    """

    def __init__(self, function: Callable[..., Any], *static: Any, light: bool = False) -> None:
        self.function, self.static, self.light = function, static, light
        self._executables: dict[Any, _Executable] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __reduce__(self) -> Any:
        return functools.partial(Program, light=self.light), (self.function, *self.static)

    def __call__(self, device: Any, *arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        signature = (device, tree, *((x.shape, x.dtype) for x in leaves))
        # Threads share one compilation, and none holds a lock while its device works.
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._executables:
                self._executables[signature] = self._find(device, arrays, signature[1:])
        call, tree, captured = self._executables[signature]
        return jax.tree.unflatten(tree, call(*captured, *leaves))

    def lower(self, sharding: Any, *arrays: Any) -> tuple[Any, dict[str, Any], Traced, list[Any]]:
        """The lowered program, its compiler options, its trace and what that captured."""

        def there(x: Any) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(x.dtype)
            return jax.ShapeDtypeStruct(x.shape, dtype, sharding=sharding)

        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, there(x).dtype), arrays)
        # A GPU would otherwise round the factors of a float32 product to ten bits.
        with jax.default_matmul_precision("highest"):
            traced, captured = trace(functools.partial(self.function, *self.static), *shapes)
        on_cpu = all(device.platform == "cpu" for device in sharding.device_set)
        function, options = hints.for_cpu(traced, self.light) if on_cpu else (traced, {})
        operands = map(there, [*captured, *jax.tree.leaves(arrays)])
        program = jax.jit(lambda *xs: function(*xs), out_shardings=sharding, keep_unused=True)
        return program.lower(*operands), options, traced, captured

    def _find(self, device: Any, arrays: Any, signature: Any) -> _Executable:
        setting, own = _setting(device), describe((self.function, self.static, self.light))
        name = own and _source() and _digest(setting, _source(), own, signature)
        if name and (known := _recall(name, pickle.loads)):
            text, tree = known
            if call := _recall(text, functools.partial(_load, device)):
                return _Executable(call, tree, [])
        with _announced():
            sharding = jax.device_put(np.zeros(0, bool), device).sharding
            lowered, options, traced, captured = self.lower(sharding, *arrays)
            program, tree = lowered.as_text(), traced.tree
            captured = jax.device_put(captured, device)
            if "callback" in program:  # The text does not say which Python function is called.
                return _Executable(lowered.compile(options), tree, captured)
            text = _digest(setting, options, program, traced.digest_of_constants())
            if (call := _recall(text, functools.partial(_load, device))) is None:
                call = lowered.compile(options)
                _keep(text, call, functools.partial(_dump, program))
        if name and not captured:
            _keep(name, (text, tree), pickle.dumps)
        return _Executable(call, tree, captured)


def call(function: Callable[..., Any], static: tuple[Any, ...], *arrays: Any) -> Any:
    """`jax.jit(function)(*static, *arrays)` for a function that may run a user's code."""
    if describe((function, static)) is not None:
        return _jitted(function, static, *arrays)
    traced, captured = trace(functools.partial(function, *static), *arrays)
    operands = [*captured, *map(jax.numpy.asarray, jax.tree.leaves(arrays))]
    if (
        any(isinstance(x, jax.core.Tracer) for x in operands)
        or len(devices := operands[0].devices()) > 1
    ):
        found = jax.jit(lambda *xs: traced(*xs))(*operands)
    else:
        # The results of code from the disk have types that `grad` takes for another's.
        found = jax.device_put(jax.device_get(Program(traced)(*devices, *operands)), *devices)
    return jax.tree.unflatten(traced.tree, found)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _jitted(function: Callable[..., Any], static: tuple[Any, ...], *arrays: Any) -> Any:
    return function(*static, *arrays)


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is jaxvol's own, and so the same in every process."""
    module = getattr(definition, "__module__", None) or ""
    return (
        module.partition(".")[0] == "jaxvol"
        and "<" not in definition.__qualname__
        and not hasattr(definition, "__wrapped__")
    )


def describe(value: Any) -> str | None:
    """Text that fixes what a value does when it is traced. None if a user's code has a part."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return repr(value)
    kind: Any
    parts: list[Any]
    if isinstance(value, types.FunctionType):
        kind, parts = value, []
    elif type(value) in (tuple, list):
        kind, parts = None, list(value)
    elif type(value) is functools.partial:
        kind, parts = None, ["partial", value.func, value.args, sorted(value.keywords.items())]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        kind, parts = type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
    else:
        return None
    texts = [describe(part) for part in parts]
    if None in texts or not (kind is None or is_built_in(kind)):
        return None
    return (
        f"{f'{kind.__module__}.{kind.__qualname__}' if kind else ''}({', '.join(map(str, texts))})"
    )


@functools.cache
def _source() -> str | None:
    """The digest of jaxvol's code. None if that has changed since this process imported it."""
    paths = sorted(Path(jaxvol.__file__).parent.rglob("*.py"))
    try:
        if not paths or max(path.stat().st_ctime for path in paths) > jaxvol._imported_at:
            return None
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    except OSError:
        return None


def _setting(device: Any) -> str:
    """All that shapes the machine code, besides the program."""
    versions = [sys.version, *(__import__(name).__version__ for name in _LIBRARIES)]
    flags = {k: x for k, x in jax.config.values.items() if not _LEAVES_CODE_ALONE.search(k)}
    hardware = (platform.machine(), ffi.host(), device.id, device.device_kind)
    runtime = (device.client.platform_version, os.environ.get("XLA_FLAGS"))
    return _digest(versions, sorted(flags.items()), hardware, runtime)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _recall(key: str, load: Callable[[bytes], Any]) -> Any:
    with _lock:
        if key in _in_memory:
            _in_memory.move_to_end(key)
            return _in_memory[key]
    if (content := cache.read(key)) is None:
        return None
    try:
        return _remember(key, load(content))
    except Exception:  # Whatever cannot be loaded is compiled again.
        return None


def _remember(key: str, value: Any) -> Any:
    with _lock:
        _in_memory[key] = value
        while len(_in_memory) > _MOST_IN_MEMORY:
            _in_memory.popitem(last=False)
    return value


def _keep(key: str, value: Any, dump: Callable[[Any], bytes]) -> None:
    _remember(key, value)
    if cache.folder() is not None:
        # Not every back end can serialise what it compiles.
        with contextlib.suppress(Exception):
            cache.write(key, dump(value))


def _dump(program: str, compiled: Any) -> bytes:
    needs = (ffi.code_called_by(program), "lapack" in program)
    return pickle.dumps((*needs, serialize_executable.serialize(compiled)))


def _load(device: Any, content: bytes) -> Any:
    handlers, needs_lapack, (code, inputs, results) = pickle.loads(content)
    for name, handler in handlers.items():
        ffi.register(name, handler)
    if needs_lapack:  # JAX binds LAPACK only when it first lowers a call of it.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.eye(2, dtype=np.float32), device))
    return serialize_executable.deserialize_and_load(code, inputs, results, device.client, [device])


@contextlib.contextmanager
def watching(listener: Callable[[int], None]) -> Iterator[None]:
    """`listener` is called with 1 when any thread starts to compile, and with -1 when it ends."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    listeners = list(_listeners)
    for listener in listeners:
        listener(1)
    try:
        yield
    finally:
        for listener in listeners:
            listener(-1)
