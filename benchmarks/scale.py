"""Daily GARCH refits on the S&P panel: all of it, growth with size, workers, saving, float32."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks.harness import measure, peak_gigabytes, table

WINDOW = 1000
Backtest = Callable[..., Any]


def whole(backtest: Backtest, returns: pd.DataFrame) -> None:
    started = time.perf_counter()
    run = backtest(jv.GARCH(), returns)
    seconds, counts = time.perf_counter() - started, run.status_counts().iloc[0]
    run.scores("qlike")
    print(
        f"All {returns.shape[1]} stocks: {counts.sum():,} fits in {seconds:.0f} s with compiling "
        f"(one run); {counts[counts > 0].to_dict()}; peak memory with scoring "
        f"{peak_gigabytes():.2f} GB"
    )


def growth(backtest: Backtest, returns: pd.DataFrame) -> None:
    """Stocks differ in cost, so the small case is the mean over tenths of the large one."""
    panel = returns.dropna(axis=1).iloc[: WINDOW + 1280, ::18].iloc[:, :20]
    large = measure(lambda: backtest(jv.GARCH(), panel)).seconds
    tenths = {
        "assets": [panel.iloc[:, i : i + 2] for i in range(0, 20, 2)],
        "days": [panel.iloc[i : i + WINDOW + 128] for i in range(0, 1280, 128)],
    }
    for name, parts in tenths.items():
        small = np.mean(
            [measure(functools.partial(backtest, jv.GARCH(), x), 1).seconds for x in parts]
        )
        print(f"Ten times the {name}: {large / small:.1f} times the time")

    def saved() -> None:
        with tempfile.TemporaryDirectory() as folder:
            backtest(jv.GARCH(), panel, out=folder)

    print(f"Saving blocks: {measure(saved).seconds / large - 1:+.1%} of the time")


def workers(backtest: Backtest, returns: pd.DataFrame) -> None:
    """The client and the scheduler share the workers' cores, which a short run feels the most."""
    from distributed import Client, LocalCluster

    complete = returns.dropna(axis=1).iloc[: WINDOW + 1280]
    panels, seconds = [complete.iloc[:, ::36], complete.iloc[:, ::9]], {}
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            if sys.platform == "linux":
                for core, worker in enumerate(client.nthreads()):
                    pid = client.run(_process_id, workers=[worker])[worker]
                    subprocess.run(["taskset", "-acp", str(core), str(pid)], capture_output=True)
            runs = [functools.partial(backtest, jv.GARCH(), x, client=client) for x in panels]
            seconds[count] = [measure(run).seconds for run in runs]
    for panel, one, two in zip(panels, seconds[1], seconds[2], strict=True):
        print(
            f"Two Dask workers, a core each, on {panel.shape[1]} stocks: {two:.1f} s, "
            f"{one / two:.2f} times the speed of one"
        )


def _process_id() -> int:
    import os

    return os.getpid()


def precision(backtest: Backtest, returns: pd.DataFrame) -> None:
    for model in (jv.GARCH(), jv.GJR()):
        double, single = (
            measure(functools.partial(backtest, {"m": model}, returns, refit_every=250, dtype=x), 1)
            for x in ("float64", "float32")
        )
        reference = double.result.forecasts("m")
        error = (single.result.forecasts("m") / reference - 1).abs().to_numpy()
        close = np.mean(error[reference.notna().to_numpy()] < 0.005)
        print(
            f"{type(model).__name__} in float32: {close:.2%} of forecasts within 0.5%, "
            f"{double.seconds / single.seconds:.2f} times the speed; "
            f"{single.result.status_counts().iloc[0].to_dict()}"
        )


PARTS = {part.__name__: part for part in (whole, growth, workers, precision)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args(argv)
    returns = jv.log_returns(table("sp500_adjclose"))
    for name in arguments.only:
        PARTS[name](functools.partial(jv.backtest, window=WINDOW, device=arguments.device), returns)


if __name__ == "__main__":
    main()
