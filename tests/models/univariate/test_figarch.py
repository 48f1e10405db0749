import jax
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import FIGARCH, ConstantMean
from hypothesis import given
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.arch_data import shipped_returns
from tests.models.univariate.plain import SEEDS

Y = shipped_returns()["sp500"].to_numpy()[:1300].copy()


@pytest.mark.parametrize(
    ("p", "q", "truncation", "theta"),
    [
        (1, 1, 1000, [0.03, 0.05, 0.1, 0.45, 0.5]),
        pytest.param(0, 1, 1200, [0.03, 0.05, 0.45, 0.3], marks=pytest.mark.slow),
        pytest.param(1, 0, 3, [0.03, 0.5, 0.2, 0.3], marks=pytest.mark.slow),
    ],
)
def test_equals_arch_at_equal_parameters(x64, p, q, truncation, theta):
    model = jv.FIGARCH(p, q, truncation=truncation)
    theirs = ConstantMean(Y, volatility=FIGARCH(p, q, truncation=truncation)).fix(theta)
    assert model.layout({}).labels == list(theirs.params.index)
    params = model.layout({}).unflatten(np.array(theta))
    loss, ahead = jax.jit(lambda p: (model.loss(p, Y), jv.forecast(model, p, Y, 8)))(params)
    assert_allclose(-len(Y) * loss, theirs.loglikelihood, rtol=1e-13)
    assert_allclose(ahead["variance"], theirs.forecast(horizon=8).variance.iloc[-1])


RICH = jv.FIGARCH(mean=jv.ARMA(1, 1), start="sample", truncation=301)


@jax.jit
def both_ways(theta, y, x):
    y, inputs, _ = RICH.window(y, {"x_mean": x})
    params, stand_in = RICH.layout(inputs).unflatten(theta), RICH._stand_in()
    lagged = RICH._for_stand_in(y, inputs)
    state, exact = RICH.run(params, RICH.begin(params, y, inputs), y, inputs)
    close = stand_in.run(params, stand_in.begin(params, y, lagged), y, lagged)[1]
    return exact["variance"], close["variance"], state, RICH.condition(params, y, inputs)


@given(SEEDS)
@pytest.mark.slow
def test_the_stand_in_has_the_same_variances_up_to_every_bound(x64, seed):
    rng = np.random.default_rng(seed)
    d, phi, beta = np.clip(rng.uniform(-0.3, 1.3, 3), 0, [1 - 1e-4, 1, 1])
    phi *= (1 - d) / 2
    theta = np.array([*rng.uniform(-0.6, 0.6, 4), 0.01, phi, d, beta * (d + phi)])
    y = np.where(rng.random(800) < 0.05, np.nan, rng.standard_t(5, 800))
    exact, close, *states = both_ways(theta, y, rng.normal(size=(800, 1)))
    rows = slice(1, np.isfinite(y).sum())
    assert_allclose(close[rows], exact[rows], rtol=1e-7)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), *states)


@pytest.mark.slow
def test_fits_as_arch_does_and_recovers(recovered):
    truth = jv.Params(mu=0.03, omega=0.04, phi=0.15, d=0.45, beta=0.5)
    fit, errors = recovered(jv.FIGARCH(), truth)
    peer = arch_model(fit.returns.iloc[:, 0].to_numpy(copy=True), vol="FIGARCH")
    ours = fit.params.iloc[0].to_numpy(copy=True)
    assert_allclose(fit.loglik, peer.fix(ours).loglikelihood, atol=1e-7, rtol=0)
    theirs = peer.fit(disp="off", starting_values=ours)
    assert fit.loglik.iloc[0] > theirs.loglikelihood - 1e-6
    assert_allclose(errors, theirs.std_err, rtol=5e-3)
    assert_allclose(
        fit.forecast(5).variance.iloc[:, 0], peer.fix(ours).forecast(horizon=5).variance.iloc[-1]
    )
    assert_allclose(
        fit.forecast(5, method="simulation").variance, fit.forecast(5).variance, rtol=0.02
    )


def test_bad_arguments():
    with pytest.raises(jv.InputError, match="p must be one of 0, 1"):
        jv.FIGARCH(2)
    with pytest.raises(jv.InputError, match="break a constraint"):
        jv.FIGARCH(fixed={"phi": 0.4, "d": 0.5})
