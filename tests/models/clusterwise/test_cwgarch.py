import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize

import jaxvol as jv
from benchmarks.clusterwise import TRUTH, simulated
from jaxvol.core.panel import Panel, Schedule
from jaxvol.engine.devices import Compute
from jaxvol.engine.job import Job
from jaxvol.engine.run import run_stages
from jaxvol.engine.stages import clear_cache
from jaxvol.models.clusterwise import days
from jaxvol.solvers.minimize import Options
from tests.cases import market
from tests.stages import lanes_estimated

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

ROWS = 2500
NAMES = ("omega", "alpha", "beta")


def plain_loop(params, y, weights):
    """The variance of each row, and of the one after the last."""
    decay = 0.94 ** np.arange(75)
    backcast = decay @ (y[:75] - y.mean()) ** 2 / decay.sum()
    omega, alpha, beta = ((weights @ params[name]).tolist() for name in NAMES)
    h = [omega[0] + (alpha[0] + beta[0]) * backcast]
    for t, square in enumerate(((y - params["mu"]) ** 2).tolist()):
        h.append(omega[t] + alpha[t] * square + beta[t] * h[t])
    return np.array(h)


def daily_loglik(theta, y, weights):
    params = {"mu": theta[0], **dict(zip(NAMES, theta[1:].reshape(3, 4), strict=True))}
    h = plain_loop(params, y, weights)[:-1]
    return -(np.log(2 * np.pi * h) + (y - theta[0]) ** 2 / h) / 2


@pytest.fixture(scope="module")
def stocks(real):
    """Thirty stocks with their own labels, and copies of one in contrived states."""
    returns = real("us30_returns").iloc[-ROWS:].copy()
    labels = jv.clusterwise.cluster(real("us30_rv5").iloc[-ROWS:]).labels
    for name in ("constant", "rare", "gaps"):
        returns[name], labels[name] = returns["S01"], labels["S01"]
    labels["constant"] = 2.0
    labels["rare"] = labels["rare"].mask(
        (labels["rare"] == 0).cumsum().gt(10), labels["S01"].replace(0, 3)
    )
    returns.loc[returns.index[[0, 1, 700, 701]], "gaps"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jv.fit(jv.CWGARCH(), returns, memberships=labels)
    return returns, labels, fit, jv.fit(jv.GARCH(), returns), str(caught[-1].message)


def arrays(stocks, asset):
    returns, labels, fit, *_ = stocks
    weights = np.eye(4)[labels[asset].astype(int)]
    return fit.params.loc[asset].to_numpy(), returns[asset].to_numpy(), weights


@pytest.mark.parametrize("smooth", [False, True])
def test_filter_follows_the_formula_with_yesterdays_memberships(smooth, x64):
    rng = np.random.default_rng(0)
    y, soft = rng.normal(0, 0.01, 200), rng.dirichlet(np.ones(4), 200)
    model, used = jv.CWGARCH(smooth=smooth), soft if smooth else np.eye(4)[soft.argmax(axis=1)]
    run = jax.jit(lambda weights: model.filter(TRUTH, y, {"memberships": weights}).variance)
    assert_allclose(run(soft), plain_loop(TRUTH, y, used)[:-1], rtol=1e-12)

    changed = soft.copy()
    changed[100] = np.roll(soft[100], 1)
    assert_array_equal(run(changed)[:101], run(soft)[:101])
    assert run(changed)[101] != run(soft)[101]


def test_one_state_filters_like_garch(x64):
    y = np.random.default_rng(0).normal(0, 0.01, 200)
    one = jv.Params(mu=0.0, omega=TRUTH.omega[2], alpha=TRUTH.alpha[2:3], beta=TRUTH.beta[2:3])
    run = jax.jit(lambda labels: jv.CWGARCH().filter(TRUTH, y, {"memberships": labels}).variance)
    expected = jax.jit(jv.GARCH().filter)(one, y).variance
    assert_allclose(run(np.full(200, 2)), expected, rtol=1e-12)
    assert np.isnan(run(np.full(200, 4))).all()


@pytest.mark.slow
def test_one_state_fits_and_forecasts_like_garch(stocks):
    *_, fit, garch, _ = stocks
    assert garch.status["constant"] == "converged"
    for state in range(4):
        labels = ["mu", *(f"{name}[{state}]" for name in NAMES)]
        assert_allclose(fit.params.loc["constant", labels], garch.params.loc["constant"], rtol=1e-5)
    assert_allclose(fit.loglik["constant"], garch.loglik["constant"], atol=1e-7)
    assert fit.n_params["constant"] == 4
    found, expected = (x.forecast(10).variance["constant"] for x in (fit, garch))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_never_below_garch_on_real_stocks(stocks):
    *_, fit, garch, _ = stocks
    assert fit.status.isin(["converged", "boundary"]).all()
    assert (fit.loglik >= garch.loglik - 1e-7).all()
    assert fit.n_params["S01"] == 13


@pytest.mark.slow
def test_slsqp_finds_nothing_better(stocks):
    theta, y, weights = arrays(stocks, "S02")
    assert_allclose(daily_loglik(theta, y, weights).sum(), stocks[2].loglik["S02"], rtol=1e-12)
    peer = optimize.minimize(
        lambda x: -daily_loglik(x, y, weights).mean(),
        np.repeat([0, 0.05, 0.08, 0.88], [1, 4, 4, 4]),
        method="SLSQP",
        bounds=[(-1, 1)] + [(1e-7, 2)] * 12,
        tol=1e-11,
    )
    assert -1e-6 < stocks[2].loglik["S02"] + peer.fun * len(y) < 0.01


@pytest.mark.slow
def test_a_rare_state_takes_the_garch_estimates(stocks):
    *_, fit, garch, message = stocks
    noise = [f"{name}[0]" for name in NAMES]
    assert fit.describe("visits[0]")["rare"] == 10
    assert_allclose(fit.params.loc["rare", noise], garch.params.loc["rare"].iloc[1:], rtol=1e-6)
    assert fit.loglik["rare"] > garch.loglik["rare"] + 1
    assert "under 30 days takes plain GARCH estimates" in message
    assert "rare" in message
    assert fit.std_errors().loc["rare", noise].isna().all()


@pytest.mark.slow
def test_standard_errors_match_finite_differences(stocks):
    theta, y, weights = arrays(stocks, "S02")
    steps = 1e-6 * np.eye(13)
    scores = [
        daily_loglik(theta + s, y, weights) - daily_loglik(theta - s, y, weights) for s in steps
    ]
    scores = np.array(scores) / 2e-6
    found = stocks[2].std_errors("opg").loc["S02"].to_numpy()
    kept = ~np.isnan(found)
    assert kept.sum() >= 10
    expected = np.sqrt(np.diag(np.linalg.inv(scores[kept] @ scores[kept].T)))
    assert_allclose(found[kept], expected, rtol=1e-4)


@pytest.mark.slow
def test_gaps_equal_dropped_rows(stocks):
    returns, labels, fit, *_ = stocks
    kept = returns[["gaps"]].dropna()
    alone = jv.fit(jv.CWGARCH(), kept, memberships=labels.loc[kept.index, ["gaps"]])
    assert_allclose(alone.params.loc["gaps"], fit.params.loc["gaps"], rtol=1e-9)


@pytest.mark.slow
def test_forecasts_are_the_mean_of_the_stated_process(stocks):
    """Each day draws a past day that followed the same state, and takes its state and shock."""
    fit, (_, y, weights) = stocks[2], arrays(stocks, "S02")
    params, labels = fit.core_params("S02"), weights.argmax(axis=1)
    path = plain_loop(params, y, weights)
    squares = (y - params.mu) ** 2 / path[:-1]
    rng = np.random.default_rng(0)
    state, h = np.full(100_000, labels[-1]), np.full(100_000, path[-1])
    expected = []
    for _ in range(10):
        expected.append(h.mean())
        for i, chosen in enumerate([state == i for i in range(4)]):
            following = 1 + np.flatnonzero(labels[:-1] == i)
            day = rng.choice(following, chosen.sum())
            j, square = labels[day], squares[day] / squares[following].mean()
            h[chosen] = params.omega[j] + (params.alpha[j] * square + params.beta[j]) * h[chosen]
            state[chosen] = j
    assert_allclose(fit.forecast(10).variance["S02"], expected, rtol=0.005)


@pytest.mark.slow
def test_simulated_returns_have_the_datas_volatility(stocks):
    returns, _, fit, *_ = stocks
    ratio = fit.simulate(ROWS).std() / returns.std()
    assert 0.85 < ratio.median() < 1.15
    assert ratio.between(0.5, 2).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_recovery_from_500_series_in_one_call():
    returns, labels = simulated(ROWS, 500)
    fit = jv.fit(jv.CWGARCH(), returns, memberships=labels)
    assert fit.status.isin(["converged", "boundary"]).all()
    theta = np.hstack(list(TRUTH.values()))
    # The estimator's own small-sample bias is up to half of its spread; see the benchmark.
    assert ((fit.params.median() - theta).abs() < 0.6 * fit.params.std()).all()
    assert_allclose(fit.params.filter(regex="alpha|beta").median(), theta[5:], atol=0.015)

    weights = np.eye(4)[labels.astype(int)]
    at_truth = [daily_loglik(theta, returns[:, i], weights[:, i]).sum() for i in range(500)]
    ratio = 2 * (fit.loglik - at_truth)
    assert ratio.min() > 0
    assert 10 < ratio.mean() < 14, "chi-squared(13), a little less for the bounds"


def panel(returns, **series):
    dates = np.datetime64("2024-01-01") + np.arange(len(returns))
    return Panel(np.asarray(returns, float), tuple("ABCDEFGH")[: len(returns[0])], dates, series)


def panel_weights(panel, groups, smooth):
    job = Job(jv.CWGARCH(groups, smooth), panel, Schedule(), Options(), "float64")
    run_stages(job, Compute())
    return job.panel.series["memberships"], job.host.about_states


def test_each_day_is_clustered_once(monkeypatch):
    data = {name: x.to_numpy() for name, x in market(6, 40, seed=11).items()}
    fitted = lanes_estimated(monkeypatch, days.DayMixture)
    clear_cache()
    hard, _ = panel_weights(panel(data["returns"][:39], realized=data["realized"][:39]), 3, False)
    soft, _ = panel_weights(panel(data["returns"], realized=data["realized"]), 3, True)
    public = jv.clusterwise.cluster(data["realized"])
    assert fitted == [39, 1]
    assert_array_equal(hard.argmax(axis=-1), public.labels[:39])
    assert_array_equal(soft[..., 2], public.memberships[2])


def test_the_proxy_uses_past_returns_and_says_so():
    returns = market(6, 40)["returns"]
    returns.iloc[[0, 7], 1] = np.nan
    proxy = jv.clusterwise.realized_proxy(returns)
    assert_frame_equal(
        proxy, (returns**2).ewm(alpha=0.2, ignore_na=True).mean().mask(returns.isna())
    )
    weights, notices = panel_weights(panel(returns.to_numpy()), 3, False)
    assert "no realized= was given" in notices[0]
    assert_array_equal(
        weights[:, 0].argmax(axis=-1), jv.clusterwise.cluster(proxy).labels.iloc[:, 0]
    )


def test_a_missing_membership_keeps_the_last_state():
    labels = np.array([[np.nan], [3], [np.nan], [0]])
    weights, notices = panel_weights(panel(np.ones((4, 1)), memberships=labels), 3, False)
    assert weights[:, 0].argmax(axis=-1).tolist() == [1, 3, 3, 0]
    assert "A (2 days)" in notices[0]


def test_max_beta_bounds_every_state():
    layout = jv.CWGARCH(max_beta=1).layout({})
    bounded = np.array(layout.labels)[layout.each("upper") == 1]
    assert bounded.tolist() == [f"beta[{state}]" for state in range(4)]


@pytest.mark.parametrize(
    ("memberships", "message"),
    [
        ([[1], [4]], "A on 2024-01-02 is 4.0"),
        ([[1.5], [1]], "A on 2024-01-01 is 1.5"),
        ([[[1, 0, 0, 0]], [[0.5, 0.1, 0, 0]]], "A on 2024-01-02 .* sum to 1"),
        ([[[2, -1, 0, 0]], [[1, 0, 0, 0]]], "negative"),
        ([[[1, 0, 0]], [[1, 0, 0]]], "4 weights a day"),
    ],
)
def test_bad_memberships(memberships, message):
    returns = pd.DataFrame({"A": [0.01, -0.01]}, pd.date_range("2024-01-01", periods=2))
    with pytest.raises(jv.InputError, match=message):
        jv.fit(jv.CWGARCH(), returns, memberships=np.array(memberships, float))


@pytest.mark.parametrize(
    "arguments",
    [
        {"groups": 0},
        {"smooth": "yes"},
        {"min_visits": 0},
        {"max_beta": 0.9},
        {"fixed": {"beta[4]": 0.5}},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(jv.InputError, match=next(iter(arguments))):
        jv.CWGARCH(**arguments)


def test_the_core_needs_memberships():
    with pytest.raises(jv.InputError, match="one series cannot be clustered"):
        jv.CWGARCH().filter(TRUTH, np.ones(50))


@pytest.mark.slow
def test_the_limits_reach_the_clusters_and_there_may_be_no_noise():
    data, limits = market(24, 400), {"noise": False, "min_std": 0.3}
    fit = jv.fit(jv.CWGARCH(2, **limits), **data)
    assert list(fit.params)[1:] == [f"{name}[{j}]" for name in NAMES for j in (1, 2)]
    clusters = jv.clusterwise.cluster(data["realized"], 2, **limits)
    assert_array_equal(fit.describe("visits[2]"), (clusters.labels == 2).sum())
    for given in (clusters.labels, clusters.memberships):
        same = jv.fit(jv.CWGARCH(2, noise=False), data["returns"], memberships=given)
        assert_frame_equal(same.params, fit.params)
    weights = np.eye(2)[clusters.labels["S01"].astype(int) - 1]
    expected = plain_loop(fit.core_params("S01"), data["returns"]["S01"].to_numpy(), weights)
    assert_allclose(fit.variance["S01"], expected[:-1])
    with pytest.raises(jv.InputError, match="whole number from 1 to 2"):
        jv.fit(jv.CWGARCH(2, noise=False), data["returns"], memberships=clusters.labels - 1)
    with pytest.raises(jv.InputError, match="no clustering for"):
        jv.fit(fit.model, data["returns"], memberships=clusters.labels)
