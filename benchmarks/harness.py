"""What every benchmark shares: the data, the clock, and peers on the same cores."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

DATA = Path(os.environ.get("JAXVOL_DATA", Path(__file__).parents[2] / "shared" / "data"))
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
REPEATS = 3

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Timing(NamedTuple):
    seconds: float
    """The median of the timed runs."""
    compile_seconds: float
    """How much longer the first, untimed run took."""
    result: Any


def table(name: str) -> pd.DataFrame:
    from jaxvol import read_table

    found = sorted(DATA.glob(f"{name}.csv*"))
    if not found:
        sys.exit(f"no {name}.csv in {DATA}; point JAXVOL_DATA at the market data")
    return read_table(found[0])


def measure(run: Callable[[], Any], repeats: int = REPEATS) -> Timing:
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - started)
    median = statistics.median(seconds[1:])
    return Timing(median, max(seconds[0] - median, 0.0), result)


def measure_peer(
    function: Callable[[Any], Any], jobs: Sequence[Any], repeats: int = REPEATS
) -> Timing:
    """Run a module-level `function` on every job, in one single-threaded process a core.

    The jobs are dealt into `repeats` batches, and the median batch's pace is scaled to all of them.
    Starting the processes and their imports is not timed. The result lists the jobs' results.
    """
    saved = dict(os.environ)
    os.environ.update(_ONE_THREAD)
    try:
        with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(function, [jobs[0]] * 2 * CORES))
            results: list[Any] = [None] * len(jobs)
            paces = []
            for batch in range(repeats):
                started = time.perf_counter()
                results[batch::repeats] = done = list(pool.map(function, jobs[batch::repeats]))
                paces.append((time.perf_counter() - started) / len(done))
    finally:
        os.environ.clear()
        os.environ.update(saved)
    return Timing(statistics.median(paces) * len(jobs), 0.0, results)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def spans(values: Sequence[float]) -> str:
    """The least and the greatest, to two digits."""
    ends = (f"{float(f'{x:.2g}'):g}" for x in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))
