import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.quality import find_faults
from jaxvol.engine.inputs import build_dataset
from tests.data.growing import extended


@pytest.fixture
def returns():
    rng = np.random.default_rng(0)
    values = 0.01 * (rng.standard_normal((200, 1)) + 0.5 * rng.standard_normal((200, 6)))
    return pd.DataFrame(values, pd.bdate_range("2024-01-01", periods=200), list("ABCDEF"))


def found(returns, kind="log returns"):
    return {x.asset: (x.kind, x.text) for x in find_faults(returns, kind)}


@pytest.mark.parametrize("unit", [1, 100])
def test_a_fall_that_others_share_is_no_split(returns, unit):
    returns.iloc[150] = [np.log(0.5), -0.3, -0.25, -0.35, -0.28, -0.2]
    text = "-50.0% on 2024-07-29, along with similar assets"
    assert found(unit * returns) == {"A": ("jump", text)}


def test_a_fall_with_aftershocks_is_no_split(returns):
    returns.iloc[150:156, 0] = [np.log(0.5), 0.08, -0.06, 0.05, -0.07, 0.04]
    assert found(returns) == {"A": ("jump", "-50.0% on 2024-07-29, followed by more large moves")}


def test_a_split_is_found_in_a_crash(returns):
    returns.iloc[150:156] += np.array([[-0.12], [0.08], [-0.06], [0.05], [-0.07], [0.04]])
    returns.iloc[150, 0] += np.log(0.5)
    assert found(returns)["A"][1].endswith("like a 2-for-1 split")


def test_share_classes_split_together(returns):
    returns = returns[["A", "B"]].copy()
    returns.iloc[150] += np.log(1 / 20)
    assert [kind for kind, _ in found(returns).values()] == ["split", "split"]


def test_moves_are_quoted_as_simple_returns(returns):
    returns.iloc[-1, 0] = np.log(0.392)
    assert found(returns, "returns")["A"][1].endswith("like a 15-for-1 split")
    known = jv.log_returns(np.exp(returns.cumsum()))
    with pytest.warns(jv.JaxvolWarning, match=r"A \(-60.8% on 2024-10-04\)"):
        build_dataset(known)
    with pytest.warns(jv.JaxvolWarning, match=r"A \(-60.8% on 2024-10-04\)"):
        extended(build_dataset(known[:-10]), known[-10:])
    returns.iloc[-1, 0] = -0.58
    assert found(returns, "returns")["A"][1].startswith("-44.0% (-58.0% if the returns are simple)")


def test_real_crashes_are_no_splits(real):
    returns = jv.log_returns(real("sp500_adjclose"))
    for kind in ("log returns", "returns"):
        splits = {x.asset for x in find_faults(returns, kind) if x.kind == "split" and x.grave}
        assert "KSU" in splits and not splits & {"AIG", "HAL", "HES", "OXY"}
    assert not any(x.grave for x in find_faults(jv.log_returns(real("us105_2020")), "log returns"))
