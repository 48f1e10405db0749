import os
import threading

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.plan import Block
from jaxvol.engine import devices
from jaxvol.engine import run as engine
from jaxvol.engine.cluster import run_on_cluster
from jaxvol.engine.devices import Compute
from jaxvol.engine.job import Job
from jaxvol.solvers.minimize import Options
from tests.engine.test_devices import A100, forecasts

distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
BLOCKS = [Block(i, i + 1) for i in range(6)]


@pytest.fixture
def client():
    """One worker, in this process, so that it sees a mock device."""
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(**options, **LOOPBACK) as cluster, cluster.get_client() as client:
        yield client


def slow_work(block, device):
    threading.Event().wait(0.2)
    return block.first, distributed.get_worker().address


def test_blocks_suit_the_workers_device_and_leave_work_for_latecomers(client, monkeypatch):
    def on_the_worker_only(device):
        distributed.get_worker()
        return A100

    monkeypatch.setattr(devices, "kind_of", on_the_worker_only)
    panel = Panel(np.ones((5000, 500)), tuple(range(500)), np.arange(5000))
    job = Job(jv.GARCH(), panel, Schedule(1000), Options(), "float64")
    size = engine._block_size(job, Compute(client=client))
    assert len(job.lanes.split(Block(0, len(job.lanes)), size)) == 4


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_panel_travels_as_data(client):
    panel = np.random.default_rng(0).random(3_000_000)
    found = dict(run_on_cluster(lambda block, _: panel[block.first], BLOCKS, client, None))
    assert [found[block] for block in BLOCKS] == list(panel[:6])


def test_the_client_need_not_be_the_default():
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(**options, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert engine.survey(client, None)[1] == 1
        found = dict(run_on_cluster(lambda block, _: block.first, BLOCKS, client, None))
    assert found == {block: block.first for block in BLOCKS}


def test_a_new_worker_takes_over_when_all_who_had_the_panel_are_gone(client):
    found = {}
    for block, result in run_on_cluster(slow_work, BLOCKS, client, None):
        found[block] = result
        if len(found) == 2:
            client.cluster.scale(0)
            threading.Timer(1, client.cluster.scale, [1]).start()
    assert [found[block][0] for block in BLOCKS] == list(range(6))
    assert len({name for _, name in found.values()}) == 2


def test_a_block_that_is_lost_on_its_way_back_is_run_again(client, monkeypatch):
    fetch, lost = distributed.Future.result, []

    def lose_the_first(future):
        if lost:
            return fetch(future)
        lost.append(future.key)
        raise distributed.CancelledError(future.key)

    monkeypatch.setattr(distributed.Future, "result", lose_the_first)
    found = dict(run_on_cluster(lambda block, _: block.first, BLOCKS, client, None))
    assert lost and [found[block] for block in BLOCKS] == list(range(6))


def test_a_healthy_cluster_gets_the_panel_once(client, monkeypatch):
    monkeypatch.setattr("jaxvol.engine.cluster._MOST_SENDINGS", 1)
    blocks, found = [Block(i, i + 1) for i in range(30)], []
    for _, result in run_on_cluster(lambda block, _: block.first, blocks, client, None):
        found.append(result)
        threading.Event().wait(0.01)  # Saving a block takes time, in which others end.
    assert sorted(found) == list(range(30))


@pytest.mark.parametrize("deaths", [1, 2])
def test_a_panel_that_is_lost_on_its_way_out_is_sent_again(client, monkeypatch, deaths):
    send, closed = client.scatter, [distributed.comm.CommClosedError("Stream is closed")] * deaths

    def to_a_dying_worker(*arguments, **options):
        if closed:
            raise closed.pop()
        return send(*arguments, **options)

    monkeypatch.setattr(client, "scatter", to_a_dying_worker)
    monkeypatch.setattr("jaxvol.engine.cluster._MOST_SENDINGS", 2)
    run = run_on_cluster(lambda block, _: block.first, BLOCKS, client, None)
    if deaths == 1:
        assert dict(run) == {block: block.first for block in BLOCKS}
    else:
        with pytest.raises(ConnectionError, match="lost the panel 2 times") as raised:
            dict(run)
        assert "Stream is closed" in str(raised.value.__cause__)


def test_a_run_without_workers_ends_and_says_why(client, monkeypatch):
    monkeypatch.setenv("JAXVOL_WORKER_WAIT", "0.6")
    with pytest.raises(ConnectionError, match=r"no worker for 0\.6 s"):
        for _ in run_on_cluster(slow_work, BLOCKS, client, None):
            client.cluster.scale(0)


def test_the_wait_for_a_first_worker_is_announced(client, monkeypatch):
    monkeypatch.setenv("JAXVOL_WORKER_WAIT", "0.1")
    client.cluster.scale(0)
    while client.nthreads():
        threading.Event().wait(0.05)
    threading.Timer(1.5, client.cluster.scale, [1]).start()
    with pytest.warns(jv.JaxvolWarning, match="waiting for the first"):
        assert engine.survey(client, None)[1] == 1


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(tmp_path):
    expected, killed = forecasts(), []
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)
    with cluster, distributed.Client(cluster) as client:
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
