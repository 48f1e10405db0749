import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.engine import devices, job
from tests.cases import market

RETURNS = market(4, 600)["returns"]


def forecasts(**options):
    run = jv.backtest(jv.GARCH(), RETURNS, window=250, refit_every=2, horizons=(1, 3), **options)
    return run.forecasts("garch")


@pytest.mark.slow
def test_the_accelerator_schedule_shrinks_to_fit_and_agrees(monkeypatch):
    expected, kernel, widths = forecasts(), job.estimate_kernel, []

    def small_device(data, slots, *arguments):
        widths.append(len(slots.start) // jv.GARCH.chain)
        if widths[-1] > 6:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return kernel(data, slots, *arguments)

    monkeypatch.setattr(devices, "runs_lanes_together", lambda device: True)
    monkeypatch.setattr(job, "estimate_kernel", small_device)
    assert_allclose(forecasts(workers=1), expected, rtol=1e-4)
    assert widths[:3] == [24, 12, 6]


ON_FOUR_DEVICES = """
import sys, jax, jaxvol as jv
from jaxvol.engine.job import Job
from tests.cases import market
used, estimate = set(), Job.estimate
Job.estimate = lambda job, block, device: used.add(device) or estimate(job, block, device)
run = jv.backtest(jv.GARCH(), market(4, 600)["returns"], window=250, refit_every=2, block_size=32)
assert len(used) == 4 and not jax.config.jax_enable_x64
run.forecasts("garch").to_parquet(sys.argv[1])
"""


@pytest.mark.slow
def test_blocks_spread_over_all_devices(tmp_path):
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "found"],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        check=True,
    )
    assert_allclose(pd.read_parquet(tmp_path / "found"), forecasts(), rtol=1e-12)


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    expected, killed = forecasts(), []
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, Client(cluster) as client:
        victim, finished = next(iter(client.run(os.getpid).values())), threading.Event()

        def kill_midway():
            while not finished.wait(0.002):
                if not killed and any(tmp_path.glob("*.blocks/*.parquet")):
                    os.kill(victim, 9)
                    killed.append(victim)

        killer = threading.Thread(target=kill_midway)
        killer.start()
        try:
            found = forecasts(client=client, block_size=32, out=tmp_path)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert_frame_equal(found, expected, check_exact=True)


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
    assert "700/700" in capsys.readouterr().err
