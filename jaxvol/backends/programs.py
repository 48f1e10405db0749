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
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxvol.backends import cache, ffi, hints, selfcheck, source, threads
from jaxvol.backends.tracing import Traced, trace

# Each program maps hundreds of pieces of memory, and Linux allows a process 65,530.
_MOST_IN_MEMORY = 128
_LEAVES_CODE_ALONE = re.compile("_cache|_log|_promotion")
_SINGLE_USE_NAME = re.compile("once_[0-9a-f]{32}")
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "llvmlite")

Scope = Callable[[], str | None]
"""What else an entry on disk depends on. None if it may be neither read nor written."""

_lock = threading.Lock()
_in_memory: collections.OrderedDict[str, Any] = collections.OrderedDict()
_under_way: weakref.WeakValueDictionary[str, threading.Lock] = weakref.WeakValueDictionary()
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
        self.on_trace: Callable[[Any], None] | None = None
        """It is told the results' shapes before the compiler starts, unless the code is cached."""
        self._executables: dict[Any, _Executable] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __reduce__(self) -> Any:
        return functools.partial(Program, light=self.light), (self.function, *self.static)

    def __call__(self, device: Any, *arrays: Any) -> Any:
        call, tree, captured = self.prepare(device, *arrays)
        return jax.tree.unflatten(tree, call(*captured, *jax.tree.leaves(arrays)))

    def prepare(self, device: Any, *arrays: Any) -> _Executable:
        """Load or compile the code for arrays of these shapes."""
        threads.claim_jax()
        leaves, tree = jax.tree.flatten(arrays)
        signature = (device, tree, *((x.shape, x.dtype) for x in leaves))
        # Threads share one compilation, and none holds a lock while its device works.
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._executables:
                self._executables[signature] = self._find(device, arrays, signature[1:])
                self.on_trace = None
        return self._executables[signature]

    def lower(self, sharding: Any, *arrays: Any) -> tuple[Any, dict[str, Any], Traced, list[Any]]:
        """The lowered program, its compiler options, its trace and what that captured."""

        def there(x: Any) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(x.dtype)
            return jax.ShapeDtypeStruct(x.shape, dtype, sharding=sharding)

        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, there(x).dtype), arrays)
        # A GPU would otherwise round the factors of a float32 product to ten bits.
        with jax.default_matmul_precision("highest"):
            traced, captured = trace(functools.partial(self.function, *self.static), *shapes)
        if (listener := self.on_trace) is not None:
            results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in traced.results]
            listener(jax.tree.unflatten(traced.tree, results))
        on_cpu = all(device.platform == "cpu" for device in sharding.device_set)
        options = hints.cpu_options(self.light) if on_cpu else {}
        operands = map(there, [*captured, *jax.tree.leaves(arrays)])

        def kernel(*xs: Any) -> Any:
            return traced(*xs)

        # An executable from JAX's own cache is serialised without its kernels. That cache cannot
        # be switched off for one call, but it has never seen this name.
        kernel.__name__ = f"once_{uuid.uuid4().hex}" if cache.folder() else kernel.__name__
        program = jax.jit(kernel, out_shardings=sharding, keep_unused=True)
        return program.lower(*operands), options, traced, captured

    def _find(self, device: Any, arrays: Any, signature: Any) -> _Executable:
        setting, own = _setting(device), describe((self.function, self.static, self.light))
        if own is None:
            return self._compile(device, arrays, setting)[0]
        name = _digest(setting, own, signature)
        with _alone(name):
            if known := _recall(name, pickle.loads, source.digest):
                text, tree = known
                if call := _recall(text, functools.partial(_load, device)):
                    return _Executable(call, tree, [])
            found, text = self._compile(device, arrays, setting)
            # Generated code may have been given up in the meantime.
            if text and not found.captured and setting == _setting(device):
                _keep(name, (text, found.tree), pickle.dumps, source.digest)
        return found

    def _compile(self, device: Any, arrays: Any, setting: str) -> tuple[_Executable, str | None]:
        """Also the key of the machine code, if that may be kept."""
        with _announced():
            sharding = jax.device_put(np.zeros(0, bool), device).sharding
            lowered, options, traced, captured = self.lower(sharding, *arrays)
            program, tree = _SINGLE_USE_NAME.sub("", lowered.as_text()), traced.tree
            captured = jax.device_put(captured, device)
            if "callback" in program:  # The text does not say which Python function is called.
                return _Executable(lowered.compile(options), tree, captured), None
            text = _digest(setting, options, program, traced.digest_of_constants())
            with _alone(text):
                if (call := _recall(text, functools.partial(_load, device))) is None:
                    call = lowered.compile(options)
                    _keep(text, call, functools.partial(_dump, program))
        return _Executable(call, tree, captured), text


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


def _setting(device: Any) -> str:
    """All that shapes the machine code, besides the program."""
    versions = [sys.version, *(__import__(name).__version__ for name in LIBRARIES)]
    flags = {k: x for k, x in jax.config.values.items() if not _LEAVES_CODE_ALONE.search(k)}
    hardware = (platform.machine(), ffi.host(), device.id, device.device_kind)
    runtime = (device.client.platform_version, os.environ.get("XLA_FLAGS"))
    generates = device.platform == "cpu" and selfcheck.is_trusted()
    return _digest(versions, sorted(flags.items()), hardware, runtime, generates)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _alone(key: str) -> threading.Lock:
    """A thread that wants what another is compiling waits for it."""
    with _lock:
        return _under_way.setdefault(key, threading.Lock())


def _recall(key: str, load: Callable[[bytes], Any], scope: Scope = lambda: "") -> Any:
    with _lock:
        if key in _in_memory:
            _in_memory.move_to_end(key)
            return _in_memory[key]
    if (within := scope()) is None or (content := cache.read(within + key)) is None:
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


def _keep(key: str, value: Any, dump: Callable[[Any], bytes], scope: Scope = lambda: "") -> None:
    _remember(key, value)
    if cache.folder() is not None and (within := scope()) is not None:
        # Not every back end can serialise what it compiles.
        with contextlib.suppress(Exception):
            cache.write(within + key, dump(value))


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
