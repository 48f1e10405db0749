"""A book's filters, its paths, the desk's tools, and the backtest of the nightly figure."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from tests.api.test_risk import BOOK, HELD, RETURNS, tail

FIGURES = ["value_at_risk", "expected_shortfall"]
DATES = RETURNS.index
quiet = pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")


def fitted(returns):
    return jv.fit(jv.GARCH(), returns)


@pytest.fixture(scope="module")
def fit():
    return fitted(RETURNS)


@pytest.fixture(scope="module")
def risk(fit):
    groups = {"S01": "a", "S02": "b", "S04": "a", "S03": "b", "ZZZ": "c"}
    return jv.risk(fit, BOOK, paths=500, groups=groups)


def manual_volatility(profits):
    n = len(profits)
    largest = 5 * sorted(abs(profits))[int(0.95 * n)]
    p = profits.clip(-largest, largest)
    m = np.mean(p**2)
    fast, slow, falls = [m], [m], [0.0]
    for profit in p:
        fast.append(0.82 * fast[-1] + 0.18 * profit**2)
        slow.append(0.97 * slow[-1] + 0.03 * profit**2)
        falls.append(0.82 * falls[-1] + 0.18 * (p.mean() - profit))
    e = np.sqrt(0.12 * m + 0.45 * np.array(fast) + 0.43 * np.array(slow))
    x, y = falls[:n] / e[:n], abs(p) / e[:n]
    leverage = np.clip(x @ (y / y.mean() - 1) / (x @ x + 4), -0.5, 0.5)
    s = np.maximum(e + leverage * np.array(falls), e / 2)
    return s * np.minimum(p**2 / s[:n] ** 2, 50).mean() ** 0.5


def manual_weight(p, s, exposures, z):
    z = z.clip(-10, 10)
    moments = z.T @ z / len(z)
    a, grid = np.sqrt([v @ moments @ v for v in exposures]), np.linspace(0, 1, 11)
    mixes = [(1 - u) * a + u * s for u in grid]
    losses = np.array([np.sum(np.log(h) + 3 * np.log(1 + p**2 / (3 * h**2))) for h in mixes])
    mean = np.average(grid, weights=np.exp(-0.1 * (losses - losses.min())))
    return np.clip(0.5 + 1.2 * (mean - 0.5), 0, 1)


@pytest.mark.parametrize("filter", ["auto", "assets", "book"])
def test_one_day_equals_a_loop_written_from_the_manual(fit, filter):
    values, forecast = BOOK.to_numpy(), fit.forecast()
    simple, z = np.expm1(RETURNS[HELD].to_numpy()), fit.std_residuals[HELD].to_numpy()
    mean, volatility = (x[HELD].to_numpy()[0] for x in (forecast.mean, forecast.volatility))
    profits, exposures = simple @ values, fit.volatility[HELD].to_numpy() * values
    s = manual_volatility(profits)
    w = manual_weight(profits[-500:], s[-501:-1], exposures[-500:], z[-500:])
    assert 0 < w < 1
    w, losses = {"auto": w, "assets": 0, "book": 1}[filter], []
    for t in range(len(z)):
        by_assets = np.exp(mean + volatility * z[t]) - 1
        by_book = np.maximum(simple[t] * s[-1] / s[t], -1)
        losses.append(-values @ ((1 - w) * by_assets + w * by_book))
    risk = jv.risk(fit, BOOK, 1, filter=filter)
    assert risk.settings["book_weight"] == pytest.approx(w)
    assert_allclose(risk.summary().loc[1, FIGURES], tail(losses, 0.01, 0.025), rtol=1e-9)


def test_units_and_the_order_of_columns_do_not_matter(risk):
    other = jv.risk(fitted(RETURNS.iloc[:, ::-1]), BOOK / 1e9, paths=500)
    assert_allclose(1e9 * other.summary()[FIGURES], risk.summary()[FIGURES], rtol=1e-6)


def test_a_hedge_with_the_index_holds():
    members = RETURNS.iloc[:, :3]
    fit = fitted(members.assign(index=np.log1p(np.expm1(members).mean(axis=1))))
    long = dict.fromkeys(members, 1e6)
    alone, hedged, apart = (
        jv.risk(fit, book, paths=500, filter=filter).value_at_risk
        for book, filter in [
            (long, "auto"),
            (long | {"index": -3e6}, "auto"),
            (long | {"index": -3e6}, "assets"),
        ]
    )
    assert hedged[1] < 1e-9 * alone[1] and hedged[10] < 0.05 * alone[10]
    assert apart[1] > 0.05 * alone[1]


@quiet
@pytest.mark.parametrize("filter", ["assets", "book"])
def test_paths_keep_a_lag_and_lose_the_drift(filter):
    news, own = np.random.default_rng(0).standard_normal((2, 601))
    moves = {"west": news[1:], "east": 0.8 * news[:-1] + 0.6 * own[1:]}
    returns = 0.01 * pd.DataFrame(moves, DATES)
    fit = jv.fit(jv.EWMA(0.995), returns - returns.mean() + 0.002)
    losses = jv.risk(fit, [1, 1], paths=500, filter=filter).scenarios["loss"]
    assert abs(losses[10].mean()) < 0.1 * losses[10].std()
    assert losses[10].std() / losses[1].std() == pytest.approx(17.2**0.5, rel=0.1)


@quiet
def test_a_bad_print_is_bounded_named_and_can_be_excluded(risk):
    returns = RETURNS.copy()
    returns.iloc[200:202, 3] += np.log([10, 0.1])
    fit = fitted(returns)
    with pytest.warns(jv.JaxvolWarning, match=f"one date decides.*S04 on {DATES[200].date()}"):
        assert jv.risk(fit, BOOK, paths=500).expected_shortfall[10] < 10 * BOOK.abs().sum()
    for dates in (DATES[200:201], DATES[200:202]):
        mended = jv.risk(fit, BOOK, paths=500, exclude=[("S04", str(x.date())) for x in dates])
        assert_allclose(mended.summary(), risk.summary(), rtol=0.05)
        assert not mended.notes and len(mended.to_dict()["exclude"]) == len(dates)
        period = DATES[195], DATES[205]
        assert mended.stress(*period).loss == pytest.approx(risk.stress(*period).loss)


@quiet
def test_the_seed_hardly_moves_ten_days(fit):
    found = [jv.risk(fit, BOOK, 10, seed=x, paths=4000).value_at_risk[10] for x in range(5)]
    assert 1 < max(found) / min(found) < 1.05


@quiet
def test_the_dates_are_those_on_which_most_of_the_book_traded(risk):
    returns = RETURNS.reindex(pd.date_range(DATES[0], DATES[-1]))
    returns["S03"] = np.random.default_rng(0).normal(0, 0.03, len(returns))
    for book in (BOOK, {**BOOK, "S03": 1.0}):
        found = jv.risk(fitted(returns), book, 1)
        assert set(found.scenarios["date"]) == set(DATES)
        assert found.value_at_risk[1] == pytest.approx(risk.value_at_risk[1], rel=1e-3)


@quiet
def test_a_young_share_class_keeps_its_hedge_and_may_have_a_proxy():
    returns = RETURNS.assign(S02=RETURNS["S01"] + 0.05 * RETURNS["S03"].to_numpy()[::-1])
    pair = {"S01": 1e6, "S02": -1e6}
    whole = jv.risk(fitted(returns), pair, 1).value_at_risk[1]
    returns.iloc[:-200, 1] = np.nan
    fit = fitted(returns)
    for proxies in (None, {"S02": "S01"}):
        assert whole / 2 < jv.risk(fit, pair, 1, proxies=proxies).value_at_risk[1] < 2 * whole
    assert jv.risk(fit, pair, 1, proxies={"S02": "S04"}).value_at_risk[1] > 4 * whole
    alone = [jv.risk(fit, {"S02": 1e6}, 1, proxies=x) for x in (None, {"S02": "S01"})]
    assert [len(x.scenarios) for x in alone] == [200, 600]
    early = alone[1].stress(DATES[10], DATES[20])
    assert early.loss == pytest.approx(-1e6 * np.expm1(RETURNS["S01"][10:21].sum()), abs=1e4)
    assert "S02" in early.notes[0]

    returns.iloc[:-10, 1] = np.nan
    fit = fitted(returns)
    new, old = (jv.risk(fit, {x: 1e6}, paths=500, proxies={"S02": "S01"}) for x in ("S02", "S01"))
    assert_frame_equal(new.summary(), old.summary())
    assert not new.stand_ins and "proxy S01" in new.notes[0]


@quiet
def test_a_constant_price_is_cash(risk):
    found = jv.risk(fitted(RETURNS.assign(S03=0.0)), {**BOOK, "S03": 5e6}, paths=500)
    assert_allclose(found.summary(), risk.summary(), rtol=1e-6)
    assert "S03 has never moved" in found.notes[0] and not found.stand_ins


def test_groups(fit, risk):
    table = risk.by_group
    assert list(table.index) == [(1, "a"), (1, "b"), (10, "a"), (10, "b")]
    assert_allclose(table["contribution"].groupby("horizon").sum(), risk.expected_shortfall)
    alone = jv.risk(fit, BOOK[["S01", "S04"]], paths=500).summary()
    assert_allclose(table.xs("a", level="group")[FIGURES], alone[FIGURES])
    saved = json.loads(json.dumps(risk.to_dict(), allow_nan=False))
    assert saved["by_group"]["b"]["contribution"]["10"] == table.loc[(10, "b"), "contribution"]
    assert saved["sampling_error"]["value_at_risk"]["1"] == risk.sampling_error.iloc[0, 0]
    with pytest.warns(jv.JaxvolWarning, match="groups leaves out S02, S04"):
        assert len(jv.risk(fit, BOOK, 1, groups={"S01": "a"}).by_group) == 2


def test_what_if_and_the_assets_scenarios(fit, risk):
    after = risk.what_if({"S03": 2e5, "S02": -5e5})
    fresh = jv.risk(fit, {**BOOK, "S03": 2e5, "S02": 0}, paths=500)
    assert_frame_equal(after.contributions, fresh.contributions)
    assert after.groups.to_dict() == {"S01": "a", "S03": "b", "S04": "a"}
    assert_allclose(-risk.scenario_returns() @ risk.positions, risk.scenarios["loss"], atol=1e-6)
    assert_frame_equal(risk.scenario_returns(10), risk.scenario_returns().loc[10])


def test_stress(risk):
    week = risk.stress(DATES[20], str(DATES[24].date()))
    assert_allclose(week.contributions, -BOOK * np.expm1(RETURNS[HELD][20:25].sum()))
    assert (week.days, week.value_at_risk) == (5, None)
    assert risk.stress(DATES[20]).loss == pytest.approx(-np.expm1(RETURNS[HELD].iloc[20]) @ BOOK)
    year = risk.stress("2014", "2014")
    daily = -np.expm1(RETURNS.loc["2014", HELD]) @ BOOK
    assert_allclose([year.value_at_risk[1], year.expected_shortfall[1]], tail(daily, 0.01, 0.025))
    assert json.loads(json.dumps(year.to_dict()))["days"] == len(daily)


@quiet
def test_the_sampling_error_is_the_spread_over_histories():
    rng, figures, errors = np.random.default_rng(0), [], []
    for _ in range(20):
        fit = jv.fit(jv.EWMA(0.999), pd.Series(rng.normal(0, 0.01, 600), DATES, name="A"))
        risk = jv.risk(fit, [1.0], paths=500, filter="assets")
        figures.append(risk.summary()[FIGURES])
        errors.append(risk.sampling_error)
    assert_allclose(np.mean(errors, axis=0), np.std(figures, axis=0), rtol=0.4)


def test_bad_arguments(fit, risk):
    for options, message in [
        ({"filter": "both"}, "filter must be one of"),
        ({"filter": "book", "method": "normal"}, "is for method='historical'"),
        ({"groups": ["a"]}, "groups must be a dict"),
        ({"proxies": {"S01": "XYZ"}}, "not in the data: XYZ"),
        ({"proxies": {"S01": "S01"}}, "cannot be one"),
        ({"exclude": ("S01", "2014-03-03")}, "pairs"),
        ({"exclude": [("XYZ", "2014-03-03")]}, "not in the data: XYZ"),
        ({"exclude": [("S01", "2014-03-02")]}, "S01 on 2014-03-02.*no return"),
        ({"exclude": [("S01", "soon")]}, "expected dates"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            jv.risk(fit, BOOK, 1, **options)
    for call, message in [
        (lambda: risk.stress("2008-09-01", "2014-03-03"), "beyond the fit's returns"),
        (lambda: risk.stress("2014-03-05", "2014-03-03"), "before its start"),
        (lambda: risk.stress("2014-03-02"), "no held asset has a return"),
        (lambda: risk.what_if(-BOOK), "holds nothing"),
        (lambda: risk.what_if({"XYZ": 1}), "trades names assets"),
        (lambda: jv.risk(fit, BOOK, 1).by_group, "needs groups="),
    ]:
        with pytest.raises(jv.InputError, match=message):
            call()


# Backtests.


def rolled(returns, model=None):
    return jv.backtest({"m": model or jv.GARCH()}, returns[:400], window=250, refit_every=50)


@pytest.fixture(scope="module")
def run():
    return rolled(RETURNS)


@quiet
@pytest.mark.parametrize(
    ("model", "days", "options"),
    [
        (jv.GARCH(), 1, {}),
        (jv.GARCH(), 10, {"paths": 500, "seed": 3, "level": 0.05}),
        pytest.param(jv.PanelVol(), 10, {"paths": 500}, marks=pytest.mark.slow),
        pytest.param(jv.EWMACovariance(), 10, {"method": "t"}, marks=pytest.mark.slow),
    ],
)
def test_a_backtests_row_is_that_nights_risk(model, days, options):
    returns = RETURNS.copy()
    if model.joint:
        returns.iloc[:150, 1] = returns.iloc[::17, 3] = np.nan
    found = rolled(returns, model).book_risk("m", BOOK, days, **options)
    assert found.index.equals(DATES[249 + days : 400 : days])
    night = jv.fit(model, returns[50:300]).update(returns[300:320])
    row, said = found.loc[DATES[319 + days]], jv.risk(night, BOOK, days, **options)
    assert_allclose(row[FIGURES], said.summary().loc[days, FIGURES], rtol=1e-3)
    assert row["profit"] == pytest.approx(np.expm1(returns[HELD][320 : 320 + days].sum()) @ BOOK)


def test_a_dated_book_stands_from_its_close_to_the_next(run):
    other = pd.Series({"S03": -2e6})
    books = pd.DataFrame([dict(BOOK), dict(other), {}, dict(BOOK)], DATES[[300, 315, 340, 350]])
    found = run.book_risk("m", books[::-1])
    assert found.index.equals(DATES[301:400])
    first, second = run.book_risk("m", BOOK), run.book_risk("m", other)
    parts = [first[51:66], second[66:91], 0 * first[91:101], first[101:]]
    assert_allclose(found, pd.concat(parts))
    profits = run.book_risk("m", books, 10, paths=500)["profit"]
    assert profits[DATES[320]] == pytest.approx(np.expm1(RETURNS[HELD][311:321].sum()) @ BOOK)
    for bad, message in [
        (books.assign(XYZ=[0, 1, 0, 0]), f"XYZ, first on {DATES[315].date()}"),
        (books.shift(900, "D"), "no 1-day period"),
        (books.reset_index(drop=True), "a row for each date"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            run.book_risk("m", bad)


@quiet
def test_a_backtest_never_looks_ahead_and_can_exclude(run):
    returns = RETURNS.copy()
    returns.iloc[:100, 1] = returns.iloc[::17, 0] = np.nan
    changed = returns.copy()
    changed[330:] *= 3
    changed.iloc[330:, 3] = np.nan
    first, second = (rolled(x).book_risk("m", BOOK)["value_at_risk"] for x in (returns, changed))
    assert first.index[~np.isclose(first, second, rtol=1e-9)][0] == DATES[331]

    returns = RETURNS.copy()
    returns.iloc[280:282, 3] += np.log([10, 0.1])
    found = rolled(returns).book_risk("m", BOOK, exclude=[("S04", DATES[280])])
    clean = run.book_risk("m", BOOK)
    assert_allclose(found["profit"][32:], clean["profit"][32:])
    assert (found["value_at_risk"] / clean["value_at_risk"] - 1).abs().mean() < 0.05


@pytest.mark.filterwarnings("ignore::jaxvol.errors.JaxvolWarning")
def test_a_run_of_jumps_does_not_explode_a_short():
    returns = RETURNS.copy()
    returns.iloc[100:105, 0] = 0.02 * 3.0 ** np.arange(5) / 2
    model = jv.GARCH(fixed={"omega": 1e-5, "alpha[1]": 0.6, "beta[1]": 0.3})
    risk = jv.risk(jv.fit(model, returns), {"S01": -1e6}, 10, filter="assets", paths=2000)
    furthest = returns["S01"].rolling(10).sum().abs().max()
    assert np.log1p(risk.scenario_returns(10)["S01"].max()) == pytest.approx(furthest)


def test_a_book_that_is_split_between_two_calendars_says_so():
    returns = RETURNS.copy()
    returns.iloc[::4, 0] = np.nan
    fit = jv.fit(jv.GARCH(), returns)
    with pytest.warns(jv.JaxvolWarning, match="different dates.* 18[78] of the last 250"):
        jv.risk(fit, {"S01": 1.01e6, "S02": 1e6}, 1)
    assert not jv.risk(fit, {"S01": 1e5, "S02": 1e6}, 1).notes
