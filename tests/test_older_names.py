"""A keyword that was renamed gives the same results under both names."""

import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol import evaluation as ev

RETURNS = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
PROXY = RETURNS**2
FAST, SLOW = (PROXY.ewm(span=span).mean().shift() for span in (10, 60))


@pytest.fixture(scope="module")
def run():
    return jv.backtest({"fast": jv.EWMA(0.9), "slow": jv.EWMA()}, RETURNS, window=250)


def combined(_, **keywords):
    return ev.combine({"a": FAST, "b": SLOW}, PROXY, "cols", target="mean", **keywords).forecast


@pytest.mark.parametrize(
    ("old", "call"),
    [
        ("average", lambda _, **k: ev.diebold_mariano(FAST, SLOW, **k)),
        ("average", lambda _, **k: ev.clark_west(FAST, SLOW, PROXY, **k)),
        ("pooled", combined),
        ("average", lambda run, **k: run.diebold_mariano("fast", "slow", **k)),
        ("average", lambda run, **k: run.clark_west("fast", "slow", **k)),
        ("pooled", lambda run, **k: run.combine("cols", target="log_square", **k)),
    ],
)
def test_by_asset(run, old, call):
    assert_frame_equal(call(run), call(run, by_asset=True))
    assert not call(run).equals(call(run, by_asset=False))
    for value in (True, False):
        expected = call(run, by_asset=not value)
        assert_frame_equal(call(run, **{old: value}), expected)
        assert_frame_equal(call(run, **{old: value}, by_asset=not value), expected)
        with pytest.raises(jv.InputError, match=f"{old}={value} contradicts by_asset={value}"):
            call(run, **{old: value}, by_asset=value)


def test_min_observations():
    expected = jv.data.aggregate(PROXY, "week", min_observations=5)
    assert expected.isna().any(axis=None)
    assert_frame_equal(jv.data.aggregate(PROXY, "week", min_days=5), expected)
    with pytest.raises(jv.InputError, match="min_days=5 contradicts min_observations=1"):
        jv.data.aggregate(PROXY, "week", min_days=5, min_observations=1)
    for name in ("min_days", "min_observations"):
        with pytest.raises(jv.InputError, match=f"{name} must be a whole number"):
            jv.data.aggregate(PROXY, "week", **{name: 0})
