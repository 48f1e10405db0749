"""A user's model and the core: what is read, what is refused, draws and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.cases import market

DATA = market(2, 500)
Y = 100 * DATA["returns"].iloc[:, 0].to_numpy()
PARAMS = jv.Params(mu=0.0, omega=0.1, alpha=[0.1], beta=[0.8])


class FromRealized(jv.VarianceModel):
    requires = ("returns", "realized")

    def parameters(self):
        return [
            jv.Parameter("omega", 0.1, lower=1e-8, units=2),
            jv.Parameter("alpha", 0.3, lower=0),
            jv.Parameter("beta", 0.5, lower=0, upper=1),
        ]

    def step(self, p, h, shock, row):
        return p.omega + p.alpha * row["realized"] + p.beta * h, h


def test_a_model_reads_realized_variance_and_explains_the_returns():
    returns, realized = DATA["returns"], 0.6 * DATA["realized"]
    realized.iloc[[100, 101, 300], 0] = np.nan
    fit = jv.fit(FromRealized(), returns, realized=realized)
    p, h = fit.params, fit.variance
    assert_allclose(fit.loglik, stats.norm.logpdf(fit.residuals, scale=h**0.5).sum(axis=0))
    following = p.omega + p.alpha * realized.fillna(fit.residuals**2) + p.beta * h
    assert_allclose(h[1:], following[:-1])

    ratio = realized.sum() / ((returns - returns.mean()) ** 2).where(realized.notna()).sum()
    first = following.iloc[-1]
    second = p.omega + (p.alpha * ratio + p.beta) * first
    assert_allclose(fit.forecast(2, paths=10).variance, [first, second])
    assert (fit.simulate(500).std() / returns.std()).between(0.5, 2).all()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"step": lambda self, p, h, e, row: h}, "must return the pair"),
        ({"step": lambda self, p, h, e, row: (h, h[None])}, r"variance as one number.*\(1,\)"),
        ({"step": lambda self, p, h, e, row: ((h, h), h)}, "shaped like that of initial_state"),
        ({"parameters": lambda self: {"omega": 0.1}}, "list of jv.Parameter"),
        ({"constraints": lambda self, p: 1 - p.beta}, "list of expressions"),
        ({"constraints": lambda self, p: [p.beta < 1]}, "not comparisons"),
    ],
)
def test_a_model_that_returns_the_wrong_shape_is_told_where(methods, message):
    with pytest.raises(jv.InputError, match=message):
        model = type("Faulty", (FromRealized,), methods)()
        jv.fit(model, DATA["returns"], realized=DATA["realized"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.GARCH(1, 2).filter(PARAMS, Y), r"beta with the shape \(2,\)"),
        (lambda: jv.GARCH().loss(PARAMS.replace(alpha=[0.1, 0.1]), Y), "alpha with the shape"),
        (lambda: jv.GARCH(mean="zero").filter(PARAMS, Y), r"no parameter \['mu'\]"),
        (lambda: jv.GJR().simulate(PARAMS, jax.random.key(0), 5), "needs the parameter gamma"),
        (lambda: jv.GARCH().loss(PARAMS, Y, {"x_mean": Y[:, None]}), "parameter x_mean"),
        (lambda: jv.GARCH().loss(PARAMS, Y, {"realized": Y**2}), "name one"),
        (lambda: jv.GARCH().simulate(PARAMS, jax.random.key(0), 5, {"W": Y}), "does not use"),
        (lambda: jv.GARCH().filter(PARAMS, Y, {"mask": np.full(500, 0.5)}), "cannot weight"),
        (lambda: jv.solve(jv.GARCH(), Y, {"mask": np.full(500, 2)}), "cannot weight"),
        (lambda: jv.GARCH().loss(PARAMS, Y, {"mask": np.ones(499)}), "shape of y"),
        (lambda: jv.GARCH().loss(PARAMS, Y, loss=lambda p, h: jnp.ones(2)), "one number"),
        (lambda: jv.LogARCH().filter(jv.Params(phi=0.0, gamma=[0.1], rho=0.2), Y), "no param"),
        (lambda: FromRealized().filter(PARAMS, Y), "needs inputs"),
    ],
)
def test_the_core_drops_no_argument(x64, call, message):
    with pytest.raises(jv.InputError, match=message):
        call()


def test_a_traced_fractional_mask_spoils_the_loss(x64):
    loss = jax.jit(lambda mask: jv.GARCH().loss(PARAMS, Y, {"mask": mask}))
    assert np.isfinite(loss(np.ones(500)))
    assert np.isnan(loss(np.full(500, 0.5)))


def test_the_core_reads_the_names_of_a_losss_arguments(x64):
    found = jv.GARCH().loss(PARAMS, Y, loss=lambda h, proxy: jnp.log(h) + proxy / h)
    assert_allclose(found, jv.GARCH().loss(PARAMS, Y, loss="qlike"))


@pytest.mark.parametrize(
    "model",
    [
        jv.EWMA(0.9),
        jv.GARCH(fixed={"mu": 0, "omega": 1e-12, "alpha[1]": 0.1, "beta[1]": 0.8999}),
        pytest.param(jv.DCC(jv.EWMA(0.9)), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_draws_from_an_integrated_model_start_at_the_datas_scale(model):
    fit = jv.fit(model, DATA["returns"])
    first = np.array([fit.simulate(2, seed=seed).iloc[0] for seed in range(150)])
    level = fit.volatility.iloc[0] if model.joint else DATA["returns"].std()
    assert_allclose(np.median(np.abs(first) / level.to_numpy()), stats.norm.ppf(0.75), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jv.EGARCH(), jv.EGARCH(mean=jv.ARMA(1, 0))], ids=repr)
def test_derivatives_at_a_kink_match_differences(x64, model):
    direction = np.random.default_rng(0).normal(size=1000)

    @jax.jit
    def estimates(y):
        def solve(y):
            found = jv.solve(model, y)
            return model.layout({}).flatten(found.params), model.filter(found.params, y).residuals

        return jax.jvp(solve, (y,), (direction,), has_aux=True)

    kinks = 0
    for y in 100 * market(60, 1000)["returns"].to_numpy().T:
        found, slope, shocks = estimates(y)
        on_kink = np.abs(shocks) < 1e-7
        for step in (1e-4, -1e-4) if on_kink.any() else ():
            moved, _, shocks = estimates(y + step * direction)
            # A difference says nothing if the step left the kink, or met a second one.
            if np.array_equal(on_kink, np.abs(shocks) < 1e-7):
                assert_allclose(slope, (moved - found) / step, rtol=0.02, atol=2e-3)
                kinks += 1
    assert kinks >= 8


@pytest.mark.slow
def test_an_unconverged_fit_has_no_derivative(x64):
    def decay(y, steps):
        return jv.solve(jv.EWMA(None), y, max_steps=steps).params.decay

    both = jax.jit(jax.value_and_grad(decay))
    (early, no_slope), (_, slope) = both(Y, 1), both(Y, 200)
    assert np.isfinite(early) and np.isnan(no_slope).any()
    assert np.isfinite(slope).all()


class Driven(jv.VarianceModel):
    """Today's regressor drives tomorrow's variance."""

    lagged_inputs = ("x_variance",)

    def parameters(self):
        return [jv.Parameter("omega", 0.5, lower=1e-8, units=2)]

    def regressor_parameters(self, count):
        return [jv.Parameter("x_variance", 0.1, lower=0, size=count, units=2)]

    def step(self, params, h, shock, row):
        return params.omega + jnp.sum(params.x_variance * row["x_variance"]), h


@pytest.mark.slow
def test_a_lagged_regressor_is_read_after_its_day():
    random = np.random.default_rng(0)
    x = random.exponential(size=4001)
    y = np.sqrt(0.5 + 2 * np.roll(x, 1)) * random.normal(size=4001)
    fit = jv.fit(Driven(mean="zero"), y, x_variance=x)
    omega, slope = fit.params.iloc[0]
    assert_allclose([omega, slope], [0.5, 2], rtol=0.15)
    assert_allclose(fit.variance.iloc[1:, 0], omega + slope * x[:-1])
    assert_allclose(fit.forecast(2).variance[0], omega + slope * np.array([x[-1], x.mean()]))

    class Peeking(Driven):
        def step(self, params, h, shock, row):
            return h, super().step(params, h, shock, row)[0]

    path = Peeking(mean="zero").filter(fit.core_params(0), y, {"x_variance": x[:, None]})
    assert np.isnan(path.variance).all()
