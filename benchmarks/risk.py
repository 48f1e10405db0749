"""A book's risk: how often its value at risk is breached, and how long the nightly job takes.

python -m benchmarks.risk coverage [--model gjr-t] [--panel crypto22] [--keep DIR]
python -m benchmarks.risk seeds
python -m benchmarks.risk rolling
python -m benchmarks.risk book [--model panel]
python -m benchmarks.risk extend [--command]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import risk_books
from benchmarks.harness import DATA, table
from benchmarks.risk_books import REFIT_EVERY, WINDOW
from jaxvol.cli.names import build_models

RELEASE = "3b2115f"
_SETTLED = 100
"""A late listing is bought once it has so many returns."""


def _released(name: str, seed: int, count: int, kept: Path, release: Path | None) -> pd.DataFrame:
    """Dates x books: the release's one-day value at risk, with its own default model."""
    files = [kept / f"{name}-{seed}-{count}-{x}.parquet" for x in ("returns", "books", RELEASE)]
    if not files[2].exists():
        if release is None and not (release := kept / RELEASE).exists():
            root, archive = Path(__file__).parents[1], kept / "release.tar"
            subprocess.run(
                ["git", "archive", "-o", archive, RELEASE, "jaxvol"], cwd=root, check=True
            )
            shutil.unpack_archive(archive, release)
        returns = risk_books.panel(name, seed)
        returns.attrs = {}
        returns.to_parquet(files[0])
        risk_books.books(returns.columns, count, seed).to_parquet(files[1])
        environment = {**os.environ, "PYTHONPATH": str(release)}
        subprocess.run([sys.executable, risk_books.__file__, *files], env=environment, check=True)
    return pd.read_parquet(files[2])


def _quantile_loss(profit: pd.Series, at_risk: pd.Series) -> float:
    return float(((profit + at_risk) * (0.01 - (profit < -at_risk))).mean())


def _dated(returns: pd.DataFrame, values: pd.Series, first: int) -> pd.DataFrame:
    """The book from that row on, without the assets that have not yet settled."""
    held = (returns.notna().cumsum() >= _SETTLED) * values
    if values["index"]:
        held["index"] = -held.drop(columns="index").sum(axis=1)
    return held.iloc[first:]


def coverage(options: argparse.Namespace, days: int) -> None:
    """How often the 1% value at risk is breached, and at one day its loss beside the release's."""
    (model,) = build_models([options.model]).values()
    rows = []
    for name in options.panel or risk_books.TARGET_PANELS:
        returns = risk_books.panel(name, options.seed)
        run = jv.backtest({"m": model}, returns, window=WINDOW, refit_every=REFIT_EVERY)
        old = None
        if days == 1 and name in risk_books.TARGET_PANELS and not options.alone:
            old = _released(name, options.seed, options.books, options.keep, options.release)
        for book, values in risk_books.books(returns.columns, options.books, options.seed).items():
            kind, number = str(book).split()
            if kind not in (options.kind or (risk_books.KINDS if days == 1 else ["long"])):
                continue
            # Each book's periods begin on another day, so that they are not all the same periods.
            held = _dated(returns, values, WINDOW - 1 + int(number) % days)
            held.iloc[(np.arange(len(held)) // days + int(number)) % options.every > 0] = 0
            found = run.book_risk("m", held, days, paths=options.paths, filter=options.filter)
            found = found[found.any(axis=1)]
            profit, at_risk = found["profit"], found["value_at_risk"]
            row = {"kind": kind, "panel": name, "periods": len(found)}
            row["breaches"] = (profit < -at_risk).sum()
            if old is not None:
                before = old[book].reindex(found.index)
                row["release"] = (profit < -before).sum()
                row["loss"] = _quantile_loss(profit, at_risk) / _quantile_loss(profit, before)
                # The release's backtest leaves out the markets that will be shut on the day, which
                # no nightly figure does. On the other dates the two know the same.
                own = profit[returns.notna().all(axis=1).reindex(found.index)]
                losses = (_quantile_loss(own, x[own.index]) for x in (at_risk, before))
                row["all open"] = next(losses) / next(losses)
            rows.append(row)
        print(_rates(pd.DataFrame(rows).query("panel == @name")), file=sys.stderr, flush=True)
    each = pd.DataFrame(rows)
    print(f"\n{options.model}, {days} days: the share breached, over {options.books} books a kind")
    print(_rates(pd.concat([each, each.assign(panel="all")])), flush=True)
    if days == 1:
        print("Targets: 0.85 to 1.15% over all panels, and 0.6 to 1.4% on each.")
        print("Loss against the release: long 0.99, long-short 1.03, index-hedged 0.55.")
    else:
        print("Target at ten days: 0.6 to 1.6% over all panels.")


def _rates(rows: pd.DataFrame) -> str:
    groups = rows.groupby(["kind", "panel"], sort=False)
    sums = groups.sum()
    found = sums[["periods"]].assign(breached=sums["breaches"] / sums["periods"])
    if "loss" in rows:
        found = found.assign(release=sums["release"] / sums["periods"])
        found = found.join(groups[["loss", "all open"]].mean())
    formats = {"breached": "{:.2%}".format, "release": "{:.2%}".format}
    return found.sort_index(level=0, sort_remaining=False).to_string(
        formatters=formats, float_format="{:.3f}".format
    )


def seeds(name: str, first: int) -> None:
    """The highest ten-day value at risk of 12 seeds over the lowest, on three dates."""
    (model,) = build_models([name]).values()
    names = ["MSFT", "BAC", "CVX", "TGT", "PEP", "MMM", "PFE", "DIS"]
    clean = {"MSFT": 4e5, "BAC": 3e5, "CVX": 2.5e5, "TGT": -2e5}
    for end in ("2012-06-29", "2016-09-30", "2019-06-28"):
        returns = jv.log_returns(table("sp500_adjclose")[names].loc[:end]).iloc[-WINDOW:]
        jumped = returns.copy()
        jumped.iloc[400, names.index("TGT")] = np.log(1.6)
        cases = (("a clean book", returns, clean, 1.05), ("a short", jumped, {"TGT": -1e6}, 1.2))
        for case, data, values, target in cases:
            fit = jv.fit(model, data)
            found = [jv.risk(fit, values, 10, seed=first + k).value_at_risk[10] for k in range(12)]
            print(f"{end}, {case}: {max(found) / min(found):.3f} (target {target})", flush=True)


def rolling(name: str) -> None:
    """`book_risk` at one day on 100 positions and 4,000 dates, given the run."""
    (model,) = build_models([name]).values()
    returns = jv.log_returns(table("sp500_adjclose")).iloc[-WINDOW - 4000 :]
    panels = (returns.dropna(axis=1).iloc[:, ::3], returns.iloc[:, ::5])
    for data in (x.iloc[:, :100] for x in panels):
        run = jv.backtest({"m": model}, data, window=WINDOW, refit_every=20)
        values = pd.Series(np.random.default_rng(0).normal(1e6, 1e6, 100), data.columns)
        held = (data.notna().cumsum() >= _SETTLED) * values
        run.book_risk("m", held.iloc[-2:])  # Compiles.
        started, cpu = time.perf_counter(), time.process_time()
        dates = len(run.book_risk("m", held))
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
        print(
            f"book_risk on {dates:,} dates and 100 stocks, {data.iloc[0].isna().sum()} listed late"
            f": {seconds:.1f} s, {cpu:.1f} s of CPU (target 20 s)",
            flush=True,
        )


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
        print("Target with the cache filled: 12 s and 2 GB.")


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
    parts = ["coverage", "seeds", "book", "rolling", "extend"]
    parser.add_argument("part", nargs="?", choices=parts, help="default: all")
    parser.add_argument("--model", default="panel")
    parser.add_argument("--panel", action="append", choices=risk_books.PANELS)
    parser.add_argument("--days", action="append", type=int, help="default: 1 and 10")
    parser.add_argument("--kind", action="append", choices=risk_books.KINDS)
    parser.add_argument("--books", type=int, default=8, help="of each kind")
    parser.add_argument("--seed", type=int, default=2026, help="of the books, and the first of 12")
    parser.add_argument(
        "--every", type=int, default=1, help="books take turns, a period in so many"
    )
    parser.add_argument("--filter", default="auto")
    parser.add_argument("--paths", type=int, default=500, help="of coverage beyond one day")
    parser.add_argument("--alone", action="store_true", help="leave out the release")
    parser.add_argument("--release", type=Path, help=f"a copy of {RELEASE}; default: from git")
    parser.add_argument("--keep", type=Path, help="a folder for the release's figures")
    parser.add_argument("--repeats", type=int, default=2, help="of book, after the first run")
    parser.add_argument("--refit-every", type=int, default=1, help="for extend")
    parser.add_argument("--command", action="store_true", help="extend by the command line")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if options.part in ("coverage", None):
        with tempfile.TemporaryDirectory() as folder:
            options.keep = (options.keep or Path(folder)).resolve()
            options.keep.mkdir(parents=True, exist_ok=True)
            for days in options.days or [1, 10]:
                coverage(options, days)
    if options.part in ("seeds", None):
        seeds(options.model, options.seed)
    if options.part in ("book", None):
        book(options.model, options.repeats)
    if options.part in ("rolling", None):
        rolling(options.model)
    if options.part in ("extend", None):
        (extend_by_command if options.command else extend)(options.refit_every)


if __name__ == "__main__":
    main()
