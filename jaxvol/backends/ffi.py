"""Machine code from LLVM text, registered with XLA's foreign function interface."""

import ctypes
import functools
import hashlib
import re
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
from llvmlite import binding

from jaxvol.backends import cache
from jaxvol.backends.elementary import FROM_C_LIBRARY
from jaxvol.backends.graph import Unsupported
from jaxvol.backends.llvm import C_PREFIX, Function

TARGET = re.compile(r"jaxvol_[0-9a-f]{32}")

# The members of XLA's structures as far as handlers read them. Each takes eight bytes, padding
# included, unless it is one of these structures itself.
_FRAME = ["struct_size", "extension_start", "api", "ctx", "stage", "args", "rets"]
_MEMBERS = {
    "CallFrame": _FRAME,
    "Args": ["struct_size", "extension_start", "size", "types", "args"],
    "Rets": ["struct_size", "extension_start", "size", "types", "rets"],
    "Buffer": ["struct_size", "extension_start", "dtype", "data"],
    "Metadata_Extension": ["extension_base", "metadata"],
    "Metadata": ["struct_size", "api_version", "traits"],
    "Extension_Base": ["struct_size", "type", "next"],
    "Api_Version": ["struct_size", "extension_start", "major_version", "minor_version"],
}
_EMBEDDED = ("Args", "Rets", "Api_Version", "Extension_Base")
_ARGS, _RETS, _LIST_BYTES = 40, 80, 40
_METADATA_QUERY = 1

_lock = threading.RLock()
_objects: dict[str, bytes] = {}


class Unloadable(Unsupported):
    """This system, or this XLA, runs no generated code at all."""


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int


@functools.cache
def host() -> Processor:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    # A 16-byte unit, as on ARM, gets two registers for each value, which keeps its pipes full.
    return Processor(binding.get_host_cpu_name(), features, 64 if "+avx512f" in features else 32)


def version_in(header: str) -> tuple[int, int] | None:
    """The interface's version, if the structures in its C header are laid out as expected."""
    header = re.sub(r"//.*", "", header)
    # Its name changes between versions.
    base = re.search(r"(\w+) extension_base;\s*XLA_FFI_Metadata\*", header)
    if base is None:
        return None
    header = re.sub(rf"\b{base[1]}\b", "XLA_FFI_Extension_Base", header)
    for name, expected in _MEMBERS.items():
        body = re.search(rf"struct XLA_FFI_{name} \{{(.*?)\}}", header, re.S)
        members = re.findall(r"(\w+);", body[1]) if body else []
        if (members if name in _EMBEDDED else members[: len(expected)]) != expected:
            return None
    found = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    is_query = re.search(rf"_Metadata = {_METADATA_QUERY}\b", header)
    return (0, int(found[1])) if len(found) == 2 and found[0] == "0" and is_query else None


@functools.cache
def _version() -> tuple[int, int] | None:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    return version_in(header) if sys.maxsize > 2**32 else None


def _member(function: Function, structure: str, offset: int, kind: str = "ptr") -> str:
    return function.value(f"load {kind}, ptr {function.offset(structure, 'i8', offset)}")


def buffers(function: Function, operands: int, results: int) -> tuple[list[str], list[str]]:
    """Open a handler: answer XLA's question about versions, or else find the arrays."""
    if (version := _version()) is None:
        raise Unloadable("XLA's foreign function interface has an unknown layout")
    extension = _member(function, "%frame", 8)
    function.only_if(function.value(f"icmp ne ptr {extension}, null"), "run")
    kind = _member(function, extension, 8, "i32")
    function.only_if(function.value(f"icmp eq i32 {kind}, {_METADATA_QUERY}"), "run")
    answer = function.offset(_member(function, extension, 24), "i8", 24)
    function.do(f"store [3 x i32] [i32 {version[0]}, i32 {version[1]}, i32 0], ptr {answer}")
    function.do("ret ptr null")
    function.begin("run")

    def arrays(offset: int, count: int) -> list[str]:
        listed = _member(function, "%frame", offset + _LIST_BYTES - 8)
        return [_member(function, _member(function, listed, 8 * i), 24) for i in range(count)]

    return arrays(_ARGS, operands), arrays(_RETS, results)


def module(function: Function) -> str:
    width = f'"min-legal-vector-width"="{8 * host().vector_bytes}"'
    opening = f"define ptr @handler(ptr %frame) nounwind {width} {{"
    return "\n".join(
        [opening, "entry:", *function.lines, "ret ptr null", "}", *function.declarations]
    )


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(host().name, host().features, 2, jit=True)


@functools.cache
def _engine() -> Any:
    """It owns all the machine code, for as long as the process lives."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in FROM_C_LIBRARY:
        binding.add_symbol(
            C_PREFIX + name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value
        )
    binding.check_jit_execution()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def target_for(text: str) -> str:
    """Compile and register a handler, and return the name by which XLA calls it."""
    name = "jaxvol_" + hashlib.sha256(f"{host()}{text}".encode()).hexdigest()[:32]
    if name not in _objects:
        key = (name, binding.llvm_version_info)
        try:
            if (code := cache.read(key)) is None:
                module = binding.parse_assembly(text.replace("@handler", f"@{name}"))
                cache.write(key, code := _machine().emit_object(module))
            register(name, code)
        except (OSError, AttributeError, RuntimeError) as error:
            raise Unloadable(f"it does not load ({error})") from error
    return name


def register(name: str, code: bytes) -> None:
    """Targets belong to a process, so a program that comes from the cache brings its own."""
    with _lock:
        if name not in _objects:
            engine = _engine()
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            if not (address := engine.get_function_address(name)):
                raise OSError("the linker found no handler")
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(address))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _objects[name] = code


def code_called_by(program: str) -> dict[str, bytes]:
    return {name: _objects[name] for name in TARGET.findall(program)}
