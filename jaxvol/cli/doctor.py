"""`jaxvol doctor`."""

import importlib
import os
import platform
from collections.abc import Iterator

import typer

import jaxvol as jv

_SETTINGS = ("JAXVOL_", "JAX_", "XLA_")


def doctor() -> None:
    """Print the versions, devices and cache, and check the generated code, for a bug report."""
    # Line by line, so that a crash in the check leaves the rest on the screen.
    for name, text in _findings():
        typer.echo(f"{name:16}{text}")


def _findings() -> Iterator[tuple[str, str]]:
    yield "jaxvol", jv.__version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}"

    import jax

    from jaxvol.backends import cache, ffi, hints, machine, programs, selfcheck

    for name in (*programs.LIBRARIES, "pandas", "pyarrow"):
        yield name, importlib.import_module(name).__version__
    processor, memory = ffi.host(), machine.memory_bytes() / 1e9
    yield "Processor", f"{processor.name}, with vectors of {processor.vector_bytes} bytes"
    yield "Limits", f"{machine.usable_cores()} cores, {memory:.1f} GB"
    yield "Devices", ", ".join(f"{x} ({x.device_kind})" for x in jax.local_devices())
    settings = [f"{k}={x}" for k, x in sorted(os.environ.items()) if k.startswith(_SETTINGS)]
    yield "Settings", " ".join(settings) or "none"
    if (folder := cache.folder()) is None:
        yield "Cache", "off"
    else:
        sizes, limit = cache.sizes(), cache.limit_bytes() / 1e6
        used = f"{len(sizes)} entries, {sum(sizes) / 1e6:.0f} of {limit:g} MB"
        state = "" if cache.is_writable() else "; it cannot be written"
        yield "Cache", f"{folder}: {used}{state}"
    yield "JAX's cache", jax.config.values["jax_compilation_cache_dir"] or "off"
    yield "XLA hints", "on" if hints.IS_TESTED else "off, as this version of JAX is untested"
    fault = selfcheck.fault(afresh=True)
    if fault is None:
        yield "Check", "passed: generated code agrees with a plain loop"
    else:
        yield "Check", f"{'not run' if fault == selfcheck.SWITCHED_OFF else 'failed'}: {fault}"
    path = "lax.scan" if fault else "vector code"
    yield (
        "Loops run as",
        path if jax.default_backend() == "cpu" else f"fused kernels; {path} on the CPU",
    )
