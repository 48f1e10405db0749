import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxvol as jv
from tests.cases import market

RETURNS = market(3, 1000)["returns"]
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), RETURNS)


@pytest.mark.slow
def test_decimal_and_per_cent_returns_give_the_same_t_fit(real):
    returns = jv.log_returns(real("world_indices_close").filter(like="SP").iloc[:, :1]).dropna()[
        -1000:
    ]
    decimal, per_cent = (jv.fit(jv.GJR(dist="t"), returns * k) for k in (1, 100))
    assert_allclose(decimal.params * [100, 1e4, 1, 1, 1, 1], per_cent.params, rtol=1e-6, atol=1e-9)
    assert_allclose(decimal.loglik - 1000 * np.log(100), per_cent.loglik, rtol=1e-10)


def test_bad_columns_get_a_status_and_one_warning(fit):
    panel = RETURNS.assign(flat=np.nan, short=np.nan, empty=np.nan)
    panel.iloc[:300, 3], panel.iloc[:6, 4] = 0.01, RETURNS.iloc[:6, 0]
    with pytest.warns(jv.JaxvolWarning, match=r"(?s)constant: flat.*short: short, empty") as caught:
        found = jv.fit(jv.GARCH(), panel)
    assert len(caught) == 1
    assert found.status.tolist()[3:] == ["constant", "too_short", "too_short"]
    assert_frame_equal(found.params[:3], fit.params, check_exact=True)
    for table in (found.params.T, found.variance, found.forecast().variance, found.std_errors().T):
        assert table.iloc[:, 3:].isna().all(axis=None)


def test_rising_variance_ends_on_the_boundary():
    found = jv.fit(jv.GARCH(), RNG(0).normal(size=1000) * np.linspace(0.5, 5, 1000))
    assert found.status[0] == "boundary"
    assert 0.999999 < found.persistence[0] <= 1
    assert found.long_run_variance[0] == found.half_life[0] == np.inf


def test_independent_draws_keep_their_estimates():
    draws = RNG(1).normal(size=(1000, 40))
    found = jv.fit(jv.GARCH(), draws)
    no_arch = found.params["alpha[1]"] == 0
    assert no_arch.sum() > 10
    assert (found.status[no_arch] == "boundary").all()
    assert found.status.isin(["converged", "boundary"]).all()
    assert (found.loglik > -500 * (np.log(2 * np.pi * draws.var(axis=0)) + 1) - 1e-6).all()
    assert found.std_errors().shape == found.params.shape


def test_forty_observations_draw_a_warning():
    with pytest.warns(jv.JaxvolWarning, match="short sample.*S01"):
        found = jv.fit(
            jv.GARCH(), RETURNS.iloc[:, :2].mask((np.arange(1000) >= 40)[:, None] & [True, False])
        )
    assert found.params.notna().all(axis=None)


def test_a_spike_first_moves_the_next_day():
    start, spiked = jv.fit(jv.GARCH(), RETURNS[:900]), RETURNS[900:].copy()
    spiked.iloc[50] = 0.2
    calm, wild = (start.update(rows).variance for rows in (RETURNS[900:], spiked))
    assert_frame_equal(calm[:951], wild[:951], check_exact=True)
    assert (wild.iloc[951] > 2 * calm.iloc[951]).all()


@pytest.mark.parametrize("as_array", [False, True])
def test_update_equals_filtering_everything(x64, as_array):
    """Up to the backcast, whose mean comes from the estimation rows; its effect dies out."""
    data = RETURNS.to_numpy() if as_array else RETURNS
    start = jv.fit(jv.GARCH(), data[:900])
    once, twice = start.update(data[900:]), start.update(data[900:901]).update(data[901:])
    assert_frame_equal(once.variance, twice.variance)
    assert_frame_equal(once.variance[:900], start.variance, check_freq=False)
    whole = start.model.filter(start.core_params(start.assets[0]), RETURNS.to_numpy()[:, 0])
    assert_allclose(once.variance.iloc[900:, 0], whole.variance[900:], rtol=1e-8)


def test_regressors():
    rng = RNG(2)
    x = pd.DataFrame(
        {"signal": rng.normal(size=1000), "event": rng.random(1000) < 0.2}, RETURNS.index
    )
    x = x.astype(float)
    y = 0.5 * x["signal"] + np.sqrt(1 + 4 * x["event"]) * rng.normal(size=1000)
    found = jv.fit(jv.GARCH(q=0), y, x_mean=1000 * x[["signal"]], x_variance={"event": x["event"]})
    params = found.params.iloc[0]
    assert_allclose(params[["x_mean[signal]", "x_variance[event]"]], [0.0005, 4], rtol=0.25)
    forecast = found.forecast(2, x_mean=[1000.0, 0.0], x_variance=[0.0, 1.0])
    assert_allclose(-np.diff(forecast.mean[0]), 1000 * params["x_mean[signal]"])
    second = params["omega"] + params["alpha[1]"] * forecast.variance[0][1] + params.iloc[-1]
    assert_allclose(forecast.variance[0][2], second)
    with pytest.raises(jv.InputError, match="needs 2 rows of x_mean"):
        found.forecast(2)


def test_fixed_parameters(fit):
    """With the rest held at a fit's values, beta is found again; it cannot pass the constraint."""
    mu, omega, alpha, beta = fit.params.iloc[0]
    model = jv.GARCH(fixed={"mu": mu, "omega": omega, "alpha[1]": alpha})
    found = jv.fit(model, RETURNS.iloc[:, :1].assign(wild=lambda x: 10 * x.iloc[:, 0]))
    assert_allclose(
        found.params, [[mu, omega, alpha, beta], [mu, omega, alpha, 1 - alpha]], rtol=1e-6
    )
    assert found.status.tolist() == ["converged", "boundary"]
    assert found.n_params.tolist() == [1, 1]


def test_statistics(fit):
    _, omega, alpha, beta = fit.params.T.to_numpy()
    assert_allclose(fit.long_run_variance, omega / (1 - alpha - beta))
    assert_allclose((alpha + beta) ** fit.half_life, 0.5)
    assert_allclose(stats.norm.logpdf(fit.residuals, 0, fit.volatility).sum(axis=0), fit.loglik)
    assert_allclose(fit.bic - fit.aic, 4 * (np.log(1000) - 2))
    summary = fit.summary()
    assert summary.coefficients.loc[("S02", "omega"), "std_error"] == fit.std_errors().omega["S02"]
    assert "half_life" in str(summary)
    assert (fit.diagnostics()["jarque_bera"] < 0.01).all()
    assert (fit.likelihood_ratio(jv.fit(jv.EWMA(), RETURNS))["statistic"] > 0).all()


@pytest.mark.slow
def test_risk_forecasts(fit):
    exact = fit.forecast(2)
    normal = stats.norm(exact.mean, exact.volatility)
    assert_allclose(exact.value_at_risk(0.01), -normal.ppf(0.01))
    assert_allclose(exact.expected_shortfall(0.025), 2.337803 * exact.volatility - exact.mean, 1e-6)
    simulated = fit.forecast(2, method="simulation", paths=100_000)
    assert_allclose(simulated.variance, exact.variance, rtol=0.005)
    assert_allclose(simulated.expected_shortfall(0.025), exact.expected_shortfall(0.025), rtol=0.02)
    summed = stats.norm(exact.mean.cumsum(), exact.cumulative_variance**0.5)
    assert_allclose(simulated.value_at_risk(0.05, cumulative=True), -summed.ppf(0.05), rtol=0.02)

    drawn = fit.forecast(2, method="bootstrap", paths=200).paths[0, 0]
    shocks = (drawn - exact.mean.iloc[0, 0]) / exact.volatility.iloc[0, 0]
    assert np.abs(shocks[:, None] - fit.std_residuals["S01"].to_numpy()).min(axis=1).max() < 1e-9


def test_simulation_is_seeded(fit):
    draws = fit.simulate(50_000, seed=1)
    assert_frame_equal(draws, fit.simulate(50_000, seed=1))
    assert_allclose(draws.var(), fit.long_run_variance, rtol=0.15)
    assert abs(draws.corr().iloc[0, 1]) < 0.03
    assert not draws.equals(fit.simulate(50_000, seed=2))


def with_value(value, row=7):
    table = RETURNS.copy()
    table.iloc[row, 1] = value
    return table


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.fit(jv.GARCH(), with_value(np.inf)), "S02 on 2013-01-11 is infinite"),
        (
            lambda: jv.fit(jv.GARCH(), RETURNS, x_mean=RETURNS["S03"].shift().rename("lagged")),
            "'lagged' for S01 on 2013-01-02 is missing",
        ),
        (
            lambda: jv.fit(jv.GARCH(), RETURNS, x_variance=RETURNS["S03"]),
            "'S03' is negative for S01",
        ),
        (lambda: jv.fit(jv.GARCH(), RETURNS, realized=RETURNS**2), "does not use realized"),
        (lambda: jv.fit(jv.GARCH(), RETURNS, realized=RETURNS, loss="mse"), "is negative"),
        (lambda: jv.fit(jv.GARCH(), RETURNS, realized=RETURNS[["S01"]] ** 2), "no column for S02"),
        (lambda: jv.fit(jv.GARCH(), RETURNS, loss="huber"), "loss must be"),
        (lambda: jv.fit(jv.GARCH(), realized=RETURNS**2, loss="mse"), "needs returns"),
        (lambda: jv.fit(jv.GARCH(), RETURNS[["S01", "S01"]]), "more than one column named S01"),
        (lambda: jv.fit(jv.GARCH(), RETURNS[:0]), "no data"),
        (lambda: jv.fit(jv.GARCH, RETURNS), r"write GARCH\(\)"),
        (lambda: jv.fit(jv.GARCH(), RETURNS, optimizer="adam"), "optax"),
        (lambda: jv.fit(jv.EWMA(), RETURNS, max_steps=5), "takes no max_steps"),
        (lambda: jv.fit(jv.EWMACovariance(), RETURNS, tolerance=0.1), "takes no tolerance"),
        (lambda: jv.fit(jv.GARCH(), RETURNS).update(RETURNS[-1:]), "must follow"),
        (
            lambda: jv.fit(jv.GARCH(), RETURNS[:900]).update(RETURNS[900:].add_prefix("X")),
            "none of",
        ),
        (lambda: jv.fit(jv.GARCH(), RETURNS).forecast().covariance, "does not forecast"),
        (lambda: jv.fit(jv.GARCH(), RETURNS).forecast().value_at_risk(0.99), "between 0 and 0.5"),
        (lambda: jv.fit(jv.GARCH(), RETURNS).forecast(as_of="2020"), "takes no as_of"),
        (lambda: jv.GARCH(dist="cauchy"), "dist must be one of"),
        (lambda: jv.GARCH(p=0), "at least 1"),
        (lambda: jv.GARCH(fixed={"nu": 5}), "must be one of 'mu'"),
        (lambda: jv.GARCH(dist="t", fixed={"nu": 2}), r"nu must lie in \[2.05"),
        (lambda: jv.GARCH(fixed={"alpha[1]": 0.3, "beta[1]": 0.9}), "break a constraint"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()


def test_prices_draw_a_warning():
    with pytest.warns(jv.JaxvolWarning, match="S01, S02, S03 look like prices"):
        jv.fit(jv.EWMA(), 100 * np.exp(RETURNS.cumsum()))


def test_a_figure_that_the_model_lacks_is_named():
    fit = jv.fit(jv.AR(), jv.log_returns(jv.data.simulated_prices(3, 301)))
    with pytest.raises(jv.InputError, match="AR has no 'persistence'"):
        _ = fit.persistence
