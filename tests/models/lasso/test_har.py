import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from tests.cases import market

DATA = {name: table[:250] for name, table in market(4, 262).items()}
REALIZED, HORIZONS = DATA["realized"], (1, 3)
NETWORK_HAR = jv.NetworkHAR(jv.networks.Nearest(2))


def means(series, spans):
    return pd.concat([series.rolling(span).mean() for span in spans], axis=1)


@pytest.mark.parametrize("log", [True, False])
def test_har_matches_statsmodels(log):
    fit = jv.fit(jv.HAR(log=log), realized=REALIZED, horizons=HORIZONS)
    asset = REALIZED.columns[2]
    y = np.log(REALIZED[asset]) if log else REALIZED[asset]
    x = sm.add_constant(means(y, (1, 5, 22)).to_numpy())
    for horizon, suffix in zip(HORIZONS, ("", "@3"), strict=True):
        ols = sm.OLS(y.shift(-horizon).to_numpy(), x, missing="drop").fit()
        names = [name + suffix for name in ("intercept", "own[1]", "own[5]", "own[22]")]
        assert_allclose(fit.params.loc[asset, names], ols.params, rtol=1e-8)
        value = x[-1] @ ols.params
        expected = np.exp(value) * np.exp(ols.resid).mean() if log else value
        assert_allclose(fit.forecast().variance.loc[horizon, asset], expected)
        if log:
            robust = ols.get_robustcov_results("HAC", maxlags=horizon - 1, use_correction=False)
            assert_allclose(fit.std_errors("robust").loc[asset, names], robust.bse)
            assert_allclose(fit.std_errors("hessian").loc[asset, names], ols.bse)


def test_levels_are_floored_and_counted():
    values = np.random.default_rng(0).lognormal(size=(262, 2)) + 9 * (np.arange(262) % 2)[:, None]
    values[[251, 255], 1] = 500  # the day after a high one is low, so these forecast below zero
    values[7] = 0
    realized = pd.DataFrame(values, columns=["calm", "spiky"])
    with pytest.warns(jv.JaxvolWarning, match="fell below") as caught:
        options = {"window": 250, "refit_every": 12, "horizons": (1, 3)}
        run = jv.backtest({"har": jv.HAR(log=False)}, realized=realized, **options)
    floor = realized[:250].where(realized > 0).min()
    found = pd.concat([run.forecasts("har", horizon=h) for h in HORIZONS])
    counts = np.isclose(found, floor).sum(axis=0)
    assert (found >= floor * (1 - 1e-12)).all(axis=None)
    assert counts[1] >= 2
    assert f"spiky ({counts[1]})" in str(caught[0].message)


def test_zeros_count_as_missing_and_negatives_are_refused():
    zeros, gaps, negative = REALIZED.copy(), REALIZED.copy(), REALIZED.copy()
    zeros.iloc[60, 1], gaps.iloc[60, 1], negative.iloc[60, 1] = 0, np.nan, -1
    place = f"{REALIZED.columns[1]} on {REALIZED.index[60].date()}"
    with pytest.warns(jv.JaxvolWarning, match=f"count as missing: 1 in all, for {place}"):
        fit = jv.fit(jv.HAR(), realized=zeros, horizons=HORIZONS)
    assert_frame_equal(fit.params, jv.fit(jv.HAR(), realized=gaps, horizons=HORIZONS).params)
    with pytest.raises(jv.InputError, match=f"{place} is negative"):
        jv.fit(jv.HAR(), realized=negative)
    with pytest.raises(jv.InputError, match="too few rows"):
        jv.fit(jv.HAR(), realized=0 * REALIZED)


def test_a_short_series_has_no_estimate():
    realized = REALIZED.copy()
    realized.iloc[:-30, 0] = np.nan
    with pytest.warns(jv.JaxvolWarning, match="too short"):
        fit = jv.fit(jv.HAR(), realized=realized, horizons=HORIZONS)
    assert fit.status.tolist() == ["too_short", *["converged"] * 3]


@pytest.mark.slow
def test_recovery_from_simulation_in_the_core(x64):
    model = jv.HAR()
    truth = jv.Params(intercept=-0.9, own=[0.4, 0.3, 0.2], sigma=0.5, smearing=1.13)
    realized = jax.jit(lambda key: model.simulate(truth, key, 20_000))(jax.random.key(0))
    found = jv.solve(model, realized).params
    assert_allclose(found.own, truth.own, atol=0.04)
    assert_allclose(found.smearing, np.exp(0.5**2 / 2), rtol=0.01)
    assert_allclose(jax.jit(model.loss)(found, realized), found.sigma**2)


@pytest.mark.slow
def test_network_har_matches_a_pooled_regression():
    fit = jv.fit(NETWORK_HAR, **DATA, horizons=HORIZONS)
    weights = jv.networks.weight_matrix(NETWORK_HAR.network, DATA["returns"])
    logs, shocks = np.log(REALIZED), DATA["returns"] / REALIZED**0.5
    sources = [(logs, (1, 5, 22, 66)), (shocks, (1, 5))]
    blocks = []
    for index, asset in enumerate(logs):
        columns = [
            means(s, spans) for t, spans in sources for s in (t[asset], t @ weights.loc[asset])
        ]
        blocks.append(np.hstack([*columns, np.eye(4)[[index] * len(logs)]])[65:])
    x, y = np.vstack([block[:-1] for block in blocks]), logs[66:].to_numpy().T.ravel()
    dates = np.tile(np.arange(len(logs) - 66), 4)
    ols = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": dates, "use_correction": False})
    assert_allclose(fit.common[:12], ols.params[:12], rtol=1e-7)
    assert_allclose(fit.std_errors(common=True)[:12], ols.bse[:12], rtol=1e-7)
    assert_allclose(fit.forecast().log_realized.loc[1], [b[-1] @ ols.params for b in blocks])


def test_network_har_without_returns_and_with_a_late_listing():
    realized = REALIZED.copy()
    realized.iloc[:120, 0] = realized.iloc[200:215, 1] = np.nan
    fit = jv.fit(NETWORK_HAR, realized=realized, horizons=HORIZONS)
    assert fit.common.filter(like="return").empty
    assert np.isfinite(fit.forecast().variance).all(axis=None)
    assert fit.variance.notna().idxmax().iloc[0] == realized.index[120 + 66]


@pytest.mark.slow
def test_known_scores_on_us_stocks(real):
    models = {
        "garch": jv.GARCH(),
        "levels": jv.HAR(log=False),
        "logs": jv.HAR(),
        "network": jv.NetworkHAR(jv.networks.Threshold(1)),
    }
    returns, realized = (real(f"us30_{name}")[-2500:] for name in ("returns", "rv5"))
    run = jv.backtest(models, returns, realized=realized, window=1500, refit_every=1000)
    ratios = {name: realized[1500:] / run.forecasts(name) for name in models}
    scores = [(x - np.log(x) - 1).mean(axis=None) for x in ratios.values()]
    assert_allclose(scores, [0.2378, 0.1806, 0.1672, 0.1639], atol=0.003)
    assert scores[3] < scores[2]


@pytest.mark.parametrize("memory", [(), (5, 1), (0, 5), 22, (1, 1)])
def test_bad_memory(memory):
    with pytest.raises(jv.InputError, match="memory"):
        jv.HAR(memory=memory)
