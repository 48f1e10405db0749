"""Published benchmarks, and `arch` wherever it defines the same model."""

import json

import jax
import pytest
from arch import arch_model
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.request import Request
from tests.arch_data import shipped_returns


@pytest.fixture(scope="module")
def published(data_dir):
    return json.loads((data_dir / "reference" / "garch_benchmarks.json").read_text())


@pytest.fixture(scope="module")
def dow(real):
    return 100 * jv.log_returns(real("dow29_adjclose"))


def test_dem_gbp(real, published):
    answers = published["fcp_garch11"]
    fit = jv.fit(jv.GARCH(start="sample"), real("dem2gbp")["ret"])
    assert list(fit.params) == ["mu", "omega", "alpha[1]", "beta[1]"]
    assert_allclose(fit.params.iloc[0], list(answers["coef"].values()), rtol=1e-5)
    assert_allclose(fit.loglik, -1106.60788, atol=1e-5)
    for kind, key in {"hessian": "se_hessian", "opg": "se_opg", "robust": "se_qmle"}.items():
        assert_allclose(fit.std_errors(kind).iloc[0], list(answers[key].values()), rtol=5e-5)


def test_nikkei(real, published):
    fit = jv.fit(jv.APARCH(start="sample"), real("nikkei_laurent").iloc[:, -1])
    coefficients = list(published["laurent_aparch11"]["coef"].values())
    assert_allclose(fit.params.iloc[0], coefficients, atol=1e-4)
    assert_allclose(fit.loglik, -6549.45752, atol=1e-5)


SAME_MODELS = [
    (jv.GARCH(2, 2, mean="zero"), {"p": 2, "q": 2, "mean": "zero"}),
    (jv.GARCH(3, 0, dist="ged"), {"p": 3, "q": 0, "dist": "ged"}),
    (jv.GJR(2, 1, jv.ARMA(2, 0), "t"), {"p": 2, "o": 2, "mean": "AR", "lags": 2, "dist": "t"}),
    (jv.EGARCH(1, 2), {"vol": "EGARCH", "o": 1, "q": 2}),
    (jv.APARCH(dist="t"), {"vol": "APARCH", "o": 1, "dist": "t"}),
]


@pytest.mark.parametrize(("model", "arguments"), SAME_MODELS, ids=repr)
def test_likelihood_and_forecasts_at_archs_estimates(x64, model, arguments):
    y = shipped_returns()["sp500"].to_numpy()[:1000]
    peer = arch_model(y, **arguments).fit(disp="off")
    steps = 5 if isinstance(model, jv.GARCH) else 1

    @jax.jit
    def evaluate(theta):
        params = model.layout({}).unflatten(theta)
        path = model.filter(params, y)
        request = Request(tuple(range(1, steps + 1)))
        return model.loss(params, y), path.variance, model.forecast(params, path.state, request, {})

    loss, variance, forecast = evaluate(peer.params.to_numpy())
    assert_allclose(-loss * peer.nobs, peer.loglikelihood, rtol=1e-11)
    assert_allclose(variance, peer.conditional_volatility**2, rtol=1e-9)
    expected = peer.forecast(horizon=steps)
    for name in ("mean", "variance", "residual_variance"):
        assert_allclose(forecast[name], getattr(expected, name).iloc[-1], rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "arguments"), [(jv.GARCH(), {}), (jv.GJR(dist="t"), {"o": 1, "dist": "t"})], ids=repr
)
@pytest.mark.parametrize("source", ["arch", "dow"])
def test_optima_are_at_least_archs(request, source, model, arguments):
    returns = (shipped_returns() if source == "arch" else request.getfixturevalue("dow"))[-1504:]
    peer = [arch_model(returns[asset], **arguments).fit(disp="off") for asset in returns]
    assert (jv.fit(model, returns).loglik > [x.loglikelihood - 1e-4 for x in peer]).all()


@pytest.mark.parametrize(("end", "best"), [("2021-10-06", -3026.1869), ("2020-10-22", -2967.5856)])
def test_intel_escapes_its_traps(dow, end, best):
    intel = dow["INTC"]
    assert_allclose(jv.fit(jv.GARCH(), intel[:end].iloc[-1504:]).loglik, best, atol=1e-3)
    stop = len(intel[:end])
    # The window may lie anywhere in a chain of warm starts.
    for earlier in range(0, 64, 3):
        run = jv.backtest(jv.GARCH(), intel.iloc[stop - 1504 - earlier : stop + 1], window=1504)
        assert_allclose(run.loglik("garch").iloc[-1], best, atol=1e-3)
