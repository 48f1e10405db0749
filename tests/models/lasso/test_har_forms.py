"""HAR with regressors, other realized measures, weights, and the total of several days."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from tests.cases.lasso import with_measures
from tests.models.lasso.test_har import means

DATA = with_measures(2, 262)
REALIZED, MEASURES = DATA["realized"], DATA["measures"]
RNG = np.random.default_rng(4)
VIX = pd.DataFrame({"vix": RNG.normal(size=262)}, REALIZED.index)
WEIGHTS = pd.Series(RNG.uniform(0, 2, 262).round(1), REALIZED.index)
ASSET = REALIZED.columns[1]


def cut(rows):
    measures = {name: x[rows] for name, x in MEASURES.items()}
    return {"realized": REALIZED[rows], "measures": measures, "x_variance": VIX[rows]}


@pytest.mark.slow
@pytest.mark.parametrize("log", [True, False])
def test_every_regressor_and_the_total_match_statsmodels(log):
    model = jv.HAR(log, measures=MEASURES, cumulative=True, covariates=True)
    weights = WEIGHTS[:250] if log else 1 + 0 * WEIGHTS[:250]
    options = {"sample_weight": weights} if log else {}
    fit = jv.fit(model, **cut(slice(250)), horizons=(1, 5), **options)
    forecast = fit.forecast(x_variance=VIX[250:255])

    rv, rq, bv, down = (x[ASSET][:250] for x in (REALIZED, *MEASURES.values()))
    y = np.log(rv) - np.average(np.log(rv), weights=weights) if log else rv
    unit = rv if log else 1
    extras = [rq**0.5 * y / unit, (rv - bv).clip(lower=0) / unit, down / unit, VIX.shift(-1)[:250]]
    x = sm.add_constant(pd.concat([means(y, (1, 5, 22)), *extras], axis=1).to_numpy())
    sizes = np.nanmean(np.abs(x), axis=0)
    names = ["intercept", "own[1]", "own[5]", "own[22]", "quarticity[1]", "jump[1]"]
    names += ["downside[1]", "x_variance[vix]"]
    for suffix, days in {"": (1, 1), "@5": (1, 5), "@1..5": (5, 5)}.items():
        width, horizon = days
        target, rows = rv.rolling(width).mean(), slice(21, -horizon)
        target = (np.log(target) if log else target).to_numpy()[21 + horizon :]
        w = weights.to_numpy()[21 + horizon :]
        wls = sm.WLS(target, x[rows] / sizes, w).fit()
        robust = wls.get_robustcov_results("HAC", maxlags=horizon - 1, use_correction=False)
        labels = [name + suffix for name in names]
        assert_allclose(fit.params.loc[ASSET, labels], wls.params / sizes, rtol=1e-6)
        assert_allclose(fit.std_errors().loc[ASSET, labels], robust.bse / sizes, rtol=1e-6)
        value = x[-1] / sizes @ wls.params
        expected = np.exp(value) * np.average(np.exp(wls.resid), weights=w) if log else value
        found = forecast.cumulative_variance if width > 1 else forecast.variance
        assert_allclose(found.loc[horizon, ASSET], width * expected)
    assert_allclose(forecast.cumulative_variance.loc[1], forecast.variance.loc[1])


@pytest.mark.slow
def test_no_regressor_looks_ahead():
    def totals(data):
        model = jv.HAR(measures=MEASURES, cumulative=True, covariates=True)
        run = jv.backtest(model, **data, window=250, refit_every=2, horizons=(1, 3))
        return run.forecasts("har", "cumulative_variance", 3)

    before = totals(cut(slice(None)))
    for name in (*MEASURES, "x_variance"):
        data = cut(slice(None))
        place = data if name == "x_variance" else data["measures"]
        place[name] = place[name].mul(np.where(np.arange(262) < 255, 1, 0.3), axis=0)
        known = 5 if name == "x_variance" else 6  # Its row t is known a day sooner.
        after = totals(data)
        assert_frame_equal(after[:known], before[:known], check_exact=True)
        assert (after.iloc[known] != before.iloc[known]).all()


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("bipower", np.nan, f"'bipower' of {REALIZED.columns[0]} on .* is missing"),
        ("downside", 100, "exceeds the realized variance"),
        ("quarticity", 1e8, "same units"),
    ],
)
def test_a_wrong_measure_is_named(name, factor, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(jv.HAR(measures=name), realized=REALIZED, measures={name: factor * MEASURES[name]})


def test_bad_forms_and_horizons():
    with pytest.raises(jv.InputError, match="a measure must be one of"):
        jv.HAR(measures="jump")
    with pytest.raises(jv.InputError, match="quarticity"):
        jv.fit(jv.HAR(measures="quarticity"), realized=REALIZED)
    params = jv.Params(intercept=0.0, own=[0.3, 0.3, 0.3], smearing=1.0)
    with pytest.raises(jv.InputError, match="lack some of"):
        jv.forecast(jv.HAR(), params, np.ones(30), 2)


@pytest.mark.slow
def test_measures_keep_their_units_and_survive_saving_and_updating(tmp_path):
    def scaled(rows, factor):
        data = cut(rows)
        powers = {"quarticity": 2, "bipower": 1, "downside": 1}
        measures = {name: x * factor ** powers[name] for name, x in data["measures"].items()}
        return data | {"realized": factor * data["realized"], "measures": measures}

    def total(factor):
        model = jv.HAR(measures=MEASURES, cumulative=True, covariates=True)
        options = {"horizons": (1, 5), "sample_weight": WEIGHTS[:250]}
        jv.fit(model, **scaled(slice(250), factor), **options).save(tmp_path / str(factor))
        fit = jv.load(tmp_path / str(factor)).update(**scaled(slice(250, 252), factor))
        return fit.forecast(x_variance=VIX[252:257]).cumulative_variance / factor

    assert_allclose(total(10_000), total(1), rtol=1e-7)


def test_regressors_meant_for_another_model_are_left_alone():
    with pytest.raises(jv.InputError, match="does not use x_variance=; covariates=True"):
        jv.fit(jv.HAR(), realized=REALIZED, x_variance=VIX)
