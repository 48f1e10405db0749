"""Compiled code on disk. Whatever goes wrong with it costs a recompilation, and nothing else.

An entry is named by the digest of its key and opens with the digest of key and content, so one that
is torn, altered or renamed is ignored. Entries hold code that will be run, so one that another user
could have written is ignored too.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

from jaxvol.errors import InputError

_DEFAULT_MEGABYTES = 1000
_SUFFIX, _UNFINISHED = ".jaxvol", ".jaxvol-tmp"
_ABANDONED_SECONDS = 3600
# Entries of the first format may hold programs without their kernels, and are never read.
_FORMAT = 2


def limit_bytes() -> float:
    given = os.environ.get("JAXVOL_CACHE_MB") or _DEFAULT_MEGABYTES
    try:
        return 1e6 * float(given)
    except ValueError:
        raise InputError(f"JAXVOL_CACHE_MB must be a number of megabytes; got {given!r}") from None


def folder() -> Path | None:
    """None when the cache is switched off."""
    if not limit_bytes() > 0:
        return None
    if given := os.environ.get("JAXVOL_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None if "://" in given else Path(given)
    if given := os.environ.get("XDG_CACHE_HOME"):
        return Path(given, "jaxvol")
    try:
        usual = platformdirs.user_cache_path("jaxvol", appauthor=False)
    except (OSError, RuntimeError):
        return None
    return usual if usual.is_absolute() else None  # A user may have no home.


def sizes() -> list[int]:
    """The bytes of each entry."""
    found = []
    for path in home.glob(f"*{_SUFFIX}") if (home := folder()) else ():
        with contextlib.suppress(OSError):
            found.append(path.stat().st_size)
    return found


def is_writable() -> bool:
    write("probe", stamp := os.urandom(8))
    return read("probe") == stamp


def _name(key: object) -> str:
    owner = os.getuid() if hasattr(os, "getuid") else None
    return hashlib.sha256(repr((_FORMAT, key, owner)).encode()).hexdigest() + _SUFFIX


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(key: object) -> bytes | None:
    """`key` is told by its `repr`."""
    if (home := folder()) is None:
        return None
    path = home / _name(key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if seal == _seal(path.name, content) else None


def write(key: object, content: bytes) -> None:
    if (home := folder()) is None:
        return
    name = _name(key)
    with contextlib.suppress(OSError):
        home.mkdir(parents=True, exist_ok=True)
        descriptor, temporary = tempfile.mkstemp(_UNFINISHED, dir=home)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(name, content) + content)
            os.replace(temporary, home / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
        _evict(home)


def _evict(home: Path) -> None:
    """Remove the entries that were used longest ago, and no file that is not an entry."""
    entries = []
    for entry in os.scandir(home):
        with contextlib.suppress(OSError):
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                entries.append((status.st_mtime, status.st_size, entry.path))
            elif (
                entry.name.endswith(_UNFINISHED)
                and time.time() - status.st_mtime > _ABANDONED_SECONDS
            ):
                os.unlink(entry.path)
    excess = sum(size for _, size, _ in entries) - limit_bytes()
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            os.unlink(path)
            excess -= size
