"""Pools against a plain loop over assets, which SciPy minimises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize

import jaxvol as jv
from benchmarks.neural import neural
from benchmarks.pooled import TRUTH, coverage
from tests.core.test_weights import terms

RETURNS = 100 * jv.log_returns(jv.data.simulated_prices(assets=4, days=503))
RETURNS.iloc[:150, 1] = RETURNS.iloc[[200, 301, 302], 2] = np.nan
# A growing variance puts this asset's persistence on its constraint.
RETURNS["S04"] *= np.exp(np.linspace(-1.5, 1, len(RETURNS)))
POOL = jv.Pooled(jv.GARCH(mean="zero"), ["beta"])
slow = pytest.mark.slow


def by_date(x, loss="likelihood"):
    """Each date's loss, where x holds beta, then each asset's omega and alpha."""
    total = np.zeros(len(RETURNS))
    for y, own in zip(RETURNS.to_numpy().T, x[1:].reshape(-1, 2), strict=True):
        total[~np.isnan(y)] += terms([*own, x[0]], y[~np.isnan(y)], loss)
    return total


def flat(fit):
    return np.r_[fit.common, fit.params.to_numpy().ravel()]


def least(function):
    room = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[2::2]}
    options = {
        "bounds": [(1e-8, None)] * 9,
        "constraints": room,
        "options": {"ftol": 1e-14, "maxiter": 500},
    }
    return optimize.minimize(
        lambda x: function(x) / 1000, [0.85, *[0.1, 0.08] * 4], method="SLSQP", **options
    ).x


@slow
@pytest.mark.parametrize("loss", ["likelihood", "mse"])
def test_the_sum_of_the_assets_losses_is_least(loss, x64):
    fit = jv.fit(POOL, RETURNS, loss=loss)
    found, expected = flat(fit), least(lambda x: by_date(x, loss).sum())
    assert by_date(found, loss).sum() <= by_date(expected, loss).sum() + 1e-6
    assert_allclose(found, expected, atol=2e-3)
    assert_allclose(fit.loglik, -by_date(found).sum(), rtol=1e-11)
    mean = POOL.loss(fit.core_params(), RETURNS.to_numpy(), loss=loss)
    assert_allclose(mean, by_date(found, loss).sum() / RETURNS.count().sum(), rtol=1e-11)
    assert fit.n_params.item() == 9
    if loss == "likelihood":
        assert fit.status.item() == "boundary"
        assert_allclose(found[0] + found[-1], 1)


@slow
def test_robust_errors_sum_the_scores_within_each_date():
    fit, steps = jv.fit(POOL, RETURNS), 1e-5 * np.eye(9)

    def slopes(function, x):
        return np.stack([(function(x + d) - function(x - d)) / 2e-5 for d in steps], -1)

    hessian = slopes(lambda x: slopes(by_date, x).sum(0), flat(fit))
    expected = np.sqrt(np.sum((slopes(by_date, flat(fit)) @ np.linalg.inv(hessian)) ** 2, 0))
    found = np.r_[fit.std_errors(common=True), fit.std_errors().to_numpy().ravel()]
    assert_allclose(found, expected, rtol=5e-3)


@slow
def test_a_penalty_may_tie_the_assets_together():
    def spread(alpha):
        return 3000 * ((alpha - alpha.mean()) ** 2).sum()

    weights = np.linspace(0.2, 1, len(RETURNS))
    fit = jv.fit(POOL, RETURNS, penalty=lambda p: spread(p.alpha), sample_weight=weights)
    assert fit.status.item() == "converged"
    assert_allclose(flat(fit), least(lambda x: weights @ by_date(x) + spread(x[2::2])), atol=2e-3)


@slow
def test_a_pool_of_one_asset_is_the_model_itself():
    """Here a level with units and the law are shared, beside an asset that is too short."""
    model, returns = jv.GJR(mean=jv.ARMA(1), dist="t"), RETURNS[["S01", "S02"]] / 100
    returns.iloc[:-5, 1] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="no part in the pool.*too short.*S02"):
        fit = jv.fit(jv.Pooled(model, ["omega", "nu"]), returns)
    alone = jv.fit(model, returns[["S01"]])
    assert_allclose(fit.loglik, alone.loglik, atol=1e-6)
    assert fit.params.loc["S02"].isna().all()
    for ours, theirs in zip(
        (fit.forecast(3), fit.forecast(3, method="bootstrap")),
        (alone.forecast(3), alone.forecast(3, method="bootstrap")),
        strict=True,
    ):
        assert_allclose(ours.variance["S01"], theirs.variance["S01"], rtol=2e-2)
    assert_allclose(
        fit.forecast().value_at_risk()["S01"], alone.forecast().value_at_risk()["S01"], rtol=1e-4
    )
    assert_allclose(fit.simulate(4000)["S01"].std(), returns["S01"].std(), rtol=0.3)


@slow
@pytest.mark.optimised
def test_the_truth_is_recovered_and_covered():
    estimates, covered = coverage(panels=200, assets=8, days=1500)
    assert_allclose(estimates.mean(0), [TRUTH["alpha"], TRUTH["beta"]], atol=0.006)
    assert np.all((covered >= 0.90) & (covered <= 0.99))  # 95%, within three sampling errors.


@slow
def test_a_network_is_trained_saved_and_resumed(tmp_path):
    returns = RETURNS[["S01", "S02", "S03"]]
    model = jv.Pooled(neural(width=2), ["net", "beta"])
    options = {"window": 500, "refit_every": 2, "out": tmp_path}
    run = jv.backtest({"m": model}, returns, **options)
    assert run.status("m").isin(["converged"]).all(axis=None)
    assert list(run.common("m").columns) == ["beta", *(f"net[{i + 1}]" for i in range(9))]
    # With a constant output it is GARCH, so it should do about as well.
    garch = jv.fit(jv.Pooled(jv.GARCH(), ["alpha", "beta"]), returns[:500])
    assert run.loglik("m").iloc[0, 0] > garch.loglik.item() - 1

    loaded = jv.load(tmp_path)
    assert loaded.models["m"] == model
    assert_frame_equal(loaded.value_at_risk("m"), run.value_at_risk("m"))
    assert_frame_equal(jv.backtest({"m": model}, returns, **options).common("m"), run.common("m"))
    other = jv.Pooled(neural(width=2, seed=1), ["net", "beta"])
    with pytest.raises(jv.InputError, match="differs from this one in its models"):
        jv.backtest({"m": other}, returns, **options)


@slow
def test_arrays_outside_share_are_constants_with_derivatives(x64, tmp_path):
    model, y = neural(width=2), RETURNS["S01"].to_numpy()
    fit = jv.fit(model, y)
    fit.save(tmp_path)
    assert list(fit.params.columns) == ["mu", "omega", "beta"]
    assert_frame_equal(jv.load(tmp_path).variance, fit.variance)

    def beta(factor):
        net = jax.tree.map(lambda x: factor * x if isinstance(x, jax.Array) else x, model.net)
        return jv.solve(type(model)(net=net), y).params.beta

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(beta)))(1 + jnp.array([0, 1e-4, -1e-4]))
    assert_allclose(values[0], fit.params["beta"], rtol=1e-5)
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-4, rtol=1e-3)


@slow
def test_a_vector_is_inside_each_assets_constraints(x64):
    model = jv.Pooled(jv.GJR(), ["beta", "gamma"])
    x = 4 * np.random.default_rng(0).normal(size=(40, 2 + 3 * 5))
    params, back = jax.jit(jax.vmap(lambda x: (p := model.from_vector(x), model.to_vector(p))))(x)
    assert params.beta.shape == (40, 1) and params.alpha.shape == (40, 5, 1)
    beta, gamma, alpha = params.beta, params.gamma, params.alpha[..., 0]
    assert np.all((alpha > 0) & (alpha + gamma > 0) & (alpha + gamma / 2 + beta < 1) & (beta > 0))
    assert_allclose(back, x, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jv.Pooled(jv.GARCH(), ["gamma"]), "no 'gamma' to share.*mu, x_mean, omega, alpha"),
        (lambda: jv.Pooled(neural(), ["nett"]), "no 'nett' to share.*the arrays in net"),
        (lambda: jv.Pooled(jv.GARCH(), []), "share is empty"),
        (lambda: jv.Pooled(jv.HAR(), ["beta"]), "wraps a variance model"),
        (lambda: jv.fit(jv.Pooled(jv.GARCH(), "x_mean"), RETURNS), "x_mean= was not given"),
    ],
)
def test_a_wrong_name_is_refused(make, words):
    with pytest.raises(jv.InputError, match=words):
        make()
