import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxvol as jv
from jaxvol.backends import programs
from jaxvol.core.estimator import plan_for
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.plan import Block, bucket
from tests.cases import market


@given(
    st.integers(0, 999), st.integers(2, 60), st.integers(1, 40), st.booleans(), st.integers(1, 99)
)
def test_windows_cover_each_target_once(seed, window, every, expanding, size):
    rng = np.random.default_rng(seed)
    returns = np.where(rng.random((150, 3)) < rng.random(3), np.nan, 1.0)
    panel = Panel(returns, ("a", "b", "c"), np.arange(150))
    lanes = plan_for(jv.GARCH(), panel, Schedule(window, every, expanding))
    for asset in range(3):
        own, targets = np.flatnonzero(~np.isnan(returns[:, asset])), []
        for lane in map(lanes.window, np.flatnonzero(lanes.unit == asset)):
            past = own[own < lane.following[0]]
            assert list(lane.rows) == list(past if expanding else past[-window:])
            targets += list(lane.following)
        assert targets == list(own[window:])
    blocks = lanes.split(Block(0, len(lanes)), size)
    assert [lane for block in blocks for lane in range(*block)] == list(range(len(lanes)))
    assert all(lanes.number[block.first] % lanes.chain == 0 for block in blocks)


@given(st.integers(1, 10**6))
def test_buckets_waste_under_half(size):
    assert size <= bucket(size) <= 1.5 * size


def test_other_panels_and_schedules_reuse_the_kernel(monkeypatch):
    returns = market(5, 256)["returns"]
    jv.fit(jv.GARCH(), returns)
    traced, lower = [], programs.Program.lower
    monkeypatch.setattr(
        programs.Program, "lower", lambda *xs: traced.append(xs[0].function.__name__) or lower(*xs)
    )
    jv.fit(jv.GARCH(), returns.iloc[:200, :1], tolerance=1e-3)
    jv.backtest(jv.GARCH(), returns, window=200, refit_every=2, horizons=(1, 3), expanding=True)
    assert "estimate_kernel" not in traced
