"""Zero returns and halts must leave a usable forecast, and a liquid stock's fit alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.core.variance.window import VarianceWindow
from tests.cases import market

LIQUID = market(1, 1000)["returns"].iloc[:, 0]
DAYS = np.arange(1000)
DRAWS = np.random.default_rng(4).random(1000)
STALE = pd.DataFrame(
    {
        "half": LIQUID * (DRAWS > 0.5),
        "most": LIQUID * (DRAWS > 0.85),
        "demeaned": LIQUID * (DRAWS > 0.8) - 3e-4,
        "ticks": np.log((1 + LIQUID).cumprod().mul(20).round()).diff().fillna(0),
        "runs": LIQUID * ((DAYS + 30) % 70 > 14),
        "halt": LIQUID.mask((DAYS > 400) & (DAYS < 650), 0),
        "opens halted": LIQUID.mask(DAYS < 200, 0),
    }
)


def slow(*models):
    return [pytest.param(model, marks=pytest.mark.slow) for model in models]


@pytest.mark.parametrize(
    "model",
    [jv.GJR(dist="t"), *slow(jv.GARCH(dist="skewt"), jv.GARCH(dist="ged"), jv.ARMAGARCH())],
    ids=repr,
)
def test_fat_tails_score_like_the_normal_on_stale_prices(model):
    def qlike(fit):
        return (np.log(fit.variance) + STALE**2 / fit.variance).mean()

    fit, normal = jv.fit(model, STALE), jv.fit(jv.GARCH(), STALE)
    assert (qlike(fit) < qlike(normal) + 0.15).all(), qlike(fit) - qlike(normal)
    found, expected = (x.forecast(1).target("residual_variance").iloc[0] for x in (fit, normal))
    ratio = np.sqrt(found / expected)
    assert ratio.between(0.6, 1.6).all(), ratio


@pytest.mark.parametrize("model", [jv.GARCH(), jv.GJR(dist="t")], ids=repr)
def test_a_closing_halt_does_not_drag_the_estimates(model):
    halted = LIQUID.mask(DAYS >= 850, 0)
    fit, before = jv.fit(model, halted), jv.fit(model, halted[:858])
    assert_allclose(fit.params, before.params, rtol=0.02, atol=1e-4)
    assert fit.forecast(1).variance.iloc[0, 0] > LIQUID.var() / 30


def test_a_few_zeros_leave_the_bounds_and_the_likelihood_alone(x64):
    model, returns = jv.GJR(dist="t"), LIQUID * (DRAWS > 0.07)
    window = VarianceWindow(model, *model.window(returns.to_numpy(), None)[:2], None)
    assert window.freedom() == 1
    assert_allclose([1 / end[-1] for end in window.bounds()], [500, 2.05])
    fit = jv.fit(model, returns)
    nu = fit.params["nu"].item()
    scale = np.sqrt(fit.variance * (nu - 2) / nu)
    assert_allclose(fit.loglik, stats.t.logpdf(fit.residuals, nu, scale=scale).sum())


@pytest.mark.slow
def test_a_shape_that_is_fixed_cannot_be_mended_and_says_so():
    with pytest.warns(jv.JaxvolWarning, match="degenerate.*: most"):
        fit = jv.fit(jv.GARCH(dist="t", fixed={"nu": 3}), STALE[["half", "most"]])
    assert fit.status["most"] == "degenerate"


@pytest.mark.slow
def test_clusterwise_garch_is_guarded_too():
    states = pd.DataFrame(dict.fromkeys(STALE, DAYS // 5 % 2), STALE.index)
    fits = [jv.fit(jv.CWGARCH(1, dist=x), STALE, memberships=states) for x in ("t", "normal")]
    assert (fits[0].variance / fits[1].variance).median().between(0.5, 2).all()
    assert (fits[0].forecast(10).variance < 20 * STALE.var()).all(axis=None)
