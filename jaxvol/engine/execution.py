"""Run blocks on local threads or on a Dask cluster, and hand back each as it ends."""

import contextlib
import functools
import queue
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import threadpoolctl

from jaxvol.engine.devices import Compute, find_devices
from jaxvol.engine.lanes import Block

Work = Callable[[Block, Any], Any]
"""(block, device) -> result. For a cluster it is pickled, with the panel that it holds."""


def run_blocks(
    work: Work, blocks: Sequence[Block], compute: Compute
) -> Iterator[tuple[Block, Any]]:
    if compute.client is not None and blocks:
        return _on_cluster(work, blocks, compute)
    return _on_threads(work, blocks, compute.slots() if blocks else [])


def _on_threads(
    work: Work, blocks: Sequence[Block], slots: list[Any]
) -> Iterator[tuple[Block, Any]]:
    if len(blocks) <= 1 or len(slots) == 1:
        yield from ((block, work(block, slots[0])) for block in blocks)
        return
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in slots:
        idle.put(device)

    def on_idle_device(block: Block) -> tuple[Block, Any]:
        device = idle.get()
        try:
            return block, work(block, device)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(slots), thread_name_prefix="jaxvol")
    try:
        for future in as_completed([pool.submit(on_idle_device, block) for block in blocks]):
            yield future.result()
    finally:
        # After an error or Ctrl-C, only the blocks already under way are waited for.
        pool.shutdown(cancel_futures=True)


def _identity(work: Work) -> Work:
    return work


def _on_worker(work: Work, block: Block, device: Any) -> tuple[Block, Any]:
    devices = find_devices(device)
    return block, work(block, devices[hash(block) % len(devices)])


def _on_cluster(
    work: Work, blocks: Sequence[Block], compute: Compute
) -> Iterator[tuple[Block, Any]]:
    import distributed

    client, token = compute.client, uuid.uuid4().hex
    # A task's result, unlike scattered data, is rebuilt if the workers that hold it die. Each
    # worker fetches it once.
    shared = client.submit(_identity, work, key=f"jaxvol-panel-{token}")
    futures = [
        client.submit(
            _on_worker, shared, block, compute.device, key=f"jaxvol-block-{token}-{block.first}"
        )
        for block in blocks
    ]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    finally:
        client.cancel([shared, *futures])


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  jaxlib calls SciPy's LAPACK, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """Blocks already fill the cores, and BLAS's own threads slow small matrices several times."""
    return _blas().limit(limits=1)


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. By default it shows on a terminal only."""
    if not (sys.stderr is not None and sys.stderr.isatty() if shown is None else shown):
        yield lambda _: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("fits"),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda lanes: bar.advance(task, lanes)
