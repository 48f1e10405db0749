"""Threads that compile ahead of need, and the guard against a fork, which no thread survives."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable

from jaxvol.backends.machine import usable_cores
from jaxvol.checks import switched_on

# Tracing holds the interpreter's lock, so further threads would only queue for it.
_MOST_THREADS = 4

_lock = threading.Lock()
_waiting: collections.deque[Callable[[], object]] = collections.deque()
_workers: set[threading.Thread] = set()
_owner: int | None = None


def claim_jax() -> None:
    """Call this before any work with JAX, whose threads belong to the process that began them."""
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had used jaxvol, and JAX would hang in it. "
            "Start processes by 'spawn', as in multiprocessing.get_context('spawn').Pool(), or "
            "give jaxvol the whole panel, which uses every core"
        )


def compiles_ahead() -> bool:
    return switched_on("JAXVOL_COMPILE_AHEAD") and usable_cores() > 1


def ahead(work: Callable[[], object]) -> None:
    """Run `work` in the background. What has not begun when the program ends is dropped."""
    with _lock:
        _waiting.append(work)
        if len(_workers) < min(usable_cores(), _MOST_THREADS):
            # Not a daemon: Python would tear XLA down under it.
            worker = threading.Thread(target=_work, name="jaxvol-compiler", daemon=False)
            with contextlib.suppress(RuntimeError):  # The system may allow no further thread.
                worker.start()
                _workers.add(worker)


def is_ending() -> bool:
    return not threading.main_thread().is_alive()


def wait() -> None:
    """Until all the work in the background is done."""
    while workers := list(_workers):
        for worker in workers:
            worker.join()


def _work() -> None:
    while True:
        with _lock:
            if not _waiting or is_ending():
                _workers.discard(threading.current_thread())
                return
            work = _waiting.popleft()
        # Whoever needs the program meets the same error, and reports it.
        with contextlib.suppress(Exception):
            work()
