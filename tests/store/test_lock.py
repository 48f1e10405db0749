import errno
import os
import socket
import subprocess
import sys

import pytest

from jaxvol.errors import InputError
from jaxvol.store.lock import locked

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], autouse=True)
def without_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_a_second_writer_is_refused_and_told_the_file(tmp_path):
    with locked(tmp_path), pytest.raises(InputError, match=r"delete .*\.lock-owner"):
        locked(tmp_path).__enter__()
    assert not list(tmp_path.iterdir())


def test_a_dead_process_holds_nothing(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        pass
    (tmp_path / ".lock-owner").write_text(f"{process.pid} {socket.gethostname()}")
    with locked(tmp_path):
        assert (tmp_path / ".lock-owner").read_text().split()[0] == str(os.getpid())


def test_another_host_holds_the_folder_until_it_falls_silent(tmp_path):
    claim = tmp_path / ".lock-owner"
    claim.write_text("7 another-node")
    with pytest.raises(InputError, match="process 7 on another-node"):
        locked(tmp_path).__enter__()
    os.utime(claim, (0, claim.stat().st_mtime - 600))
    with locked(tmp_path):
        assert "another-node" not in claim.read_text()
