"""Whether this machine runs generated code rightly. It is tried once, against a plain loop."""

import math
import platform
import threading
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import llvmlite
import numpy as np

from jaxvol.backends import cache, ffi, source
from jaxvol.backends.loops import Fold, Lanewise
from jaxvol.backends.tracing import trace
from jaxvol.checks import switched_on
from jaxvol.errors import warn

SWITCHED_OFF = "JAXVOL_GENERATED_CODE is 0"

# More lanes than a vector holds, and no multiple of it. They differ in start and length.
_LANES, _ROWS = 11, 9

_lock = threading.RLock()
_faults: list[str | None] = []


def is_trusted() -> bool:
    return fault() is None


def fault(afresh: bool = False) -> str | None:
    """Why generated code is not in use. The cache spares a machine that has passed the check."""
    if not switched_on("JAXVOL_GENERATED_CODE"):
        return SWITCHED_OFF
    with _lock:
        if afresh or not _faults:
            code, system = source.digest(), platform.uname()
            libraries = (jax.__version__, jaxlib.__version__, llvmlite.__version__)
            key = ("checked", code, libraries, system.system, system.release, ffi.host())
            found = None
            if afresh or not (code and cache.read(key)):
                found = _check()
                cache.write(key, b"" if found else b"passed")
            _faults[:] = _faults or [None]
            if found:
                distrust(found)
        return _faults[0]


def distrust(reason: str) -> None:
    with _lock:
        if not any(_faults):
            _faults[:] = [reason]
            warn(
                f"generated code is not used on this machine, because {reason}. Results are the "
                "same through lax.scan, but come many times more slowly; `jaxvol doctor` prints "
                "what a bug report needs"
            )


def _check() -> str | None:
    outcome: list[str | None] = []

    def attempt() -> None:
        try:
            with jax.enable_x64(True):
                agrees = np.allclose(_generated(), _plain(), rtol=1e-11, atol=0)
            outcome.append(None if agrees else "its results differ from those of a plain loop")
        except Exception as error:
            is_known = isinstance(error, ffi.Unloadable)
            outcome.append(str(error) if is_known else f"it does not run ({error})")

    # The caller may be in the middle of a trace, which another thread knows nothing of.
    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return outcome[0]


def _step(functions: Any, erf: Any, level: Any, x: Any) -> Any:
    """Arithmetic, a choice, our own exp and log, and a call into the C library."""
    news = functions.where(x < 0, functions.log(1 + x * x), functions.sqrt(functions.abs(x)))
    return 0.5 * level + news / (1 + functions.exp(-level)) + erf(x)


def _inputs() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    lanes = np.arange(_LANES, dtype=np.int32)
    return 3.0 + lanes, np.sin(np.arange(_LANES + _ROWS)), lanes, lanes * 5 % (_ROWS + 1)


def _plain() -> list[float]:
    levels, rows, starts, lengths = _inputs()
    found = []
    for level, start, length in zip(levels, starts, lengths, strict=True):
        for x in rows[start : start + length]:
            level = _step(np, math.erf, level, x)
        found.append(level * level + 1)
    return found


def _generated() -> np.ndarray:
    number, flag = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((), bool)
    step = trace(lambda level, on, x: (_step(jnp, jax.lax.erf, level, x), on), number, flag, number)
    fold, end = Fold(step[0], _ROWS, 0), Lanewise(trace(lambda x: x * x + 1, number)[0])

    def both(levels: Any, flags: Any, *rows: Any) -> Any:
        return end.vectorised(fold.vectorised([levels, flags, *rows], _LANES)[:1], _LANES)[0]

    levels, *rows = _inputs()
    arrays = jax.device_put((levels, np.ones(_LANES, bool), *rows), jax.devices("cpu")[0])
    return np.asarray(jax.jit(both)(*arrays))
