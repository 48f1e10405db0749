import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.backends.programs import Program
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.plan import Block
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.engine import devices
from jaxvol.engine import run as engine
from jaxvol.engine.devices import Compute
from jaxvol.engine.job import Job
from jaxvol.models.nar.orders import OrderSearch
from jaxvol.solvers.minimize import Options
from tests.cases import market

RETURNS = market(4, 600)["returns"]
A100 = devices.Kind(is_accelerator=True, memory=40 << 30)


def forecasts(**options):
    run = jv.backtest(jv.GARCH(), RETURNS, window=250, refit_every=2, horizons=(1, 3), **options)
    return run.forecasts("garch")


@pytest.mark.slow
def test_the_accelerator_schedule_shrinks_to_fit_and_agrees(monkeypatch):
    expected, call, sizes = forecasts(), Program.__call__, []

    def small_device(program, device, data, launch, *arguments):
        sizes.append(int(launch.count))
        if sizes[-1] > 6 * jv.GARCH.chain:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, device, data, launch, *arguments)

    monkeypatch.setattr(devices, "kind_of", lambda device: A100)
    monkeypatch.setattr(Program, "__call__", small_device)
    assert_allclose(forecasts(workers=1), expected, rtol=1e-4)
    assert sizes[:3] == [700, 350, 160]


@pytest.mark.slow
@pytest.mark.parametrize("model", [jv.DCC(), jv.LogARCH()], ids=["dcc", "logarch"])
def test_other_families_agree_on_the_accelerator_schedule(model, monkeypatch):
    def run():
        return jv.backtest({"m": model}, RETURNS[:440], window=250, refit_every=10).forecasts("m")

    expected = run()
    monkeypatch.setattr(devices, "kind_of", lambda device: A100)
    assert_allclose(run(), expected, rtol=1e-4)


@pytest.fixture(scope="module")
def large_job():
    panel = Panel(np.ones((5000, 500)), tuple(range(500)), np.arange(5000))
    return Job(jv.GARCH(), panel, Schedule(1000), Options(), "float64")


@pytest.mark.parametrize("block_size", [None, 4096, 100_000])
def test_an_accelerators_launch_is_padded_to_its_own_size(large_job, block_size, monkeypatch):
    monkeypatch.setattr(devices, "kind_of", lambda device: A100)
    size = engine._block_size(large_job, Compute(block_size=block_size))
    blocks = large_job.lanes.split(Block(0, len(large_job.lanes)), size)
    assert block_size or len(blocks) == 1
    for block in (blocks[0], blocks[-1]):
        program, launch = large_job.estimation(block, large_job.sizing(A100))
        assert launch.count >= len(launch.start) * 2 / 3
        assert program.static[-1].slots <= 1.5 * len(large_job.lanes.heads(block))


def test_products_keep_full_precision_in_float32():
    sharding = jax.device_put(np.zeros(0, bool), jax.devices()[0]).sharding
    lowered = Program(lambda x: x @ x).lower(sharding, np.ones((30, 30), np.float32))[0]
    assert "HIGHEST" in lowered.as_text()


@pytest.mark.parametrize(
    ("model", "lanes"), [(jv.DCC(), [8 * 4]), (OrderSearch(), [2 * 8192, 6 * 8192])]
)
def test_margins_and_orders_are_lanes_of_one_loop(model, lanes, monkeypatch, x64):
    class Seen(Exception): ...

    found = []

    def record(model, windows, *arguments):
        found.append(len(windows))
        if len(found) == len(lanes):
            raise Seen
        return fit_windows(model, windows, *arguments)

    for module in ("core.variance.model", "models.nar.orders"):
        monkeypatch.setattr(f"jaxvol.{module}.fit_windows", record)
    panel = Panel(RETURNS.to_numpy(), tuple(RETURNS), np.arange(600))
    job = Job(model, panel, Schedule(250), Options(), "float64")
    program, launch = job.estimation(Block(0, 8), job.sizing(devices.Kind(False, 1 << 34)))
    kernel = functools.partial(program.function, *program.static)
    with pytest.raises(Seen):
        jax.eval_shape(kernel, job.data_on(jax.devices()[0]), launch, *job.limits)
    assert found == lanes


ON_FOUR_DEVICES = """
import sys, threading, jax, jaxvol as jv
from jaxvol.backends.programs import Program
from tests.cases import market
used, find, all_four = set(), Program._find, threading.Barrier(4, timeout=200)

def blocking(program, device, *arguments):
    "Like a GPU's loop, a device's first launch blocks its caller: here until all have begun."
    found = find(program, device, *arguments)
    def call(*arrays):
        if device not in used:
            used.add(device)
            all_four.wait()
        return found.call(*arrays)
    return found._replace(call=call)

Program._find = blocking
run = jv.backtest(jv.GARCH(), market(4, 600)["returns"], window=250, refit_every=2, block_size=32)
assert len(used) == 4 and not jax.config.jax_enable_x64
run.forecasts("garch").to_parquet(sys.argv[1])
"""


@pytest.mark.slow
def test_all_devices_work_at_once(tmp_path):
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "found"],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        check=True,
    )
    assert_allclose(pd.read_parquet(tmp_path / "found"), forecasts(), rtol=1e-12)


@pytest.mark.slow
def test_single_precision_is_close():
    returns = market(4, 1100)["returns"]
    single, double = (
        jv.backtest(jv.GARCH(), returns, window=1000, dtype=dtype).forecasts("garch")
        for dtype in (np.float32, "float64")
    )
    assert 0 < abs(single / double - 1).max(axis=None) < 0.005


def test_refusals(monkeypatch):
    if jax.default_backend() == "cpu":
        with pytest.raises(jv.InputError, match=r"no GPU.*cuda"):
            forecasts(device="gpu")
    with pytest.raises(jv.InputError, match="no device 'cpu:9'"):
        forecasts(device="cpu:9")
    with pytest.raises(jv.InputError, match="dtype must be"):
        forecasts(dtype="float16")
    with pytest.raises(jv.InputError, match="cannot be trusted in float32"):
        jv.fit(jv.GNGARCH(jv.networks.Threshold(0.5)), RETURNS, dtype="float32")
    monkeypatch.setattr(devices, "memory_of", lambda device: 1000)
    with pytest.raises(jv.InputError, match=r"needs about .* GB"):
        forecasts()


def test_progress_is_shown_on_a_terminal_only(capsys, monkeypatch):
    forecasts()
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    forecasts()
    shown = capsys.readouterr().err
    assert "700/700" in shown and "compiling" not in shown
    jv.fit(jv.EWMA(), RETURNS).apply(lambda model, params, y, inputs: y.sum())
    assert "(compiling)" in capsys.readouterr().err
