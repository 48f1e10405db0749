"""A book's risk: how often its value at risk is breached, and how long the nightly job takes.

python -m benchmarks.risk coverage [--model gjr-t] [--panel dow29]
python -m benchmarks.risk book [--model panel]
python -m benchmarks.risk extend [--command]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks.harness import DATA, table
from jaxvol.cli.names import build_models

WINDOW, REFIT_EVERY = 1000, 20


def returns_of(panel: str) -> pd.DataFrame:
    """Of sp500, every fourth complete stock; of sp500-all, the late listings too."""
    returns = jv.log_returns(table(f"{panel.removesuffix('-all')}_adjclose"))
    if panel == "sp500":
        return returns.dropna(axis=1).iloc[:, ::4]
    return returns.iloc[:, ::4] if panel == "sp500-all" else returns


def coverage(name: str, panels: list[str], horizons: list[int]) -> None:
    """The share of periods in which the 1% value at risk is breached."""
    (model,) = build_models([name]).values()
    methods = ["historical", *["normal", "t"] * ("covariance" in model.targets)]
    for panel in panels:
        returns = returns_of(panel)
        run = jv.backtest({name: model}, returns, window=WINDOW, refit_every=REFIT_EVERY)
        count = returns.shape[1]
        books = {"long": np.ones(count), "long-short": (-1.0) ** np.arange(count)}
        rows = {
            (book, method, days): run.risk_tests(
                name, 0.01, method=method, weights=weights / count, horizon=days
            ).iloc[0]
            for book, weights in books.items()
            for method in methods
            for days in horizons
        }
        found = pd.DataFrame(rows).T.rename_axis(["book", "method", "days"])
        shown = ["observations", "exceptions", "rate", "kupiec", "independence"]
        print(f"\n{name} on {panel}: {count} stocks, window {WINDOW}, refit every {REFIT_EVERY}")
        print(found[shown].to_string(float_format="{:.4g}".format), flush=True)


def _command(*words: object) -> tuple[float, float, float]:
    """Seconds by the clock, CPU seconds and peak gigabytes of one command."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "jaxvol", *map(str, words)]
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            output.seek(0)
            sys.exit(output.read())
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak


def book(name: str, repeats: int) -> None:
    """500 positions, ten days and 10,000 scenarios, from the files to the report."""
    assets = table("sp500_adjclose").columns[:500]
    values = np.random.default_rng(0).normal(1e6, 1e6, len(assets)).round()
    with tempfile.TemporaryDirectory() as folder:
        positions = Path(folder, "book.csv")
        pd.DataFrame({"ticker": assets, "value": values}).to_csv(positions, index=False)
        (prices,) = DATA.glob("sp500_adjclose.csv*")
        for number in range(repeats + 1):
            found = _command(
                "risk", prices, "--positions", positions, "--model", name, "--out", f"{folder}/out"
            )
            which = "with the cache filled" if number else "first run"
            print("{}, {}: {:.1f} s, {:.1f} s of CPU, {:.2f} GB".format(name, which, *found))


def extend(refit_every: int) -> None:
    """The whole GARCH run on sp500, and then one more day; both are saved."""
    returns, settings = jv.log_returns(table("sp500_adjclose")), {"window": WINDOW}
    settings["refit_every"] = refit_every
    jv.backtest(jv.GARCH(), returns.iloc[: WINDOW + 2 * refit_every, :2], **settings)  # Compiles.
    with tempfile.TemporaryDirectory() as folder:
        steps = {
            "the run": lambda: jv.backtest(jv.GARCH(), returns[:-2], **settings, out=folder),
            "run.extend": lambda: results[0].extend(returns[:-1]),
            "the same call, a day longer": lambda: jv.backtest(
                jv.GARCH(), returns[:-1], **settings, out=folder
            ),
        }
        results, whole = [], 0.0
        for name, step in steps.items():
            started, cpu = time.perf_counter(), time.process_time()
            results.append(step())
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
            whole = whole or seconds
            print(
                f"{name}: {seconds:.1f} s ({seconds / whole:.1%}), {cpu:.1f} s of CPU", flush=True
            )


def extend_by_command(refit_every: int) -> None:
    """The same through `jaxvol backtest`, which also writes its tables and its report again."""
    prices = table("sp500_adjclose")
    with tempfile.TemporaryDirectory() as folder:
        file, options = Path(folder, "prices.csv"), ["--refit-every", refit_every]
        for name, rows in (("the run", prices[:-1]), ("a day longer", prices)):
            jv.data.write_csv(rows, file)
            found = _command(
                "backtest", file, "--models", "garch", *options, "--out", f"{folder}/run"
            )
            print("{}: {:.1f} s, {:.1f} s of CPU, {:.2f} GB".format(name, *found), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "part", nargs="?", choices=["coverage", "book", "extend"], help="default: all"
    )
    parser.add_argument("--model", default="panel", help="for coverage and book")
    parser.add_argument("--panel", action="append", choices=["dow29", "sp500", "sp500-all"])
    parser.add_argument("--days", action="append", type=int, help="default: 1 and 10")
    parser.add_argument("--repeats", type=int, default=2, help="of book, after the first run")
    parser.add_argument("--refit-every", type=int, default=1, help="for extend")
    parser.add_argument("--command", action="store_true", help="extend by the command line")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if options.part in ("coverage", None):
        coverage(options.model, options.panel or ["dow29", "sp500"], options.days or [1, 10])
    if options.part in ("book", None):
        book(options.model, options.repeats)
    if options.part in ("extend", None):
        (extend_by_command if options.command else extend)(options.refit_every)


if __name__ == "__main__":
    main()
