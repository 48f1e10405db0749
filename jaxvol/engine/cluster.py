"""Run blocks on a Dask cluster, whose workers may come and go."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from jaxvol.core.plan import Block
from jaxvol.engine import devices
from jaxvol.errors import warn

_POLL_SECONDS = 0.5
_GLANCE_SECONDS = 0.005
_MOST_SENDINGS = 10


def _patience() -> float:
    return float(os.environ.get("JAXVOL_WORKER_WAIT") or 60)


def _kind_on_worker(device: Any) -> devices.Kind:
    return devices.kind_of(devices.find_devices(device)[0])


def _on_worker(work: Callable[..., Any], block: Block, device: Any) -> Any:
    found = devices.find_devices(device)
    return work(block, found[hash(block) % len(found)])


def _wait(client: Any, futures: list[Any], *, gives_up: bool = True) -> set[Any]:
    """The first futures to end. The time without any worker is limited.

    `distributed.wait` is of no use here, because it needs a default client.
    """
    seen = asked = time.monotonic()
    while not (ended := {future for future in futures if future.done()}):
        time.sleep(_GLANCE_SECONDS)
        if time.monotonic() - asked < _POLL_SECONDS:
            continue
        asked = time.monotonic()
        if client.nthreads():
            seen = time.monotonic()
        elif time.monotonic() - seen > _patience():
            problem = f"the cluster has had no worker for {_patience():g} s"
            if gives_up:
                raise ConnectionError(
                    f"{problem}; start some, or wait longer by JAXVOL_WORKER_WAIT. With out=, the "
                    "same call resumes"
                )
            warn(f"{problem}; waiting for the first")
            seen = float("inf")
    return ended


def survey(client: Any, device: Any) -> tuple[devices.Kind, int]:
    """The workers' kind of device, which need not be the caller's, and their threads.

    It waits for the first worker, which a batch system may hold in its queue for hours.
    """
    asked = client.submit(_kind_on_worker, device, pure=False)
    _wait(client, [asked], gives_up=False)
    return asked.result(), max(sum(client.nthreads().values()), 1)


def run_on_cluster(
    work: Callable[..., Any], blocks: Sequence[Block], client: Any, device: Any
) -> Iterator[tuple[Block, Any]]:
    """`work` holds the panel. It is sent as data, and again if every worker that had it dies."""
    left, failure = dict.fromkeys(blocks), None
    for sending in range(_MOST_SENDINGS):
        token = uuid.uuid4().hex
        if not client.nthreads():
            _wait(client, [client.submit(int, pure=False)], gives_up=sending > 0)
        try:
            (shared,) = client.scatter([work], hash=False)
        except OSError as error:  # The worker died, and the scheduler needs a moment to notice.
            failure = error
            time.sleep(_POLL_SECONDS)
            continue
        futures = {
            client.submit(
                _on_worker, shared, block, device, key=f"jaxvol-block-{token}-{block.first}"
            ): block
            for block in left
        }
        try:
            while futures and shared.status == "finished":
                ended = _wait(client, list(futures))
                for future in (x for x in ended if x.status in ("finished", "error")):
                    block = futures.pop(future)
                    try:
                        result = future.result()
                    except CancelledError:  # Its worker died before the result was fetched.
                        continue
                    yield block, result
                    future.release()
                    del left[block]
                # A future that has been released also calls itself cancelled.
                if any(future.cancelled() for future in ended if future in futures):
                    break
        finally:
            client.cancel([shared, *futures])
        if not left:
            return
    raise ConnectionError(
        f"the cluster lost the panel {_MOST_SENDINGS} times; see its workers' logs"
    ) from failure
