import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.cases import market


@pytest.mark.slow
def test_each_asset_gets_its_own_winner():
    returns = market(4, 250)["returns"]
    returns["calm"] = np.random.default_rng(0).normal(0, 0.01, 250)
    returns["wild"] = returns["calm"] * np.exp(2 * np.sin(np.arange(250) / 40))
    model = jv.Select([jv.EWMA(), jv.GARCH(q=0)], "aic")
    fit, alone = jv.fit(model, returns), [jv.fit(each, returns) for each in model.candidates]
    best = pd.concat([each.aic for each in alone], axis=1).to_numpy().argmin(axis=1)
    assert set(best) == {0, 1}
    assert_allclose(fit.params["choice"], best)
    assert_allclose(fit.aic, np.choose(best, [each.aic for each in alone]))
    assert fit.params["omega"].isna().tolist() == (best == 0).tolist()
    risks = [each.forecast().value_at_risk().iloc[0] for each in alone]
    assert_allclose(fit.forecast().value_at_risk().iloc[0], np.choose(best, risks))


def test_different_ar_orders_are_compared_on_the_same_rows():
    y = market(1, 250)["returns"]
    y = y + 0.02 * y.shift().fillna(0)
    model = jv.Select(
        [jv.EWMA(), jv.EWMA(mean=jv.ARMA(2, 0), fixed={"mu": 1, "ar[1]": 0, "ar[2]": 0})]
    )
    variance = jv.fit(jv.EWMA(), y).variance
    expected = -0.5 * (np.log(2 * np.pi * variance) + y**2 / variance).iloc[2:].sum()
    fit = jv.fit(model, y)
    assert fit.nobs.iloc[0] == 248
    assert_allclose(fit.loglik, expected)


def test_grid_and_bad_candidates():
    grid = jv.Select.grid(jv.GJR(mean="zero"), p=(1, 2), dist=("normal", "t"))
    assert len(grid.candidates) == 4
    assert grid.candidates[-1] == jv.GJR(2, 1, "zero", "t")
    with pytest.raises(jv.InputError, match="variance models"):
        jv.Select([jv.HAR()])
