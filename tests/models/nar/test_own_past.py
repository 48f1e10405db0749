"""The models that use a market's own past only: ARMA-GARCH by AIC, and AR."""

import jax
import numpy as np
import pandas as pd
import pytest
from arch.univariate import ARX, GARCH, SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

import jaxvol as jv
from jaxvol.models.nar.orders import LARGEST
from tests.arch_data import shipped_returns
from tests.passes import fast_and_slow

both_passes = jax.jit(lambda theta, y, mask: fast_and_slow(LARGEST, theta, y, {"mask": mask}))


@given(seed=st.integers(0, 10**6), length=st.integers(30, 64))
def test_the_pass_equals_automatic_derivatives(x64, seed, length):
    rng = np.random.default_rng(seed)
    theta = rng.uniform([-1, -0.9, -0.9, 0.01, 0, 0, 2.5, 0.5], [1, 0.9, 0.9, 1, 0.3, 0.7, 40, 2])
    for found, expected in zip(
        *both_passes(theta, rng.standard_t(4, 64), np.arange(64) < length), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["arch", "world"])
def test_the_chosen_order_is_at_least_as_good_as_archs(request, source):
    """arch has the same skewed t, as Hansen writes it, but no MA term: it tries four orders."""
    if source == "arch":
        years = shipped_returns().to_numpy()[-1000:]
        table = pd.DataFrame(np.hstack(np.split(years, 4))).rename(columns=str)
    else:
        returns = 100 * jv.log_returns(request.getfixturevalue("real")("world_indices_close"))
        table = pd.DataFrame(
            {x: returns[x].dropna().to_numpy()[-250:] for x in returns.columns[1::4]}
        )
    fit, ties = jv.fit(jv.ARMAGARCH(), table), 0
    for market, y in table.items():
        residuals = AutoReg(y, 1).fit().resid.to_numpy()
        backcast = np.average(residuals[:75] ** 2, weights=0.94 ** np.arange(75))
        aic = min(
            ARX(y, lags=p, hold_back=1, volatility=GARCH(1, 0, g), distribution=SkewStudent())
            .fit(disp="off", backcast=backcast)
            .aic
            for p in (0, 1)
            for g in (0, 1)
        )
        assert fit.aic[market] <= aic + 0.02
        ties += abs(fit.aic[market] - aic) < 0.02
    assert ties >= 2


def test_planted_terms_are_found():
    rng, columns = np.random.default_rng(0), {}
    for name, (ar, ma) in {"ar": (0.6, 0), "ma": (0, 0.7), "both": (0.6, 0.6)}.items():
        y, shock, h = [0.0], 0.0, 1.0
        for z in rng.standard_t(10, 250) * 0.8**0.5:
            h = 0.05 + 0.25 * shock**2 + 0.7 * h
            y.append(ar * y[-1] + ma * shock + (shock := z * h**0.5))
        columns[name] = y
    fit = jv.fit(jv.ARMAGARCH(), pd.DataFrame(columns))
    assert_allclose(fit.params[["ar[1]", "ma[1]"]], [[0.6, 0], [0, 0.7], [0.6, 0.6]], atol=0.2)
    assert fit.params.loc["both", ["p", "q", "g"]].tolist() == [1, 1, 1]
    for order, term in (("p", "ar[1]"), ("q", "ma[1]"), ("g", "beta[1]")):
        assert (fit.params[term][fit.params[order] == 0] == 0).all()

    mean = fit.forecast(3).mean
    first = (
        fit.params["mu"]
        + fit.params["ar[1]"] * fit.returns.iloc[-1]
        + fit.params["ma[1]"] * fit.residuals.iloc[-1]
    )
    assert_allclose(mean.loc[1], first)
    assert_allclose(mean.loc[3], fit.params["mu"] + fit.params["ar[1]"] * mean.loc[2])


def test_ar_agrees_with_statsmodels():
    noise = np.random.default_rng(2).normal(size=(250, 3))
    for t in range(2, 250):
        noise[t] += [0, 0.5, 0.3] * noise[t - 1] + [0, 0, -0.4] * noise[t - 2]
    fit = jv.fit(jv.AR(), noise)
    assert fit.params["p"].tolist() == [0, 1, 2]
    for i, y in enumerate(noise.T):
        best = min((AutoReg(y, p, hold_back=2).fit() for p in range(3)), key=lambda x: x.aic)
        assert_allclose(fit.params.iloc[i, : len(best.params)], best.params, atol=1e-10)
        assert_allclose([fit.loglik[i], fit.aic[i]], [best.llf, best.aic])
        assert_allclose(fit.forecast(3).mean[i], best.forecast(3))
        assert_allclose(fit.fitted("mean")[i][2:], best.fittedvalues)


@pytest.mark.parametrize("model", [jv.AR, jv.VARGARCH, jv.NARGARCH])
def test_lags_are_checked(model):
    with pytest.raises(jv.InputError, match="lags must be a whole number"):
        model(lags=0)
