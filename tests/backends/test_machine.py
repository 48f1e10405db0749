import os
from types import SimpleNamespace

import psutil
import pytest

from jaxvol.backends import machine
from jaxvol.engine import devices

GIB = 1 << 30
CPU = SimpleNamespace(platform="cpu", memory_stats=lambda: None)
V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
)


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """The cores and GiB that the engine finds on a mock machine of 16 and 64."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GIB))

    def forget():
        machine.memory_bytes.cache_clear()
        machine._core_quota.cache_clear()

    def find(groups="", mounts="", files=(), root="/"):
        top = tmp_path / "control groups"
        mounts = mounts.format(root=root, top=top.as_posix().replace(" ", r"\040"))
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(mounts)
        for name, content in dict(files).items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")
        forget()
        return len(devices.Compute("cpu").thread_devices()), devices.memory_of(CPU) / GIB

    yield find
    forget()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a/b/cpu.max": "max 100000", "a/b/memory.max": "max"}, (16, 64)),
        ({"a/b/cpu.max": "250000 100000", "a/b/memory.max": 2 * GIB}, (3, 2)),
        ({"a/b/cpu.max": "800000 100000", "a/cpu.max": "10000 100000"}, (1, 64)),
        ({"a/b/memory.max": 8 * GIB, "memory.max": 4 * GIB, "c/memory.max": GIB}, (16, 4)),
        ({"a/cpu.max": "9900000 100000", "a/memory.high": GIB, "a/b/memory.max": ""}, (16, 1)),
    ],
)
def test_the_lowest_limit_of_a_group_and_its_parents_counts(limits, files, expected):
    assert limits("0::/a/b\n", V2, files) == expected


@pytest.mark.parametrize(("root", "own"), [("/", "docker/x/"), ("/docker/x", ""), ("/other", "")])
def test_groups_of_version_1(limits, root, own):
    groups = "4:memory:/docker/x/job\n3:cpuset:/\n1:cpu,cpuacct:/docker/x/job\n0::/\n"
    files = {
        f"cpu/{own}cpu.cfs_quota_us": 200000,
        f"cpu/{own}cpu.cfs_period_us": 100000,
        f"cpu/{own}job/cpu.cfs_quota_us": -1,
        f"cpu/{own}job/cpu.cfs_period_us": 100000,
        f"memory/{own}memory.limit_in_bytes": 4 * GIB,
        f"memory/{own}job/memory.limit_in_bytes": 9223372036854771712,
    }
    assert limits(groups, V1 + V2, files, root) == (2, 4)
    hidden = {f"memory/{own}memory.stat": f"rss 1\nhierarchical_memory_limit {GIB}"}
    assert limits(groups, V1 + V2, hidden, root) == (2, 1)


def test_windows_is_asked_for_its_cores_and_memory(limits, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(cpu_affinity=lambda: [0, 2, 4]))
    assert limits() == (3, 64)
