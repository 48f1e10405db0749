"""Runs and fits that grow with their data."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.data.examples import simulated_prices
from jaxvol.data.history import changed_cells
from jaxvol.engine.job import Job
from jaxvol.store import staging
from tests.cases import market

PRICES = simulated_prices(4, 421, 3)
PRICES.iloc[:40, 1] = PRICES.iloc[350:, 2] = PRICES.iloc[7::23, 3] = np.nan
RETURNS = jv.log_returns(PRICES)
SETTINGS = {"window": 250, "refit_every": 2, "horizons": (1, 3)}


def backtest(returns, **options):
    return jv.backtest(jv.GARCH(), returns, **{**SETTINGS, **options})


def assert_same(found, expected, rtol=0):
    for name, model in expected.models.items():
        for horizon in expected.horizons:
            pair = (x.forecasts(name, model.targets[0], horizon) for x in (found, expected))
            assert_frame_equal(*pair, rtol=rtol, atol=0, check_freq=False)
        assert_frame_equal(found.status(name), expected.status(name), check_freq=False)


@pytest.fixture(scope="module")
def old():
    return backtest(RETURNS[:401])


@pytest.fixture(scope="module")
def fresh():
    return backtest(RETURNS)


@pytest.fixture
def estimated(monkeypatch):
    numbers, original = [], Job.estimate

    def recording(job, block, device):
        numbers.extend(job.lanes.number[block.lanes])
        return original(job, block, device)

    monkeypatch.setattr(Job, "estimate", recording)
    return numbers


def test_only_the_last_chains_are_refitted(old, fresh, estimated):
    assert_same(old.extend(RETURNS[401:]), fresh)
    # The late listing is in its second chain, two are in their third, and the delisted is done.
    assert sorted(estimated) == sorted([*range(32, 65), *range(64, 85), *range(64, 76)])
    for table in (RETURNS.iloc[:, ::-1], RETURNS[300:]):
        assert_same(old.extend(table), fresh)
    estimated.clear()
    assert_same(fresh.extend(RETURNS), fresh)
    assert not estimated and len(old.returns) == 401


def test_restated_prices_pass_and_a_real_change_is_named(old, fresh, estimated):
    adjusted = jv.log_returns((PRICES * 0.973).round(3))
    assert_frame_equal(old.extend(adjusted).returns[:401], old.returns, check_freq=False)
    changed = RETURNS.copy()
    changed.iloc[330, 0] += 0.002
    message = r"return of S01 on 2014-04-09 was .* redo=True"
    with pytest.raises(jv.InputError, match=message):
        old.extend(changed)
    estimated.clear()
    with pytest.warns(jv.JaxvolWarning, match="redone from there"):
        redone = old.extend(changed, redo=True)
    assert estimated.count(0) == 1
    assert_same(redone, backtest(changed))
    for table, message in [
        (RETURNS.drop(RETURNS.index[20]), "the row on 2013-01-30 is gone"),
        (RETURNS[:390], "must follow"),
        (RETURNS.add_prefix("X"), "none of the run's assets"),
        (RETURNS * 100, "history has changed"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            old.extend(table)


@given(st.floats(0.5, 0.99), st.integers(2, 6), st.integers(0, 399))
def test_rounding_is_never_a_change_and_a_dividend_always_is(factor, digits, row):
    prices = simulated_prices(3, 401, row).to_numpy()
    before, after = (jv.log_returns((prices * x).round(digits)) for x in (1, factor))
    assert not changed_cells(before, after).any()
    after[row, 1] += 0.005
    assert np.argwhere(changed_cells(before, after)).tolist() == [[row, 1]]


@pytest.mark.filterwarnings("ignore:.*end early")
def test_a_fit_takes_the_whole_table():
    fit = jv.fit(jv.GARCH(), RETURNS[:250])
    expected = fit.update(RETURNS[250:])
    assert_frame_equal(fit.update(RETURNS).variance, expected.variance)
    waiting = RETURNS[:300].copy()
    waiting.iloc[-1, 0] = np.nan
    assert_frame_equal(fit.update(waiting).update(RETURNS).variance, expected.variance)
    changed = RETURNS.copy()
    changed.iloc[100, 0] = 0.05
    with pytest.raises(jv.InputError, match="S01 on 2013-05-22"):
        expected.update(changed)
    with pytest.warns(jv.JaxvolWarning, match="redone"):
        redone = expected.update(changed, redo=True)
    assert_frame_equal(redone.variance, jv.fit(jv.GARCH(), changed[:250]).update(changed).variance)

    values = RETURNS["S01"].to_numpy()
    bare = jv.fit(jv.GARCH(), values[:200])
    assert [len(bare.update(x).returns) for x in (values, values[200:])] == [420, 420]


@pytest.mark.slow
def test_a_folder_grows_and_survives_any_interruption(tmp_path, monkeypatch, old, fresh):
    class KilledError(BaseException): ...

    for stop in range(1, 100):
        folder, calls = tmp_path / str(stop), []
        old.save(folder)

        def dying(original, calls=calls, stop=stop):
            def move(*arguments):
                calls.append(arguments)
                if len(calls) == stop:
                    raise KilledError
                return original(*arguments)

            return move

        with monkeypatch.context() as patch:
            for name in ("rename", "replace"):
                patch.setattr(Path, name, dying(getattr(Path, name)))
            try:
                backtest(RETURNS, out=folder, workers=1)
            except KilledError:
                pass
            else:
                break
        found = jv.load(folder)
        assert_same(found, old if len(found.returns) == 401 else fresh)
        assert_same(backtest(RETURNS, out=folder), fresh)
        assert not [x for x in folder.iterdir() if x.is_dir()]
    assert stop > 10
    assert_same(jv.load(folder), fresh)
    with pytest.raises(jv.InputError, match="differs from this one in its data"):
        backtest(RETURNS[:401], out=folder)


def test_a_loaded_run_is_extended_and_saved_in_place(tmp_path, old, fresh):
    old.save(tmp_path)
    jv.load(tmp_path).extend(RETURNS[401:410]).save(tmp_path)
    jv.load(tmp_path).extend(RETURNS[410:], out=tmp_path)
    assert_same(jv.load(tmp_path), fresh)
    assert jv.load(tmp_path).units == "decimal"


KILLED = """
import os, signal, sys
from jaxvol.store.run_folder import RunFolder
from tests.api.test_extend import RETURNS, backtest
RunFolder.keep = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
backtest(RETURNS, out=sys.argv[1])
"""


@pytest.mark.slow
def test_a_real_kill_leaves_the_old_run_and_its_finished_blocks(tmp_path, old, fresh, estimated):
    old.save(tmp_path)
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2])
    assert done.returncode == -signal.SIGKILL and (tmp_path / staging.PARTIAL).is_dir()
    assert_same(jv.load(tmp_path), old)
    assert_same(backtest(RETURNS, out=tmp_path), fresh)
    assert not estimated


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.HAR(), {"expanding": True}),
        (jv.EWMACovariance(None), {}),
    ],
    ids=["har", "joint"],
)
def test_other_families_equal_a_fresh_run(model, options):
    data = market(4, 275)
    first = {name: x[:269] for name, x in data.items()}
    old, fresh = (jv.backtest(model, **x, **SETTINGS, **options) for x in (first, data))
    assert_same(old.extend(**data), fresh, rtol=1e-9)


@pytest.mark.slow
def test_what_is_not_saved_is_asked_for(tmp_path):
    returns, adam = RETURNS[["S01"]][:256], optax.adam(0.003)
    weights = pd.Series(np.linspace(1, 2, 256), returns.index)
    options = {"window": 250, "optimizer": adam, "sample_weight": weights}
    jv.backtest(jv.EWMA(None), returns[:254], out=tmp_path, **options)
    with pytest.raises(jv.InputError, match=r"jv.load\(optimizer=\)"):
        jv.load(tmp_path).extend(returns, sample_weight=weights)
    run = jv.load(tmp_path, optimizer=adam)
    with pytest.raises(jv.InputError, match="sample_weight="):
        run.extend(returns)
    expected = jv.backtest(jv.EWMA(None), returns, **options)
    assert_same(run.extend(returns, sample_weight=weights), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
def test_a_run_of_the_first_format_extends(tmp_path):
    sample = Path(__file__).parents[1] / "store" / "formats" / "1" / "second-run"
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    # One quick model stands for all that the sample holds.
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / f"model-{len(manifest['models'])}.parquet").replace(tmp_path / "model-1.parquet")
    manifest["models"] = manifest["models"][-1:]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    saved = jv.load(tmp_path)
    day = pd.DatetimeIndex(["2013-12-26"], name="date")
    rows = {name: getattr(saved, name)[-1:].set_axis(day) for name in ("returns", "realized")}
    saved.extend(**rows, out=tmp_path)
    run = jv.load(tmp_path)
    fresh = jv.backtest({"ar": jv.AR()}, run.returns, window=250, refit_every=2)
    assert_allclose(run.forecasts("ar", "mean"), fresh.forecasts("ar", "mean"))
    assert run.forecasts("ar", "mean").index[-1] == day[0]
