import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.core.panel import Panel
from jaxvol.models.univariate.months import by_day
from tests.models.univariate.plain import SEEDS, backcast


def weights(w, lags):
    shape = (1 - np.arange(1, lags + 1) / (lags + 1)) ** (w - 1)
    return shape / shape.sum()


def plain_loop(y, mu, alpha, beta, levels):
    square = backcast((y - y.mean()) ** 2)
    g, h = square / levels[0], []
    for level, value in zip(levels, y, strict=True):
        g = 1 - alpha - beta + alpha * square / level + beta * g
        square = (value - mu) ** 2
        h.append(level * g)
    return h


ON_REALIZED = jv.GARCHMIDAS("realized", 3)


@jax.jit
def both_ways(theta, y, x):
    y, inputs, _ = ON_REALIZED.window(y, {"realized": x})
    params, lagged = ON_REALIZED.layout({}).unflatten(theta), ON_REALIZED._for_stand_in(y, inputs)
    return [
        model.run(params, model.begin(params, y, given), y, given)[1]["variance"]
        for model, given in ((ON_REALIZED, inputs), (ON_REALIZED._stand_in(), lagged))
    ]


@given(SEEDS)
def test_on_past_variance_it_equals_a_plain_loop(x64, seed):
    rng = np.random.default_rng(seed)
    mu, alpha, beta, m, slope, w = theta = rng.uniform([-1, 0, 0, 0, 0, 1], [1, 0.2, 0.8, 1, 1, 9])
    y, x = rng.normal(size=150), np.where(rng.random(150) < 0.1, np.nan, rng.lognormal(size=150))
    filled = np.where(np.isnan(x), y * y, x)
    line = np.r_[np.full(66, backcast(filled)), filled]
    months = np.array([line[t : t + 66].reshape(3, 22).mean(axis=1)[::-1] for t in range(150)])
    expected = plain_loop(y, mu, alpha, beta, m + slope * months @ weights(w, 3))
    assert_allclose(both_ways(theta, y, x), [expected] * 2)


@pytest.mark.slow
def test_recovery_on_squared_returns(recovered):
    truth = jv.Params(mu=0.03, alpha=0.1, beta=0.7, m=0.3, theta=0.7, w=3.0)
    assert recovered(jv.GARCHMIDAS(lags=6), truth)[1]["theta"] < 0.1


MONTHS = pd.period_range("1995-01", "2024-12", freq="M")
SERIES = pd.Series(np.random.default_rng(0).normal(100, 20, len(MONTHS)), MONTHS)


def on_days(days, series=SERIES, **arguments):
    days = pd.DatetimeIndex(days)
    panel = Panel(np.zeros((len(days), 1)), ("ACME",), days.to_numpy())
    model = jv.GARCHMIDAS(series, 2, **arguments)
    return {k: x[:, 0] for k, x in by_day(model.on, panel, model.lags, model.delay).items()}


def test_a_month_counts_once_it_is_over_and_published():
    january, february, march = SERIES["2024-01":"2024-03"]
    found = on_days(["2024-03-28", "2024-03-29", "2024-04-01"])
    assert_array_equal(found["monthly"], [[february, january]] * 2 + [[march, february]])
    assert_array_equal(found["next_monthly"], [np.nan, march, np.nan])
    every_day = on_days(pd.date_range("2024-03-23", "2024-03-31"))
    assert_array_equal(every_day["next_monthly"], [np.nan] * 8 + [march])
    assert_array_equal(on_days(["2024-04-01"], delay=1)["monthly"], [[february, january]])
    assert jv.GARCHMIDAS(SERIES.to_timestamp(how="end")[::-1]) == jv.GARCHMIDAS(SERIES)


def test_a_series_that_does_not_cover_the_returns():
    with pytest.raises(jv.InputError, match=r"no value for 1994-12.* ACME on 1995-02-10 needs"):
        on_days(["1995-02-10", "1995-03-10"])
    with pytest.raises(jv.InputError, match=r"no value for 2025-01.* ACME on 2025-02-03"):
        on_days(["2025-01-31", "2025-02-03"])
    with pytest.raises(jv.InputError, match="no value for 2010-05"):
        on_days(["2010-07-01"], SERIES.mask(MONTHS == "2010-05"))
    with pytest.raises(jv.InputError, match="more than one value in 2024-01"):
        jv.GARCHMIDAS(pd.Series(1.0, pd.bdate_range("2024-01-01", periods=40)))
    with pytest.raises(jv.InputError, match="one series of monthly values, indexed by dates"):
        jv.GARCHMIDAS(SERIES.to_numpy())
    with pytest.raises(jv.InputError, match="returns that are indexed by dates"):
        jv.fit(jv.GARCHMIDAS(SERIES), np.random.default_rng(0).normal(size=300))
    with pytest.raises(jv.InputError, match="delay= is for a monthly series"):
        jv.GARCHMIDAS(delay=1)


@pytest.mark.slow
def test_on_a_monthly_series(recovered, tmp_path):
    model, days = jv.GARCHMIDAS(SERIES, 6), pd.bdate_range("1996-01-01", "2024-05-31")
    lags = np.column_stack([SERIES.shift(k)[days.to_period("M")] for k in range(1, 7)])
    truth = jv.Params(mu=0.03, alpha=0.08, beta=0.8, m=-4.0, theta=0.04, w=3.0)
    y = np.asarray(model.simulate(truth, jax.random.key(0), len(days), {"monthly": lags}))
    returns = pd.Series(y, days)
    fit, errors = recovered(model, truth, returns[:"2024-03-28"])
    assert errors["theta"] < 0.01

    mu, alpha, beta, m, slope, w = fit.params.iloc[0]
    later = fit.update(returns["2024-03-29":])
    expected = plain_loop(y, mu, alpha, beta, np.exp(m + slope * lags @ weights(w, 6)))
    assert_allclose(later.variance.iloc[200:, 0], expected[200:])
    # The last day of March already forecasts with March's value.
    month_end = fit.update(returns["2024-03-29":"2024-03-29"])
    assert_allclose(month_end.forecast().variance.iloc[0], later.variance.loc["2024-04-01"])
    month_end.save(tmp_path / "fit")
    assert_frame_equal(jv.load(tmp_path / "fit").forecast().variance, month_end.forecast().variance)

    changed = SERIES.mask(MONTHS >= "2024-04", 0)
    models = {"true": model, "changed": jv.GARCHMIDAS(changed, 6)}
    run = jv.backtest(models, returns, window=len(days) - 60, refit_every=5)
    true, other = (run.forecasts(name).iloc[:, 0] for name in models)
    assert true[:"2024-04-30"].equals(other[:"2024-04-30"])
    assert (true["2024-05-01":] != other["2024-05-01":]).all()
