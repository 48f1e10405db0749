"""NAR-GARCH on arrays, with other margins, with covariates and with weights."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.models.nar.conftest import HOURS, simulate

pytestmark = pytest.mark.usefixtures("x64")

MARGIN = jv.GARCH(mean=jv.ARMA(1, 0))
MODEL = jv.NARGARCH(HOURS, margin=MARGIN, covariates=True)


@pytest.fixture(scope="module")
def fitted():
    returns = simulate().loc[:"2019-02-20"]
    news = pd.DataFrame({"news": np.random.default_rng(2).normal(size=len(returns))}, returns.index)
    returns["London"] += 0.004 * news["news"]
    inputs = {"schedule": jv.nar.schedule(MODEL, returns), "x_mean": news.to_numpy()}
    return jv.fit(MODEL, returns, x_mean=news), returns, inputs


@pytest.mark.slow
def test_a_margin_is_step_one_and_covariates_join_step_two(fitted):
    fit, returns, inputs = fitted
    alone = jv.fit(MARGIN, returns)
    assert_allclose(fit.params[alone.params.columns], alone.params, rtol=1e-6)
    z, table = alone.std_residuals, pd.DataFrame(inputs["x_mean"], returns.index)
    links = fit.core_params("London").links
    assert links[0, 0] == -1
    for k in range(2):  # Lags are found afresh, from the schedule.
        total = np.zeros(len(z))
        for h in np.flatnonzero(links[k]):
            for t in range(len(z)):
                known = z.iloc[: t + 1 - inputs["schedule"][t, 2, h], h].dropna()
                total[t] += links[k, h] * known.iloc[-1 - k] if len(known) > k else 0
        table[k + 1] = total / max(np.abs(links[k]).sum(), 1)
    linked = table.any().to_numpy()
    ols = sm.OLS(z["London"], table.loc[:, linked], missing="drop").fit()
    found = fit.params.loc["London", ["x_mean[news]", "network[1]", "network[2]"]][linked]
    assert_allclose(found, ols.params, atol=1e-6)
    assert found.iloc[0] > 0.2

    today, calm = (fit.forecast(2, x_mean=np.full((2, 1), x)) for x in (1.0, 0.0))
    effect = found.iloc[0] * today.target("residual_variance").loc[1, "London"] ** 0.5
    echo = [1, fit.params.loc["London", "ar[1]"]]
    assert_allclose((today.mean - calm.mean)["London"], effect * np.array(echo))


@pytest.mark.slow
def test_arrays_agree_with_the_fit_and_have_derivatives(fitted):
    fit, returns, inputs = fitted
    y, bend = returns.to_numpy(), np.random.default_rng(0).normal(size=returns.shape)

    def refitted(step):
        found = jv.solve(MODEL, y + 0.01 * step * bend, inputs)
        return MODEL.loss(found.params, y, inputs) + found.params.network.sum(), found

    both = jax.jit(jax.value_and_grad(refitted, has_aux=True))
    (value, found), slope = both(0.0)
    for name, expected in fit.core_params().items():
        assert_allclose(found.params[name], expected, rtol=1e-5, atol=1e-9)
    assert_allclose(found.loglik, fit.loglik.sum())
    assert_allclose(value - found.params.network.sum(), -fit.loglik.sum() / fit.nobs.sum())
    assert_allclose(slope, (both(1e-5)[0][0] - both(-1e-5)[0][0]) / 2e-5, rtol=1e-3)
    paths = jax.jit(MODEL.filter)(fit.core_params(), y, inputs)
    assert_allclose(paths.mean, fit.fitted("mean"), atol=1e-12)


@pytest.mark.slow
def test_recovery_from_simulation_with_holidays():
    model, rows = jv.NARGARCH(size=0.001, margin=jv.GARCH()), 6000
    links = np.zeros((3, 2, 3))
    links[1, 0, 0], links[2, 0, 1], links[0, 1, 2] = 1, -1, 1
    network = np.array([[0, 0.3], [0.5, 0], [0.4, 0]])
    truth = jv.Params(mu=0.0, omega=0.05, alpha=0.1, beta=0.85, network=network, links=links)
    schedule = np.triu(np.ones((3, 3), int))  # Each closes before the next opens.
    mask = np.random.default_rng(0).random((rows, 3)) > 0.03
    inputs = {"schedule": schedule, "mask": mask}
    y = jax.jit(lambda key: model.simulate(truth, key, rows, inputs))(jax.random.key(0))
    assert (np.isnan(y) == ~mask).all()
    found = jv.solve(model, y, {"schedule": schedule}).params
    assert (found.links[links != 0] == links[links != 0]).all()
    assert_allclose(found.network[1:, 0], [0.5, 0.4], atol=0.04)
    assert_allclose(found.alpha, 0.1, atol=0.03)
    assert_allclose(np.nanvar(y, axis=0), 1, rtol=0.15)


def test_the_schedule_follows_the_clock():
    days = pd.bdate_range("2019-03-04", periods=30)
    returns = pd.DataFrame(0.01 * np.random.default_rng(0).normal(size=(30, 2)), days)
    returns.columns, returns.iloc[3, 0] = ["Tokyo", "NewYork"], np.nan
    found = jv.nar.schedule(MODEL, returns)
    assert found[2].tolist() == [[1, 1], [0, 1]]
    assert found[3, 1, 0] == 1


def test_a_weighted_ar_matches_statsmodels():
    rng = np.random.default_rng(3)
    y, weights = np.convolve(rng.normal(size=300), [1, 0.8], "same"), rng.uniform(0, 5, 300)
    found = jv.solve(jv.AR(), y, {"sample_weight": weights}).params
    wls = sm.WLS(y[2:], sm.add_constant(np.c_[y[1:-1], y[:-2]]), weights[2:]).fit()
    assert_allclose([found.mu, *found.ar], wls.params)


Y = np.ones((30, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.NARGARCH(margin=jv.HAR()), "margin must be a variance model"),
        (lambda: jv.ARMAGARCH(criterion="hq"), "criterion must be one of"),
        (lambda: jv.VARGARCH(margin=jv.GJR(), criterion="bic"), "leave it out"),
        (lambda: jv.solve(MODEL, Y), "jv.nar.schedule"),
        (lambda: jv.solve(MODEL, Y[:, 0]), r"\(rows, markets\)"),
        (lambda: jv.solve(MODEL, Y, {"schedule": np.ones((3, 3), int)}), "must have the shape"),
        (lambda: jv.solve(MODEL, Y, {"schedule": np.ones((2, 2))}), "must hold integers"),
        (lambda: jv.solve(jv.AR(), Y[:, 0], loss="qlike"), "forecasts the mean return"),
        (lambda: jv.VARGARCH().loss(jv.Params(mu=0.0), Y), "lack"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
