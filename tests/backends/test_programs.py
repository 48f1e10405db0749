import hashlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.backends import cache, ffi, programs, selfcheck, source
from jaxvol.backends.programs import Program, describe
from jaxvol.core.variance.scoring import split_exponent
from tests.cases import market

X = np.array([3.0, 40.0], np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXVOL_CACHE_MB", raising=False)
    monkeypatch.setattr(source, "digest", lambda: "source")
    selfcheck.fault()
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    return tmp_path / "cache"


@pytest.fixture
def is_traced(folder, monkeypatch):
    """Run a built-in function as a new process would, and say whether it had to be traced."""

    def run():
        monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
        changes = []
        with programs.watching(changes.append):
            found = Program(split_exponent)(jax.devices()[0], X)
        assert_allclose(found, [[1.5, 1.25], [1, 5]])
        return bool(changes)

    return run


def test_a_later_process_skips_tracing(is_traced):
    assert [is_traced(), is_traced()] == [True, False]


@pytest.mark.parametrize("harm", ["torn", "altered", "empty", "swapped", "writable by others"])
def test_a_harmed_entry_costs_a_recompilation(is_traced, folder, harm):
    is_traced()
    contents = {path: path.read_bytes() for path in folder.iterdir()}
    for (path, content), other in zip(contents.items(), reversed(contents.values()), strict=True):
        altered = content[:-20] + bytes([content[-20] ^ 1]) + content[-19:]
        changed = {"torn": content[:-9], "altered": altered, "empty": b"", "swapped": other}
        path.write_bytes(changed.get(harm, content))
        path.chmod(0o600 if harm in changed else 0o666)
    assert [is_traced(), is_traced()] == [True, False]


def test_another_processor_version_or_setting_has_its_own_entries(is_traced, monkeypatch):
    is_traced()
    other = ffi.host()._replace(features=ffi.host().features + ",-prfchw")
    changes = [(ffi, "host", lambda: other), (jax, "__version__", "99")]
    for change in (*changes, (source, "digest", lambda: "upgraded")):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert is_traced()
    with jax.enable_x64(True):
        assert is_traced()
    assert not is_traced()


def test_code_that_changed_after_the_import_is_not_cached_by_name(tmp_path, monkeypatch):
    family = tmp_path / "family.py"
    family.write_text("alpha = 1")
    watched = source.Source(str(tmp_path), time.time() + 5)
    assert watched.digest() == source.Source(str(tmp_path), time.time() + 5).digest() is not None
    assert source.Source(str(tmp_path), time.time() - 5).digest() is None

    family.write_text("alpha = 10")
    assert watched.digest() is not None, "what is imported is still the old code"
    monkeypatch.setitem(sys.modules, "jaxvol.family", sys)
    assert watched.digest() is None


def test_entries_of_the_first_format_are_not_read(folder):
    owner = os.getuid() if hasattr(os, "getuid") else None
    name = hashlib.sha256(repr(("key", owner)).encode()).hexdigest() + ".jaxvol"
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(cache._seal(name, b"poisoned") + b"poisoned")
    (folder / name).chmod(0o600)
    assert cache.read("key") is None


BESIDE_JAXS_CACHE = """
import sys, jax, numpy as np, scipy
from jaxvol.backends.programs import Program
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from jaxvol.backends import programs
for scipy.__version__ in ("1.90", "1.91", "1.91"):
    programs._in_memory.clear(), jax.clear_caches()
    print(Program(lambda x: jax.numpy.sort(x * x + 1))(jax.devices()[0], np.float32([3, 2])))
"""


def test_an_upgrade_beside_jaxs_own_cache_leaves_working_entries(folder, tmp_path):
    command = [sys.executable, "-c", BESIDE_JAXS_CACHE, tmp_path / "jax"]
    assert subprocess.check_output(command, text=True).splitlines() == ["[ 5. 10.]"] * 3


def test_a_cache_that_is_off_or_cannot_be_written(is_traced, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXVOL_CACHE_MB", "0")
        assert is_traced() and is_traced()
        assert not folder.exists()
    folder.write_text("a file stands where the folder should be")
    assert is_traced() and is_traced()


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_MB", "0.0035")
    for key in "abc":
        cache.write(key, bytes(1000))
        os.utime(folder / cache._name(key), (ord(key), ord(key)))
    (folder / "notes.txt").write_bytes(bytes(9000))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize("kind", ["number", "numpy", "jax", "nested jit", "callback"])
def test_a_changed_closure_is_another_program(folder, kind):
    def made(value):
        held = {"number": value, "jax": jnp.full(999, value)}.get(kind, np.full(999, value, "f"))
        if kind == "callback":
            return lambda x: jax.pure_callback(lambda x: np.float32(value) * x, X, x)
        function = lambda x: jnp.mean(x[:, None] * held, axis=1)  # noqa: E731
        return jax.jit(function) if kind == "nested jit" else function

    for value in (1.0, 2.0, 1.0):
        assert_allclose(Program(made(value))(jax.devices()[0], X), value * X, rtol=1e-5)


def test_only_built_in_code_is_known_by_its_description():
    class GARCH(jv.GARCH): ...

    models = [jv.GARCH(), jv.GARCH(dist="t"), jv.GJR(), jv.GARCH(fixed={"mu": 0}), jv.DCC()]
    assert len({describe(model) for model in models} - {None}) == len(models)
    for own in (GARCH(), jv.DCC(GARCH()), (jv.GARCH(), lambda x: x), jnp.log):
        assert describe(own) is None


def test_a_users_loss_is_read_again_at_every_call(x64):
    returns, weights = 100 * market(1, 250)["returns"], np.ones(1)

    def loss(proxy, variance):
        return jnp.log(variance) + weights[0] * proxy / variance

    model, found = jv.EWMA(None, "constant"), []
    for weights[0] in (1.0, 1.5):
        fitted = jv.fit(model, returns, loss=loss).params.iloc[0, 1]
        assert_allclose(jv.solve(model, returns.to_numpy()[:, 0], loss=loss).params.decay, fitted)
        found.append(fitted)
    assert abs(found[0] - found[1]) > 1e-3


LATER_PROCESS = """
import sys, jax, jaxvol as jv
from jaxvol.backends import programs
from tests.cases import market
returns = market(3, 300)["returns"][: int(sys.argv[1])]
changes, before = [], dict(jax.config.values)
with programs.watching(changes.append):
    fit = jv.fit(jv.GJR(dist="t"), returns)
    fit.summary(), jv.fit(jv.EWMACovariance(), returns).forecast(2).covariance
    print(len(changes), repr(fit.forecast(5).variance.iloc[-1, 0]))
assert dict(jax.config.values) == before
"""


@pytest.mark.slow
def test_tomorrows_process_neither_traces_nor_compiles(folder):
    def run(rows):
        command = [sys.executable, "-c", LATER_PROCESS, str(rows)]
        return subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True).split()

    first, again, tomorrow = run(298), run(298), run(299)
    assert int(first[0]) > 0
    assert again == ["0", first[1]]
    assert tomorrow[0] == "0" and tomorrow[1] != first[1]


def test_results_of_code_from_the_disk_can_be_differentiated(folder):
    for _ in range(2):
        programs._in_memory.clear()
        doubled = programs.call(lambda x: 2 * x + 0.125, (), jnp.ones(1))
        assert jax.jit(jax.grad(lambda x: ((x - 0.125) ** 2).sum()))(doubled) == 4
