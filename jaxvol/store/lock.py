"""One writer to a folder, and no lock left behind by a run that was killed."""

import contextlib
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxvol.errors import InputError

_HEARTBEAT = 10  # Seconds between a claim's signs of life.
_ABANDONED = 120


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    if not _has_system_locks(folder):
        with _claimed(folder / ".lock-owner"):
            yield
        return
    try:
        # The system drops this lock when its holder dies.
        lock = filelock.FileLock(folder / ".lock", timeout=0).acquire()
    except filelock.Timeout:
        raise _busy(folder / ".lock") from None
    with lock:
        yield


def _busy(file: Path, holder: str = "") -> InputError:
    return InputError(
        f"another run{holder} is writing to {file.parent}; wait, or use another folder. If no "
        f"run is alive, delete {file}"
    )


def _has_system_locks(folder: Path) -> bool:
    """Lustre and some network mounts have no `flock`."""
    if sys.platform == "win32":
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            import fcntl

            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, AttributeError, OSError):
            return False
    return True


@contextlib.contextmanager
def _claimed(file: Path) -> Iterator[None]:
    """A file that names its owner, who keeps it fresh so that another host can tell it is alive."""
    with contextlib.suppress(FileNotFoundError):
        pid, _, host = file.read_text(encoding="utf-8", errors="replace").partition(" ")
        dead = host == socket.gethostname() and pid.isdigit() and not _is_alive(int(pid))
        if not dead and time.time() - file.stat().st_mtime < _ABANDONED:
            raise _busy(file, f" (process {pid} on {host})" if host else "")
        file.unlink()
    owner = f"{os.getpid()} {socket.gethostname()}"
    try:
        with file.open("x", encoding="utf-8") as claim:
            claim.write(owner)
    except FileExistsError:
        raise _busy(file) from None
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(file)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with contextlib.suppress(FileNotFoundError):
            if file.read_text(encoding="utf-8", errors="replace") == owner:
                file.unlink()


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # Sends no signal.
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
