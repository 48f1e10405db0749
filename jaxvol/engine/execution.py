"""Run blocks on local threads or on a Dask cluster, and hand back each as it ends."""

import contextlib
import functools
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import threadpoolctl

from jaxvol.backends import programs
from jaxvol.core.plan import Block
from jaxvol.engine.cluster import run_on_cluster
from jaxvol.engine.devices import Compute

Work = Callable[[Block, Any], Any]
"""(block, device) -> result. For a cluster it is pickled, with the panel that it holds."""


def run_blocks(
    work: Work, blocks: Sequence[Block], compute: Compute
) -> Iterator[tuple[Block, Any]]:
    if compute.client is not None and blocks:
        return run_on_cluster(work, blocks, compute.client, compute.device)
    return _on_threads(work, blocks, compute.thread_devices() if blocks else [])


def _on_threads(
    work: Work, blocks: Sequence[Block], threads: list[Any]
) -> Iterator[tuple[Block, Any]]:
    if len(blocks) <= 1 or len(threads) == 1:
        yield from ((block, work(block, threads[0])) for block in blocks)
        return
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in threads:
        idle.put(device)

    def on_idle_device(block: Block) -> tuple[Block, Any]:
        device = idle.get()
        try:
            return block, work(block, device)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(threads), thread_name_prefix="jaxvol")
    try:
        for future in as_completed([pool.submit(on_idle_device, block) for block in blocks]):
            yield future.result()
    finally:
        # After an error or Ctrl-C, only the blocks already under way are waited for.
        pool.shutdown(cancel_futures=True)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  jaxlib calls SciPy's LAPACK, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """Blocks already fill the cores, and BLAS's own threads slow small matrices several times."""
    return _blas().limit(limits=1)


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, shown: bool | None, is_brief: bool
) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. By default it shows on a terminal only.

    For work that `is_brief`, it appears only if something must be compiled.
    """
    if not (sys.stderr is not None and sys.stderr.isatty() if shown is None else shown):
        yield lambda _: None
        return
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("fits"),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
    )
    task, lock, compiling = bar.add_task(label, total=total), threading.Lock(), 0

    def show(change: int) -> None:
        nonlocal compiling
        with lock:
            compiling += change
            text = f"{label} (compiling)".strip() if compiling else label
            bar.update(task, description=text)
            bar.start()
            bar.refresh()

    try:
        if not is_brief:
            bar.start()
        with programs.watching(show):
            yield lambda lanes: bar.advance(task, lanes)
    finally:
        if bar.live.is_started:
            bar.stop()
