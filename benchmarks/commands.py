"""The command line: start-up, the compilation cache, and a run that is killed ten times."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxvol as jv
from benchmarks.harness import DATA, measure
from benchmarks.rolling import device_argument

KILLS = 10


def main(argv: list[str] | None = None) -> None:
    device = device_argument(__doc__, argv)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = {**os.environ, "JAXVOL_CACHE_DIR": str(folder / "cache")}

        def start(*words: object) -> subprocess.Popen:
            command = [sys.executable, "-m", "jaxvol", *map(str, words)]
            return subprocess.Popen(
                command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

        def run(*words: object) -> float:
            started = time.perf_counter()
            if start(*words).wait():
                sys.exit(f"failed: jaxvol {' '.join(map(str, words))}")
            return time.perf_counter() - started

        print(f"jaxvol --help: {measure(lambda: run('--help'), 5).seconds:.2f} s")
        backtest = ["backtest", DATA / "dow29_adjclose.csv.gz", "--models=garch", "--window=1500"]
        backtest += ["--device", device] if device else []
        for label in ("empty", "filled"):
            seconds = run(*backtest, "--out", folder / label)
            entries = len(list((folder / "cache").iterdir()))
            print(f"GARCH backtest, cache {label}: {seconds:.1f} s; {entries} cache entries after")

        out, rng = folder / "killed", np.random.default_rng(0)
        for blocks in np.sort(rng.integers(1, 8, KILLS)):
            process = start(*backtest, "--out", out)
            while process.poll() is None and len(list(out.glob("*.blocks/*.parquet"))) < blocks:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
            if process.wait() == 0:
                sys.exit("the run ended before it could be killed")
        run(*backtest, "--out", out)
        resumed, whole = (jv.load(x).forecasts("garch") for x in (out, folder / "filled"))
        print(f"Killed {KILLS} times and resumed: identical forecasts: {resumed.equals(whole)}")


if __name__ == "__main__":
    main()
