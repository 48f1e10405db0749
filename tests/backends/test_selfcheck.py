import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.backends import elementary, ffi, selfcheck, source
from jaxvol.backends.lanes import fold
from jaxvol.cli import main


@pytest.fixture(autouse=True)
def new_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(source, "digest", lambda: "source")
    monkeypatch.setattr(selfcheck, "_faults", [])


def is_generated():
    lowered = jax.jit(lambda x: fold(jnp.add, np.float32(0), x)).lower(rows := np.arange(5.0))
    assert lowered.compile()(rows) == 10
    return bool(ffi.TARGET.search(lowered.as_text()))


def refuse(*_):
    raise OSError("no executable memory")


def test_a_machine_that_has_passed_is_not_checked_again(monkeypatch):
    assert is_generated()
    monkeypatch.setattr(selfcheck, "_faults", [])
    monkeypatch.setattr(selfcheck, "_check", lambda: "it was checked")
    assert is_generated()
    monkeypatch.setattr(selfcheck, "_faults", [])
    other = ffi.host()._replace(name="other")
    monkeypatch.setattr(ffi, "host", lambda: other)
    with pytest.warns(jv.JaxvolWarning, match="it was checked"):
        assert not is_generated()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ([(elementary, "_LN2_LOW", 1e-7)], "differ"),
        ([(ffi, "_objects", {}), (ffi, "_engine", refuse)], "does not load"),
        ([(ffi, "_version", lambda: None)], "unknown layout"),
    ],
)
def test_faulty_code_is_given_up_with_one_warning(changes, reason, monkeypatch, capsys):
    for change in changes:
        monkeypatch.setattr(*change)
    with pytest.warns(jv.JaxvolWarning, match=reason) as said:
        assert not is_generated() and not is_generated()
    assert len(said) == 1
    with pytest.raises(SystemExit):
        main(["doctor"])
    *_, check, path = capsys.readouterr().out.splitlines()
    assert "failed" in check and reason in check and path.endswith("lax.scan")


def test_code_that_stops_loading_after_the_check_is_given_up_too(monkeypatch):
    assert selfcheck.is_trusted()
    monkeypatch.setattr(ffi, "_objects", {})
    monkeypatch.setattr(ffi, "_engine", refuse)
    with pytest.warns(jv.JaxvolWarning, match="no executable memory"):
        assert not is_generated()


def test_it_can_be_switched_off_in_silence(monkeypatch):
    monkeypatch.setenv("JAXVOL_GENERATED_CODE", "0")
    with warnings.catch_warnings(action="error", category=jv.JaxvolWarning):
        assert not is_generated()
    monkeypatch.setenv("JAXVOL_GENERATED_CODE", "false")
    with pytest.raises(jv.InputError, match="must be 0 or 1"):
        selfcheck.fault()


def test_the_doctor_reports_a_healthy_machine(capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["doctor"])
    found = {x[:16].strip(): x[16:] for x in capsys.readouterr().out.splitlines()}
    assert found["jax"] == jax.__version__ and str(jax.devices()[0]) in found["Devices"]
    assert found["Cache"].startswith(str(tmp_path))
    assert found["Check"].startswith("passed") and "vector code" in found["Loops run as"]
