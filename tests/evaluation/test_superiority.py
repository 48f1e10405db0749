import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import SPA, StepM
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from jaxvol import evaluation as ev
from jaxvol.errors import InputError

PVALUES = ["lower_pvalue", "pvalue", "upper_pvalue"]


def with_means(means):
    values = np.random.default_rng(3).standard_normal((1000, len(means)))
    return pd.DataFrame(values - values.mean(axis=0) + means).add_prefix("m")


@pytest.mark.parametrize(("ours", "theirs"), [("stationary",) * 2, ("block", "circular")])
def test_spa_agrees_with_arch(ours, theirs):
    losses = with_means([0, -0.07, -0.02, 0.05, 0.06, 0.3, 0.4])
    oracle = SPA(losses["m0"], losses.iloc[:, 1:], 10, 3000, theirs, seed=0)
    oracle.compute()
    found = ev.superior_predictive_ability(losses, "m0", bootstrap=ours, block_size=10, draws=5000)
    row = found.loc["average"]
    assert_allclose(row[PVALUES].astype(float), oracle.pvalues, atol=0.025)
    assert row["lower_pvalue"] + 0.02 < row["pvalue"] < row["upper_pvalue"] - 0.02
    assert (row["best"], row["difference"]) == ("m1", pytest.approx(-0.07))


def test_stepm_agrees_with_arch_and_gains_from_its_steps():
    losses = with_means([0, *[-0.4] * 8, -0.095, -0.01, 0.3])
    oracle = StepM(losses["m0"], losses.iloc[:, 1:], 0.05, 10, 1000, seed=0)
    oracle.compute()
    found = ev.stepm(losses, "m0", block_size=10)
    assert set(found.index[found["superior"]]) == set(oracle.superior_models)
    assert found["superior"].tolist() == [True] * 9 + [False] * 2
    last_step = ev.superior_predictive_ability(
        losses[["m0", "m9", "m10", "m11"]], "m0", block_size=10
    )
    assert found.loc["m9", "pvalue"] == last_step["pvalue"].iloc[0]


def test_twins_order_and_units_do_not_matter():
    losses = with_means([0, -0.07, 0.02])
    first = ev.stepm(losses, "m0")["pvalue"]
    assert first.equals(ev.stepm(1e-9 * losses.iloc[:, ::-1], "m0")["pvalue"])
    assert not first.equals(ev.stepm(losses, "m0", seed=1)["pvalue"])
    twins = ev.stepm(losses.assign(again=losses["m1"], same=losses["m0"] * (1 + 1e-15)), "m0")
    assert twins.loc[["m1", "again"], "pvalue"].tolist() == [first["m1"]] * 2
    assert twins.loc["same"].tolist() == [0, 0, 1, False]


def test_a_panel_and_bad_arguments(panel):
    losses = {name: panel(seed, ragged=True) for seed, name in enumerate("xyz")}
    alone = {name: table["C"] for name, table in losses.items()}
    each = ev.stepm(losses, "y", by_asset=True)
    assert_frame_equal(each.loc["C"], ev.stepm(alone, "y"), check_names=False)
    tests = ev.superior_predictive_ability(losses, "y", by_asset=True)
    assert tests["pvalue"].equals(each["pvalue"].groupby("asset").min())
    with pytest.raises(InputError, match="benchmark must be one of 'x', 'y', 'z'"):
        ev.stepm(losses, "garch")
    with pytest.raises(InputError, match="benchmark is a name"):
        ev.stepm(losses, losses["x"])
    with pytest.raises(InputError, match="besides the benchmark"):
        ev.superior_predictive_ability({"x": losses["x"]}, "x")
