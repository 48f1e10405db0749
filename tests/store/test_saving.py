import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.engine import checkpoint
from jaxvol.engine.job import Job
from jaxvol.store.specification import describe_loss, describe_optimizer
from tests.cases import market

RETURNS = market(4, 600)["returns"]
SETTINGS = {"window": 250, "refit_every": 2, "horizons": (1, 3)}
SAMPLES = Path(__file__).parent / "formats"


def backtest(out=None, returns=RETURNS, **changes):
    return jv.backtest(jv.GARCH(), returns, out=out, **{**SETTINGS, **changes})


def assert_same(found, expected):
    assert_frame_equal(found.forecasts("garch"), expected.forecasts("garch"), check_exact=True)
    assert_frame_equal(found.params("garch"), expected.params("garch"), check_exact=True)


@pytest.fixture
def estimated_lanes(monkeypatch):
    counts, original = [], Job.estimate

    def counting(job, block, device):
        counts.append(block.stop - block.first)
        return original(job, block, device)

    monkeypatch.setattr(Job, "estimate", counting)
    return counts


@pytest.mark.parametrize("folder", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_every_saved_format_opens(folder):
    expected = json.loads((folder / "expected.json").read_text())
    fit = jv.load(folder / "fit")
    assert fit.model == jv.GJR(dist="t")
    assert_allclose(fit.params, expected["params"], rtol=1e-12)
    assert_allclose(fit.forecast(3).variance, expected["forecast"], rtol=1e-9)
    for saved, by_model in expected["last_forecasts"].items():
        run = jv.load(folder / saved)
        assert list(run.models) == list(by_model)
        for name, model in run.models.items():
            found = run.forecasts(name, model.targets[0]).iloc[-1]
            assert_allclose(found, by_model[name], rtol=1e-12)


def test_a_full_disk_and_a_torn_block_lose_nothing_else(tmp_path, monkeypatch, estimated_lanes):
    write, written = checkpoint.write_arrays, []

    def until_full(path, *arguments, **options):
        if len(written) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *arguments, **options)
        written.append(path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(checkpoint, "write_arrays", until_full)
        backtest(tmp_path, block_size=32, workers=1)
    with pytest.raises(jv.InputError, match="has not finished garch"):
        jv.load(tmp_path)
    written[1].write_bytes(written[1].read_bytes()[:-100])
    estimated_lanes.clear()
    with pytest.warns(jv.JaxvolWarning, match="damaged"):
        resumed = backtest(tmp_path, block_size=100)
    assert sum(estimated_lanes) == 4 * 175 - 3 * 32
    estimated_lanes.clear()
    assert_same(backtest(tmp_path), resumed)
    assert not estimated_lanes
    assert_same(resumed, backtest())


LONG_RUN = """
import signal, sys, jaxvol as jv
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
from tests.cases import market
jv.backtest(jv.GARCH(), market(12, 2000)["returns"], window=250, refit_every=2, horizons=(1, 3),
            block_size=32, out=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_or_interrupted_run_resumes(tmp_path):
    expected = backtest(returns=market(12, 2000)["returns"])
    for how, blocks in ((signal.SIGKILL, 5), (signal.SIGINT, 40)):
        root = Path(__file__).parents[2]
        with subprocess.Popen(
            [sys.executable, "-c", LONG_RUN, tmp_path],
            cwd=root,
            stderr=subprocess.DEVNULL,
        ) as process:
            while process.poll() is None and len(list(tmp_path.glob("*.blocks/*t"))) < blocks:
                time.sleep(0.005)
            process.send_signal(how)
        assert process.returncode == -how
        assert not (tmp_path / "model-1.parquet").exists()
    assert_same(backtest(tmp_path, market(12, 2000)["returns"]), expected)


def test_a_folder_belongs_to_one_run(tmp_path):
    backtest(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jv.InputError, match="differs from this one in its data"):
        backtest(tmp_path, RETURNS * 1.0001)
    with pytest.raises(jv.InputError, match="in its window"):
        backtest(tmp_path, window=251)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(jv.InputError, match="another run"):
        backtest(tmp_path)
    with pytest.raises(jv.InputError, match="other than a saved fit"):
        jv.fit(jv.GARCH(), RETURNS[:250]).save(tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_functions_are_told_apart_by_what_they_compute():
    def power_loss(k):
        return lambda proxy, variance: jnp.abs(proxy - variance) ** k

    assert describe_loss(power_loss(1.5)) == describe_loss(power_loss(1.5))
    assert describe_loss(power_loss(1.5)) != describe_loss(power_loss(1.6))
    assert describe_optimizer(optax.adam(0.1)) == describe_optimizer(optax.adam(0.1))
    assert describe_optimizer(optax.adam(0.1)) != describe_optimizer(optax.adam(0.2))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(250),
        pd.date_range("2020", periods=250, freq="h", tz="Asia/Tokyo"),
        pd.period_range("2000-01", periods=250, freq="M"),
    ],
    ids=["numbers", "zoned", "periods"],
)
def test_labels_survive(tmp_path, index):
    fit = jv.fit(jv.EWMA(), pd.DataFrame(RETURNS.to_numpy()[:250], index, [7, 3, 5, 1]))
    for _ in range(2):
        fit.save(tmp_path / "fit")
    assert_frame_equal(jv.load(tmp_path / "fit").variance, fit.variance)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_what_cannot_be_loaded_says_why(tmp_path):
    with pytest.raises(jv.InputError, match="not a saved fit or run"):
        jv.load(tmp_path)
    jv.fit(jv.EWMA(), np.asarray(RETURNS[:250])).save(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    for changes, message in [
        ({"format": 99}, "upgrade jaxvol"),
        ({"model": {"user_class": "Mine", "fields": {}}}, "define or import it"),
    ]:
        (tmp_path / "manifest.json").write_text(json.dumps({**manifest, **changes}))
        with pytest.raises(jv.InputError, match=message):
            jv.load(tmp_path)
    (tmp_path / "estimates.parquet").write_bytes(b"PAR1")
    with pytest.raises(jv.InputError, match="damaged"):
        jv.load(tmp_path)


def test_a_torn_copy_of_the_data_is_named_and_restored(tmp_path):
    expected = backtest(tmp_path)
    data = tmp_path / "data.parquet"
    data.write_bytes(data.read_bytes()[:-50])
    with pytest.raises(jv.InputError, match=r"data\.parquet is damaged or cut short.*repeat"):
        jv.load(tmp_path)
    with pytest.warns(jv.JaxvolWarning, match="written again"):
        backtest(tmp_path)
    assert_same(jv.load(tmp_path), expected)


@pytest.mark.parametrize("name", ["data.parquet", "model-1.parquet", "manifest.json"])
def test_a_run_does_not_take_over_a_file_with_one_of_its_names(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(jv.InputError, match=name):
        backtest(tmp_path)
    assert (tmp_path / name).read_text() == "mine"
