"""Data that would change the answer are named, once; sound data are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.notices import about_origins
from jaxvol.engine.inputs import build_dataset
from tests.data.growing import extended

PRICES = jv.data.simulated_prices(3, 1001, seed=8)
RETURNS = jv.log_returns(PRICES)
# Measured with noise, on the days of the returns.
REALIZED = (RETURNS**2).ewm(alpha=0.3).mean()


def told(action, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action(*arguments, **options)
    assert len(caught) <= 1
    return str(caught[0].message) if caught else ""


def spoiled(rows, factor=None):
    prices = PRICES.copy()
    own = prices.iloc[rows, 1]
    prices.iloc[rows, 1] = own.iloc[0] if factor is None else own * factor
    return prices


@pytest.mark.parametrize("form", [jv.log_returns, lambda p: p.pct_change()[1:]])
@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize(
    ("prices", "words"),
    [
        (spoiled(slice(400, None), 1 / 2), "on 2014-07-15, like a 2-for-1 split"),
        (spoiled(slice(1000, None), 10), "on 2016-11-01, like a 1-for-10 split"),
        (spoiled(slice(400, 401), 3), "on 2014-07-15, undone in the next row"),
        (spoiled(slice(992, None)), "run is 8, starting on 2016-10-21"),
        (spoiled(slice(400, 460)), "run is 59, starting on 2014-07-16"),
    ],
    ids=["split", "reverse split", "bad price", "stale at the end", "long halt"],
)
def test_faults_are_named_in_any_kind_of_return(prices, words, form, unit):
    message = told(build_dataset, unit * form(prices))
    assert words in message and "S02" in message
    assert "S01" not in message and "\n" not in message


def test_a_short_halt_long_ago_is_not():
    assert not told(build_dataset, jv.log_returns(spoiled(slice(400, 408))))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (pd.concat([RETURNS[:510], 100 * RETURNS[510:]]), "times larger on 2014-12-17"),
        (RETURNS.set_axis(pd.Index(np.arange(45000, 44000, -1))), "count down from 45000"),
        (1 + RETURNS, "gross returns"),
        (RETURNS.cumsum() - RETURNS.cumsum().mean(), "look like levels"),
    ],
)
def test_what_is_not_one_series_of_returns(values, words):
    assert words in told(build_dataset, values)


def test_changes_in_levels_have_no_splits():
    rate = (RETURNS.cumsum() - 0.7 * (np.arange(1000) > 600)[:, None]).iloc[:, :1]
    assert "split" in told(build_dataset, rate.diff())
    assert not told(build_dataset, jv.data.differences(rate))


@pytest.mark.parametrize(
    ("returns", "realized", "words"),
    [
        (RETURNS, 1e4 * REALIZED, "per cent squared beside decimal returns"),
        (100 * RETURNS, REALIZED, "decimals beside returns in per cent"),
        (RETURNS, 252 * REALIZED, "like yearly variances;"),
        (RETURNS, REALIZED**0.5, "like volatilities;"),
        (RETURNS, 100 * (252 * REALIZED) ** 0.5, "like yearly volatilities in per cent"),
    ],
)
def test_realized_in_other_units(returns, realized, words):
    message = told(build_dataset, returns, realized)
    assert words in message
    factor = float(message.split()[3].replace(",", ""))
    assert 0.5 < factor / (realized.mean() / (returns**2).mean()).median() < 2


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (PRICES[-1:], "are they prices"),
        (100 * RETURNS[-1:], "S01, S02, S03, starting on 2016-11-01"),
        (RETURNS[-6:] / 100, "in other units"),
        (RETURNS[-6:] * [1, 100, 1], "returns of S02, starting on 2016-10-25"),
        (jv.log_returns(spoiled(slice(998, None), 1 / 3))[-6:], "3-for-1 split"),
    ],
)
def test_new_rows_are_judged_by_the_old(new, words):
    assert words in told(extended, build_dataset(RETURNS[:-6]), new)


def test_new_realized_variances_and_regressors_too():
    data = build_dataset(RETURNS[:-6], REALIZED[:-6], x_mean=RETURNS[:-6])
    rows = {"returns": RETURNS[-6:], "realized": REALIZED[-6:], "x_mean": RETURNS[-6:]}
    assert not told(extended, data, **rows)
    assert "new realized of" in told(extended, data, **rows | {"realized": 1e4 * REALIZED[-6:]})
    assert "new x_mean 'S01'" in told(extended, data, **rows | {"x_mean": PRICES[-6:]})


def test_an_update_does_not_repeat_the_fit():
    returns = jv.log_returns(spoiled(slice(980, None), 1 / 2))
    with pytest.warns(jv.JaxvolWarning, match="split"):
        data = build_dataset(returns[:-1])
    assert not told(extended, data, returns[-1:])


@pytest.mark.parametrize(
    ("empty", "words", "last"),
    [
        (slice(940, None), "end early: S02 (last seen on 2016-08-09)", "2016-08-09"),
        (slice(940, 995), "recent gap: S02 (77 days after the value on 2016-08-09)", "2016-11-01"),
        (slice(998, None), "", "2016-10-28"),
        (slice(400, 700), "", "2016-11-01"),
    ],
)
def test_forecasts_know_their_origin(empty, words, last):
    returns = RETURNS.copy()
    returns.iloc[empty, 1] = np.nan
    fit, found = jv.fit(jv.EWMA(), returns), []
    message = told(lambda: found.append(fit.forecast()))
    assert message.endswith(words) and bool(message) == bool(words)
    assert found[0].as_of.tolist() == list(pd.to_datetime(["2016-11-01", last, "2016-11-01"]))
    assert last in repr(found[0])


def test_real_markets_draw_no_warning(real):
    dow, us30, rv = jv.log_returns(real("dow29_adjclose")), real("us30_returns"), real("us30_rv5")
    for returns, realized in [(dow, None), (100 * dow, None), (us30, rv), (us30 / 100, rv / 1e4)]:
        assert not told(build_dataset, returns, realized)
        assert not about_origins(returns.notna().to_numpy(), returns.index, returns.columns)
    data = build_dataset(dow[:"2020-02-20"])
    with warnings.catch_warnings(action="error"):
        for day in dow["2020-02-21":"2020-03-24"].index:
            data = extended(data, dow.loc[[day]])


def test_real_volatilities_in_per_cent_are_told_from_variances(real):
    message = told(build_dataset, real("us30_returns"), real("us30_rv5") ** 0.5)
    assert "looks like volatilities" in message
