"""Weighted rows and penalties, against a plain loop that SciPy minimises."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, signal

import jaxvol as jv

RETURNS = 100 * jv.log_returns(jv.data.simulated_prices(assets=2, days=403))
Y = RETURNS["S01"].to_numpy()
MODEL = jv.GARCH(mean="zero")


def terms(theta, y, loss="likelihood"):
    omega, alpha, beta = theta
    decay = 0.94 ** np.arange(75)
    backcast = decay @ y[:75] ** 2 / decay.sum()
    inflow = omega + alpha * np.r_[backcast, y[:-1] ** 2]
    h = signal.lfilter([1], [1, -beta], inflow, zi=[beta * backcast])[0]
    qlike = np.log(h) + y**2 / h
    return {"likelihood": (qlike + np.log(2 * np.pi)) / 2, "qlike": qlike, "mse": (y**2 - h) ** 2}[
        loss
    ]


def least(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-11}
    bounds = [(1e-8, None), (0, 1), (0, 1)]
    return optimize.minimize(
        function, start, method="Nelder-Mead", bounds=bounds, options=options
    ).x


def fading(age):
    return 3 * 0.995**age


def towards_a_prior(params):
    return 400 * (params.alpha[0] + params.beta[0] - 0.8) ** 2 + 20 * params.omega**2


def flat_prior(theta):
    return towards_a_prior(jv.Params(omega=theta[0], alpha=theta[1:2], beta=theta[2:]))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["likelihood", "qlike", "mse"])
def test_the_summed_weighted_loss_plus_the_penalty_is_least(loss):
    weights = pd.Series(fading(np.arange(len(Y))[::-1]), RETURNS.index)
    weights.iloc[100:120] = 0
    fit = jv.fit(MODEL, RETURNS, loss=loss, sample_weight=weights, penalty=towards_a_prior)
    found, w = fit.params.loc["S01"].to_numpy(), weights.to_numpy()
    expected = least(lambda theta: w @ terms(theta, Y, loss) + flat_prior(theta), [0.3, 0.1, 0.7])
    assert_allclose(found, expected, atol=2e-5)
    assert_allclose(fit.loglik["S01"], -w @ terms(found, Y), rtol=1e-10)


@pytest.mark.slow
def test_weights_by_age_follow_each_window(tmp_path):
    options = {"window": 400, "sample_weight": fading, "out": tmp_path}
    run = jv.backtest({"m": MODEL}, RETURNS, **options)
    w = fading(np.arange(400)[::-1])
    for first in (0, 1):
        found, y = run.params("m").xs("S01", level="asset").iloc[first], Y[first : first + 400]
        assert_allclose(found, least(lambda x, y=y: w @ terms(x, y), found + 0.003), atol=2e-4)
        assert_allclose(run.loglik("m")["S01"].iloc[first], -w @ terms(found, y), rtol=1e-8)
    assert_frame_equal(jv.load(tmp_path).forecasts("m"), run.forecasts("m"))
    with pytest.raises(jv.InputError, match="differs from this one in its data"):
        jv.backtest({"m": MODEL}, RETURNS, **options | {"sample_weight": lambda age: 0.99**age})


@pytest.mark.slow
def test_a_saved_fit_keeps_its_weights_and_asks_for_its_penalty(tmp_path):
    fit = jv.fit(MODEL, RETURNS[:400], sample_weight=fading, penalty=towards_a_prior)
    fit.save(tmp_path)
    with pytest.raises(jv.InputError, match=r"jv.load\(penalty=\)"):
        jv.load(tmp_path).std_errors()
    assert_frame_equal(jv.load(tmp_path, penalty=towards_a_prior).std_errors(), fit.std_errors())
    with pytest.raises(jv.InputError, match="only robust"):
        fit.std_errors("hessian")

    theta, w, step = (
        fit.params.loc["S01"].to_numpy(),
        fading(np.arange(400)[::-1]),
        1e-5 * np.eye(3),
    )

    def slopes(function, x):
        return np.stack([(function(x + d) - function(x - d)) / 2e-5 for d in step], -1)

    scores = slopes(lambda x: w * terms(x, Y[:400]), theta)
    hessian = slopes(lambda x: slopes(lambda x: w @ terms(x, Y[:400]) + flat_prior(x), x), theta)
    expected = np.sqrt(np.sum((scores @ np.linalg.inv(hessian)) ** 2, axis=0))
    assert_allclose(fit.std_errors().loc["S01"], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_run_resumes_only_under_the_same_penalty(tmp_path):
    def run(strength):
        penalty = lambda p: strength * p.omega**2  # noqa: E731
        return jv.backtest({"m": MODEL}, RETURNS, window=400, penalty=penalty, out=tmp_path)

    assert_frame_equal(run(5.0).params("m"), run(5.0).params("m"))
    with pytest.raises(jv.InputError, match="differs from this one in its penalty"):
        run(5.001)


@pytest.mark.slow
def test_derivatives_in_a_decay_a_strength_and_a_fixed_value(x64):
    def outcome(x):
        model = jv.GARCH(mean="zero", dist="t", fixed={"nu": 8 * x[2]})
        weights = (0.995 * x[0]) ** jnp.arange(len(Y))[::-1]
        penalty = lambda p: x[1] * towards_a_prior(p)  # noqa: E731
        params = jv.solve(model, Y, {"sample_weight": weights}, penalty=penalty).params
        smooth = jv.solve(jv.EWMA(0.94 * x[3]), Y)
        return jv.forecast(model, params, Y, 5)["variance"].sum() + smooth.loglik

    points = 1 + 1e-5 * np.r_[np.zeros((1, 4)), np.eye(4), -np.eye(4)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(points)
    assert_allclose(slopes[0], (values[1:5] - values[5:]) / 2e-5, rtol=1e-3)
    assert np.all(np.abs(slopes[0]) > 1e-3)


def spoiled(value):
    return pd.Series(1.0, RETURNS.index).where(np.arange(len(Y)) != 7, value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sample_weight": spoiled(-1)}, f"S01.*{RETURNS.index[7].date()}.*is negative"),
        ({"sample_weight": spoiled(np.nan)}, f"S01.*{RETURNS.index[7].date()}.*is missing"),
        ({"sample_weight": np.zeros(len(Y))}, "0 on every row"),
        ({"sample_weight": lambda age: 10 - age}, "it is -1 at the age of 11"),
        ({"penalty": 0.1}, "must be a function"),
        ({"penalty": lambda p: p.alpha}, r"one finite number.*shape \(1,\)"),
        ({"penalty": lambda p: jnp.nan * p.omega}, "one finite number; it returned nan"),
        ({"penalty": lambda p: np.square(p.omega)}, "jax.numpy"),
    ],
)
def test_wrong_weights_and_penalties_are_named(options, words):
    with pytest.raises(jv.InputError, match=words):
        jv.fit(MODEL, RETURNS, **options)


def test_the_core_refuses_them_too():
    with pytest.raises(jv.InputError, match="negative in row 7"):
        jv.solve(MODEL, Y, {"sample_weight": spoiled(-1).to_numpy()})
    with pytest.raises(jv.InputError, match=r"no parameter for an optimiser.*penalty="):
        jv.solve(jv.EWMA(), Y, penalty=lambda p: p.decay)
