"""This checkout beside an earlier commit, in turns: rolling fits, every family, and start-up."""

import argparse
import contextlib
import functools
import io
import os
import pickle
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
SHORTFALL = 0.01
# Name: (data, assets, window, rows after it, refit interval).
ROLLING = {
    "garch": ("dow29_adjclose", 29, 1500, 1540, 1),
    "gjr-t": ("dow29_adjclose", 29, 1500, 1540, 1),
    "egarch": ("dow29_adjclose", 29, 1500, 1540, 1),
}
FAMILIES = {
    "auto": ("dow29_adjclose", 29, 1000, 32, 1),
    "cwgarch": ("us30", 30, 1000, 32, 1),
    "dcc": ("dow29_adjclose", 10, 1000, 16, 1),
    "gngarch": ("dow29_adjclose", 5, 500, 16, 1),
    "network-logarch": ("dow29_adjclose", 29, 1500, 256, 1),
    "har": ("us30", 30, 1000, 256, 1),
    "ordered-var": ("us30", 5, 500, 16, 1),
    "arma-garch": ("dow29_adjclose", 8, 500, 64, 1),
}
WHOLE = {"garch": ("sp500_adjclose", 507, 1000, 4129, 1)}
PANEL = {"panel": ("sp500_adjclose", 507, 1000, 4129, 20)}
# The stocks on which each model gives its first answer.
FIRST = {"gjr-t": 1, "panel": 29, "panel-covariance": 20}


def backtest(
    turn: int, name: str, source: str, assets: int, window: int, after: int, every: int
) -> Any:
    import jaxvol as jv
    from benchmarks.harness import peak_gigabytes, table
    from jaxvol.cli.names import build_models

    if source == "us30":
        data = {"returns": table("us30_returns"), "realized": table("us30_rv5")}
    else:
        data = {"returns": 100 * jv.log_returns(table(source))}
    data = {key: x.iloc[-window - after :, :assets] for key, x in data.items()}
    # Both versions remember first stages by their data, so no two turns may have the same.
    noise = np.random.default_rng(turn).normal
    data = {key: x * noise(1, 1e-12 * turn, x.shape) for key, x in data.items()}
    models = build_models([name])
    started = time.perf_counter()
    run = jv.backtest(models, **data, window=window, refit_every=every)
    return time.perf_counter() - started, run.loglik(name).to_numpy(), peak_gigabytes()


def dow_and(name: str) -> tuple[Any, Any]:
    import jaxvol as jv
    from benchmarks.harness import table
    from jaxvol.cli.names import build_models

    return jv.log_returns(table("dow29_adjclose")), build_models([name])[name]


def first_answer(name: str) -> float:
    from jaxvol import fit

    returns, model = dow_and(name)
    started = time.perf_counter()
    result = fit(model, returns.iloc[:1500, : FIRST[name]])
    str(result.summary()), result.forecast().variance
    return time.perf_counter() - started


def compiling_jobs(name: str, sizes: list[tuple[int, int]]) -> int:
    """How many jobs of a fit and a book's risk compile anything, on panels of these sizes."""
    import jaxvol as jv
    from benchmarks.harness import table
    from jaxvol.backends.programs import watching

    model, count = dow_and(name)[1], 0
    returns = jv.log_returns(table("us150_close"))
    for rows, assets in sizes:
        with watching((changes := []).append):
            fit = jv.fit(model, returns.iloc[:rows, :assets])
            jv.risk(fit, dict.fromkeys(fit.assets, 1e3))
        count += bool(changes)
    return count


def serve() -> None:
    with contextlib.suppress(EOFError):
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
            sys.stdout.flush()


class Version:
    """Runs Python with one version of jaxvol, and a cache of its own."""

    def __init__(self, package: Path, home: Path) -> None:
        home.mkdir()
        self._home = home
        others = {k: x for k, x in os.environ.items() if "_CACHE_" not in k}
        paths = os.pathsep.join(map(str, (package, ROOT)))
        self._where: Any = {
            "cwd": home,
            "env": others | {"PYTHONPATH": paths, "XDG_CACHE_HOME": home},
        }

    @contextlib.contextmanager
    def process(self) -> Iterator[Callable[..., Any]]:
        command = [
            sys.executable,
            "-W",
            "ignore",
            "-c",
            "import benchmarks.versions as v; v.serve()",
        ]
        with subprocess.Popen(command, stdin=-1, stdout=-1, **self._where) as child:

            def call(function: Callable[..., Any], *arguments: Any) -> Any:
                pickle.dump((function.__name__, arguments), child.stdin)
                child.stdin.flush()
                return pickle.load(child.stdout)

            yield call

    def forget(self) -> None:
        shutil.rmtree(self._home / "jaxvol", ignore_errors=True)

    def once(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.process() as call:
            return call(function, *arguments)

    def demo(self) -> float:
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            command = [sys.executable, "-m", "jaxvol", "demo", "--out", out]
            subprocess.run(command, capture_output=True, check=True, **self._where)
            return time.perf_counter() - started


def spread(seconds: list[float]) -> str:
    return f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"


def compare(versions: list[Version], studies: dict[str, tuple], repeats: int) -> None:
    """With no repeats, the only run includes the compiling."""
    with versions[0].process() as before, versions[1].process() as now:
        for name, study in studies.items():
            turns = [
                [call(backtest, turn, name, *study) for call in (before, now)]
                for turn in range(repeats + 1)
            ]
            old, new = ([turn[i][0] for turn in turns[-max(repeats, 1) :]] for i in (0, 1))
            (first_old, expected, old_peak), (first_new, found, new_peak) = turns[0]
            gaps = (expected - found)[np.isfinite(expected)]
            print(
                f"{name}: {spread(old)} before, {spread(new)} now, "
                f"{statistics.median(old) / statistics.median(new):.1f} times as fast; first call "
                f"{first_old:.1f} s, {first_new:.1f} s; peak {old_peak:.2f} GB, {new_peak:.2f} GB; "
                f"{np.sum(~(gaps <= SHORTFALL))} of {gaps.size:,} windows over {SHORTFALL} lower, "
                f"{np.sum(gaps < -SHORTFALL)} higher",
                flush=True,
            )


def start_up(
    label: str, action: Callable[[Version], float], versions: list[Version], repeats: int
) -> None:
    """Each turn begins with an empty cache, and then runs a second process."""
    times: list[list[float]] = [[], [], [], []]
    for _ in range(repeats):
        for version in versions:
            version.forget()
        for seconds, version in zip(times, versions * 2, strict=True):
            seconds.append(action(version))
    for cache, (old, new) in (("empty", times[:2]), ("filled", times[2:])):
        print(f"{label}, cache {cache}: {spread(old)} before, {spread(new)} now", flush=True)


def first_answers(versions: list[Version], repeats: int) -> None:
    for name in FIRST:
        start_up(name, lambda x, name=name: x.once(first_answer, name), versions, repeats)


def recompiling(versions: list[Version], _: int) -> None:
    """This checkout alone: an earlier one takes minutes."""
    studies = {
        "21 to 36 assets": [(1000, assets) for assets in range(21, 37)],
        "1,000 to 1,250 rows": [(rows, 24) for rows in range(1000, 1251)],
    }
    for name in ("panel", "gjr-t"):
        for label, sizes in studies.items():
            versions[1].forget()
            count = versions[1].once(compiling_jobs, name, sizes)
            print(f"{name}, {label}: {count} of {len(sizes)} jobs compile", flush=True)


PARTS: dict[str, Callable[[list[Version], int], None]] = {
    "rolling": lambda versions, repeats: compare(versions, ROLLING, repeats),
    "families": lambda versions, repeats: compare(versions, FAMILIES, repeats),
    "whole": lambda versions, _: compare(versions, WHOLE, 0),
    "panel": lambda versions, repeats: compare(versions, PANEL, repeats),
    "first": first_answers,
    "demo": functools.partial(start_up, "demo", Version.demo),
    "recompiling": recompiling,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="3b2115f")
    parser.add_argument("--only", nargs="+", choices=[*PARTS, *FAMILIES], default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args(argv)
    archive = subprocess.check_output(["git", "archive", arguments.commit, "jaxvol"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for part in arguments.only:
            versions = [Version(x, folder / f"{part}-{i}") for i, x in enumerate((folder, ROOT))]
            if part in FAMILIES:
                compare(versions, {part: FAMILIES[part]}, arguments.repeats)
            else:
                PARTS[part](versions, arguments.repeats)


if __name__ == "__main__":
    main()
