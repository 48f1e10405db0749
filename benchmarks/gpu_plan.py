"""What daily GARCH refits of the S&P panel would launch on one A100. Nothing here is a timing.

The launches of a round come from the program as compiled for that GPU. The rounds come from running
the same loop, with the same blocks and slots, on the CPU.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxvol as jv
from benchmarks.harness import table
from benchmarks.launches import A100, Loop, loops_of, on_a100
from jaxvol.backends.programs import Program
from jaxvol.cli.names import build_models
from jaxvol.core.plan import Block
from jaxvol.core.variance import fitting
from jaxvol.engine import devices
from jaxvol.engine.job import Job
from jaxvol.solvers import quadratic

WINDOW = 1000
FAMILIES = ["gjr-t", "egarch", "cwgarch", "panel", "dcc", "gngarch", "network-logarch", "har"]
FAMILIES += ["ordered-var", "arma-garch"]


def compiled(program: Program, arrays: Any) -> Loop:
    with jax.enable_x64(True), mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return loops_of(program.lower(on_a100(), *arrays)[0].compile().as_text())


def launches_a_step(program: Loop, rows: int) -> float:
    """Of the costliest loop over time."""
    over_time = [
        x for x in program.walk() if x.scope == "over_rows" or (x.trips or 0) >= 0.9 * rows
    ]
    return max((x.each_trip(1) * (x.trips or rows) / rows for x in over_time), default=0.0)


@contextlib.contextmanager
def on_the_gpu_schedule() -> Iterator[tuple[list[Any], list[tuple[int, int]]]]:
    """Yields every launch's program and arrays, and the slots and rounds of each solver's loop."""
    launches, loops, call, minimize = [], [], Program.__call__, fitting.minimize_chains

    def recorded(program: Program, device: Any, *arrays: Any) -> Any:
        launches.append((program, arrays))
        return call(program, device, *arrays)

    def counted(sequel: Any, cases: Any, chains: Any, slots: int) -> Any:
        minima, rounds = minimize(sequel, cases, chains, slots)
        width = min(slots, len(chains.is_head))
        jax.debug.callback(lambda found: loops.append((width, int(found))), rounds)
        return minima, rounds

    with (
        mock.patch.object(devices, "kind_of", lambda device: A100),
        mock.patch.object(Program, "__call__", recorded),
        mock.patch.object(fitting, "minimize_chains", counted),
        # Patched code must not be taken for jaxvol's own, or cached as such.
        mock.patch("jaxvol.backends.programs.describe", lambda _: None),
    ):
        yield launches, loops
        jax.effects_barrier()


def switches_a_round(job: Job, slots: int) -> float:
    """Trips of the quadratic programme's loop, with cold starts, which need most, in every slot."""
    trips, solve, plan = [], quadratic.solve_definite, job.lanes

    def counted(*arguments: Any) -> Any:
        jax.debug.callback(lambda: trips.append(1))
        return solve(*arguments)

    chosen = np.linspace(0, len(plan) - 1, slots).astype(int)
    by_lane = ("unit", "number", "start", "length", "remaining", "span")
    cold = Job(
        job.model, job.panel, job.schedule, dataclasses.replace(job.options, max_steps=8), "float64"
    )
    cold.lanes = dataclasses.replace(
        plan, chain=1, **{k: getattr(plan, k)[chosen] for k in by_lane}
    )
    with (
        on_the_gpu_schedule() as (_, loops),
        mock.patch.object(quadratic, "solve_definite", counted),
        mock.patch("jaxvol.engine.sizing._FREE_SLOTS", slots),
    ):
        cold.estimate(Block(0, slots), jax.devices("cpu")[0])
    return len(trips) / loops[0][1]


def whole_panel(assets: int | None) -> dict[str, float]:
    returns = jv.log_returns(table("sp500_adjclose")).iloc[:, :assets]
    with on_the_gpu_schedule() as (launches, loops):
        run = jv.backtest(jv.GARCH(), returns, window=WINDOW, device="cpu", workers=1)._runs[
            "garch"
        ]
    occupancy = run.solution.steps.sum() / sum(slots * rounds for slots, rounds in loops)
    print(f"{len(run.lanes):,} fits; (slots, rounds) {loops}; {occupancy:.1%} useful", flush=True)
    switches, rounds = switches_a_round(run.job, loops[0][0]), iter(loops)
    print(f"{switches:.1f} trips of the quadratic programme a round", flush=True)
    programs: dict[Any, Loop] = {}
    # Outside the solver, the only loop that the data decide walks back over a closing halt.
    halt = max((x == 0).groupby((x != 0).cumsum()).sum().max() for _, x in returns.items())
    total = per_step = 0.0
    for program, arrays in launches:
        key = (program, len(arrays[1].start))
        whole = programs[key] = programs.get(key) or compiled(program, arrays)
        per_step = max(per_step, launches_a_step(whole, run.job.rows))
        total += whole.own
        for loop in whole.inner:
            if loop.trips:
                total += loop.trips * loop.each_trip(halt)
            elif loop.scope == "rounds":
                total += next(rounds)[1] * loop.each_trip(switches)
                print(f"A round of the solver: {loop.each_trip(switches):.0f} launches")
            else:  # The windows' summaries, a batch at a time.
                total += -(-int(arrays[1].count) // program.static[-1].batch) * loop.each_trip(halt)
    if next(rounds, None):
        raise RuntimeError("a loop of the solver was not found in the compiled program")
    print(f"{per_step:.3f} launches a time step, {total:,.0f} in all", flush=True)
    return {"launches_per_step": per_step, "occupancy": float(occupancy), "launches": round(total)}


def family(name: str) -> float:
    """The estimation kernel, on four assets and windows of 256 days."""

    class Reached(Exception): ...

    def stop(program: Program, device: Any, *arrays: Any) -> Any:
        if program.function.__name__ != "estimate_kernel":
            return call(program, device, *arrays)
        raise Reached(program, arrays)

    call, data = Program.__call__, {"returns": table("us30_returns"), "realized": table("us30_rv5")}
    data = {key: x.iloc[-300:, : 30 if name == "cwgarch" else 4] for key, x in data.items()}
    try:
        with (
            mock.patch.object(devices, "kind_of", lambda _: A100),
            mock.patch.object(Program, "__call__", stop),
        ):
            jv.backtest(build_models([name]), **data, window=256, device="cpu", workers=1)
    except Reached as reached:
        return launches_a_step(compiled(*reached.args), 256)
    raise RuntimeError(f"{name} estimated nothing")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="end with the figures as JSON")
    parser.add_argument("--assets", type=int, help="use only the first of the stocks")
    parser.add_argument("--families", nargs="*", default=FAMILIES, metavar="NAME")
    arguments = parser.parse_args(argv)
    if "JAX_PLATFORMS" not in os.environ:
        jax.config.update("jax_platforms", "cpu")
    os.environ["JAXVOL_COMPILE_AHEAD"] = "0"
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    on_a100()
    figures = whole_panel(arguments.assets) if arguments.assets != 0 else {}
    for name in arguments.families:
        print(f"{name:18}{family(name):7.2f} launches a time step", flush=True)
    if arguments.json:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
