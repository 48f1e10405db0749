import multiprocessing
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.backends import programs, threads
from tests.cases import market

RETURNS = market(4, 262)["returns"]


@pytest.fixture
def traced(monkeypatch):
    """The task or model of each program that is traced, and whether that was in the background."""
    found, lower = [], programs.Program.lower

    def recorded(program, *arguments):
        is_ahead = threading.current_thread().name == "jaxvol-compiler"
        found.append((type(program.static[0]).__name__, is_ahead))
        return lower(program, *arguments)

    monkeypatch.setattr(programs.Program, "lower", recorded)
    monkeypatch.setattr(programs.source, "digest", lambda: None)
    monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
    monkeypatch.setattr(threads, "compiles_ahead", lambda: True)
    yield found
    threads.wait()


@pytest.mark.parametrize("model", [jv.EWMA(), jv.PanelVol()], ids=["ewma", "panel"])
def test_a_fit_has_its_summary_and_forecast_compiled_beside_it(model, traced):
    fit = jv.fit(model, RETURNS[:250])
    threads.wait()
    fit.summary(), fit.forecast()
    tasks = [(name, True) for name in ("StandardErrors", "Properties", "FinalForecast")]
    assert traced == [(type(model).__name__, False), *tasks]


def test_a_backtest_compiles_each_program_once_and_in_any_order(traced):
    def run(**options):
        models = {"fast": jv.EWMA(0.9), "slow": jv.EWMA()}
        return jv.backtest(models, RETURNS, window=250, **options).forecasts("slow")

    found = run()
    threads.wait()
    assert sorted(name for name, _ in traced) == ["EWMA"] * 2 + ["RollingForecasts"] * 2
    assert ("EWMA", True) in traced
    programs._in_memory.clear(), traced.clear()
    assert_frame_equal(run(workers=1), found, check_exact=True)
    assert [is_ahead for _, is_ahead in traced] == [False] * 4


def test_a_users_code_is_not_run_in_the_background(traced):
    class Own(jv.EWMA): ...

    jv.fit(Own(), RETURNS[:250])
    threads.wait()
    assert traced == [("Own", False)]


AT_EXIT = """
import threading
from jaxvol.backends import threads
begun, threads._MOST_THREADS = threading.Event(), 1
threads.ahead(lambda: (begun.set(), threading.main_thread().join(), print("finished")))
threads.ahead(lambda: print("begun after the end"))
begun.wait()
"""


def test_a_program_that_ends_waits_only_for_what_has_begun():
    assert subprocess.check_output([sys.executable, "-c", AT_EXIT], text=True) == "finished\n"


def in_child(fit):
    messages = []
    calls = (lambda: jv.fit(jv.EWMA(), RETURNS), lambda: jv.solve(jv.EWMA(), np.ones(30)))
    for call in (*calls, fit.forecast):
        with pytest.raises(RuntimeError) as error:
            call()
        messages.append(str(error.value))
    os._exit(0 if all("'spawn'" in x for x in messages) else 3)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_an_error_that_names_spawn():
    fit = jv.fit(jv.EWMA(), RETURNS[:250])
    child = multiprocessing.get_context("fork").Process(target=in_child, args=(fit,))
    child.start()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0
