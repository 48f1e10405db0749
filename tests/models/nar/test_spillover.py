"""NAR-GARCH and VAR-GARCH against plain loops over time stamps, statsmodels and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.stats import pearsonr
from statsmodels.tsa.api import VAR

import jaxvol as jv
from jaxvol.engine.job import Job
from jaxvol.models.nar.orders import OrderSearch
from tests.stages import lanes_estimated

pytestmark = pytest.mark.slow


def step_one(params, returns, length):
    """Means and volatilities from the formulas, with the start-up variance of the first rows."""
    y = returns.to_numpy()
    residuals = sm.OLS(y[1:length], sm.add_constant(y[: length - 1])).fit().resid
    backcast = np.average(residuals[:75] ** 2, weights=0.94 ** np.arange(75))
    omega, alpha, beta = params[["omega", "alpha[1]", "beta[1]"]]
    rows, shock, h = [(np.nan, np.nan)], 0.0, omega + (alpha + beta) * backcast
    for t in range(1, len(y)):
        mean = params["mu"] + params["ar[1]"] * y[t - 1] + params["ma[1]"] * shock
        rows.append((mean, h**0.5))
        shock = y[t] - mean
        h = omega + alpha * shock**2 + beta * h
    table = pd.DataFrame(rows, returns.index, ["mean", "sigma"]).assign(r=y)
    return table.assign(z=(table["r"] - table["mean"]) / table["sigma"])


def lags_at_openings(world, target, days, source, column):
    closes = pd.to_datetime([world.stamp(source, day, "close") for day in column.index], utc=True)
    known = [column.to_numpy()[closes < world.stamp(target, day, "open")] for day in days]
    return np.array([np.append([np.nan] * 2, values)[[-1, -2]] for values in known])


def pair(world, target, own, source, other):
    """The tests of one pair on the rows of `own`, and the lagged residuals."""
    z, r = (lags_at_openings(world, target, own.index, source, other[x]) for x in "zr")
    rows = own["z"].notna().to_numpy() & ~np.isnan(z).any(axis=1)
    ols = sm.OLS(own["z"].to_numpy()[rows], z[rows]).fit()
    extreme = rows & ~own["r"].between(*own["r"].quantile([0.2, 0.8])).to_numpy()
    tests = pd.DataFrame(
        [tuple(pearsonr(own["r"][extreme], r[extreme, k])) for k in (0, 1)],
        columns=["correlation", "correlation_pvalue"],
    ).assign(slope=ols.params, slope_pvalue=ols.pvalues, days=rows.sum(), tail_days=extreme.sum())
    passed = (tests["slope_pvalue"] < 0.05) & (tests["correlation_pvalue"] < 0.05)
    return tests.assign(link=np.sign(tests["correlation"]) * passed)


def test_the_pairwise_tests_agree_with_statsmodels_and_scipy(world):
    paths = {
        market: step_one(world.fit.params.loc[market], column.dropna(), column.count())
        for market, column in world.early.items()
    }
    table = jv.nar.pair_tests(world.fit)
    assert len(table) == 4 * 3 * 2
    for (target, source), found in table.groupby(level=["target", "source"]):
        expected = pair(world, target, paths[target], source, paths[source])
        assert_allclose(found[expected.columns], expected, rtol=1e-6)


def test_a_planted_network_is_recovered(world):
    graphs = jv.nar.networks(world.fit)
    found = {
        (source, target, lag): sign
        for lag, graph in graphs.items()
        for source, target, sign in graph.edges(data="weight")
    }
    planted = {link: np.sign(weight) for link, weight in world.links.items()}
    assert planted.items() <= found.items()
    # New York reaches London through Tokyo, and Riyadh through both: those links are real too.
    assert all(source != target and target != "NewYork" for source, target, _ in found)
    assert len(found) <= len(planted) + 2
    assert list(graphs[2]) == list(world.hours)
    assert world.fit.params.loc["NewYork", ["network[1]", "network[2]"]].tolist() == [0, 0]
    assert jv.nar.networks(world.run, date="2019-03-20")[1]["Tokyo"]["London"]["weight"] == -1


@pytest.mark.parametrize(
    ("target", "day"),
    [("Tokyo", "2019-03-11"), ("London", "2019-04-01"), ("Riyadh", "2019-03-17")],
)
def test_a_backtest_forecast_equals_a_plain_loop(world, target, day):
    opening, params = world.stamp(target, pd.Timestamp(day), "open"), world.run.params("own")
    paths = {}
    for market, column in world.returns.items():
        days = column.dropna()
        known = sum(world.stamp(market, date, "close") < opening for date in days.index)
        window = days.iloc[known - world.window : known + (market == target)]
        paths[market] = step_one(params.loc[(days.index[known], market)], window, world.window)
    own, total, count = paths.pop(target), 0, 0
    for source, other in paths.items():
        links = pair(world, target, own[:-1], source, other)["link"].to_numpy()
        total += links * np.nan_to_num(
            lags_at_openings(world, target, own.index, source, other["z"])
        )
        count += np.abs(links)
    assert count.any()
    averages = total / np.maximum(count, 1)
    slopes = np.linalg.lstsq(averages[1:-1], own["z"][1:-1])[0]
    expected = own["mean"].iloc[-1] + own["sigma"].iloc[-1] * averages[-1] @ slopes
    assert_allclose(world.run.forecasts("nar", "mean").loc[day, target], expected, rtol=1e-7)


def closes_of(world):
    return pd.DataFrame(
        {x: [world.stamp(x, day, "close") for day in world.returns.index] for x in world.hours},
        world.returns.index,
    )


def changed_from(world, moment):
    later = closes_of(world).apply(lambda stamps: stamps >= moment)
    return world.returns.mask(later, 0.01 - 3 * world.returns)


def forecasts(world, returns, **options):
    run = jv.backtest({"nar": world.model}, returns, window=world.window, **options)
    return run.forecasts("nar", "mean")


# Clocks go forward on 10 March in New York and on 31 March in London. The 17th is a Sunday.
@pytest.mark.parametrize(
    ("market", "day", "refit_every"),
    [
        ("Tokyo", "2019-03-11", 1),
        ("NewYork", "2019-03-11", 1),
        ("Riyadh", "2019-03-17", 1),
        ("London", "2019-04-01", 1),
        ("London", "2019-03-29", 4),
    ],
)
def test_no_close_after_an_opening_moves_its_forecast(world, market, day, refit_every):
    moment = world.stamp(market, pd.Timestamp(day), "open")
    before = forecasts(world, world.returns, refit_every=refit_every)
    after = forecasts(world, changed_from(world, moment), refit_every=refit_every)
    opened = pd.DataFrame(
        {x: [world.stamp(x, date, "open") <= moment for date in before.index] for x in before},
        before.index,
    )
    assert np.isfinite(before.loc[day, market])
    assert_frame_equal(after[opened], before[opened], check_exact=True)
    assert (after - before).loc[day:, market].dropna().iloc[1] != 0


@pytest.mark.parametrize(("shut", "market"), [("NewYork", "Tokyo"), ("Tokyo", "London")])
def test_nothing_leaks_over_a_holiday(world, shut, market):
    returns, opening = world.returns.copy(), world.stamp(market, pd.Timestamp("2019-03-13"), "open")
    returns.loc["2019-03-12":"2019-03-13", shut] = np.nan
    changed = changed_from(world, opening).where(returns.notna())
    before, after = (forecasts(world, x)[market].dropna() for x in (returns, changed))
    assert_series_equal(after[:"2019-03-13"], before[:"2019-03-13"], check_exact=True)
    assert after["2019-03-14":].iloc[0] != before["2019-03-14":].iloc[0]


def test_dropping_later_rows_moves_no_forecast(world):
    short = forecasts(world, world.returns.loc[:"2019-03-21"])
    assert_frame_equal(short, world.run.forecasts("nar", "mean").loc[:"2019-03-21"])


def test_new_yorks_close_moves_tokyos_next_forecast(world):
    returns = world.returns.copy()
    returns.loc["2019-03-12", "NewYork"] += 0.02
    change = (forecasts(world, returns) - world.run.forecasts("nar", "mean"))["Tokyo"]
    assert change["2019-03-12"] == 0 and change["2019-03-13"] > 0.005


def test_as_of_uses_only_the_closes_known_then(world):
    moment = world.stamp("London", pd.Timestamp("2019-02-19"), "open")
    found = jv.nar.next_openings(world.fit, moment)
    assert found["date"].dt.day.tolist() == [20, 20, 19, 19]
    changed = jv.fit(world.model, changed_from(world, moment).loc[:"2019-02-20"])
    assert_series_equal(
        changed.forecast(as_of=moment).mean.loc[1], found["mean"], check_names=False
    )


def test_an_updated_fit_forecasts_each_opening_as_its_filter_does(world):
    updated = world.fit.update(world.returns.loc["2019-02-21":"2019-03-12"])
    for market in ("Tokyo", "London", "Riyadh"):
        moment = world.stamp(market, pd.Timestamp("2019-03-12"), "open")
        found = updated.forecast(as_of=moment).mean.loc[1, market]
        assert_allclose(found, updated.fitted("mean").loc["2019-03-12", market], rtol=1e-10)


def test_a_close_still_to_come_is_not_replaced_by_an_old_one(world):
    """Tokyo closes again before London opens, so its last close is not London's lag 1."""
    day, links = world.returns.loc[["2019-02-21"]], jv.nar.networks(world.fit)
    assert links[1].has_edge("Tokyo", "London") and not links[2].has_edge("Tokyo", "London")
    first, second = (
        world.fit.update(day.assign(Tokyo=tokyo)).forecast().mean.loc[1] for tokyo in (0.0, 0.05)
    )
    assert first["London"] == second["London"]


def test_a_delisted_market_stops_counting_as_news(world):
    later = world.returns.loc["2019-02-21":].assign(NewYork=np.nan)
    later.loc["2019-02-21", "NewYork"] = 0.05
    usual = world.fit.update(later.assign(NewYork=later["NewYork"] * 0)).fitted("mean")["Tokyo"]
    change = (world.fit.update(later).fitted("mean")["Tokyo"] - usual).loc["2019-02-22":].dropna()
    assert (change[:10] > 0).all() and (change[10:] == 0).all()


def test_adding_or_removing_a_market_reuses_the_other_fits(world, monkeypatch):
    fitted = lanes_estimated(monkeypatch, OrderSearch)
    jv.clear_cache()
    first = jv.fit(jv.ARMAGARCH(), world.early.iloc[:, :3], block_size=1)
    grown = jv.fit(world.model, world.early)
    jv.fit(jv.ARMAGARCH(), world.early.iloc[:, 1:].dropna(how="all"))
    assert fitted == [3, 1]
    assert_frame_equal(grown.params, world.fit.params, check_exact=True)
    assert_frame_equal(grown.params[first.params.columns][:3], first.params, check_exact=True)


def test_a_new_market_may_be_too_short_for_any_window(world):
    returns = world.returns.assign(New=world.returns["Tokyo"].iloc[-30:] / 2)
    jv.backtest({"own": jv.ARMAGARCH()}, world.returns, window=world.window)
    with pytest.warns(jv.JaxvolWarning, match="too short for one window: New"):
        run = jv.backtest({"own": jv.ARMAGARCH()}, returns, window=world.window)
    assert_frame_equal(run.params("own"), world.run.params("own"), check_index_type=False)


def test_an_interrupted_first_stage_resumes(world, tmp_path, monkeypatch):
    estimate, blocks = Job.estimate, []

    def stop_after_two(job, block, device):
        if isinstance(job.model, OrderSearch):
            blocks.append(block)
            if len(blocks) == 3:
                raise KeyboardInterrupt
        return estimate(job, block, device)

    def backtest():
        jv.clear_cache()
        options = {"window": world.window, "out": tmp_path, "block_size": 1, "workers": 1}
        return jv.backtest({"own": jv.ARMAGARCH()}, world.returns, **options)

    monkeypatch.setattr(Job, "estimate", stop_after_two)
    with pytest.raises(KeyboardInterrupt):
        backtest()
    assert_frame_equal(backtest().params("own"), world.run.params("own"), check_exact=True)
    assert [blocks.count(block) for block in blocks[:3]] == [1, 1, 2]
    assert not list(tmp_path.glob("*.blocks"))


def test_hours_for_no_column_are_pointed_out(world):
    with pytest.warns(jv.JaxvolWarning, match="no column has these names in hours=: Tokio"):
        jv.fit(jv.NARGARCH({**world.hours, "Tokio": "N225"}), world.early)


def test_a_saved_run_opens_without_fitting_again(world, tmp_path, monkeypatch):
    world.run.save(tmp_path)
    jv.clear_cache()
    monkeypatch.delattr(Job, "estimate")
    loaded = jv.load(tmp_path)
    assert_frame_equal(jv.nar.scores(loaded), jv.nar.scores(world.run))
    assert loaded.models["nar"] == world.model


def test_a_clusters_worker_gets_the_finished_fits(world):
    job = world.run._run("nar").job
    sent = pickle.loads(pickle.dumps(job))
    assert not sent.awaits_stages
    np.testing.assert_array_equal(sent.host.fits, job.host.fits)


def test_var_garch_agrees_with_statsmodels(world):
    returns = world.returns.drop(columns="Riyadh").dropna().iloc[:230]
    returns["Lagging"] = returns["Tokyo"].shift(2, fill_value=0.0) + returns["London"][::-1].values
    fit = jv.fit(jv.VARGARCH(), returns)
    assert fit.params.loc["Lagging", "order"] == 2
    scaled = (returns / fit.volatility).to_numpy()[1:]
    sigma = fit.forecast().target("residual_variance").loc[1] ** 0.5
    for j, (market, order) in enumerate(fit.params["order"].astype(int).items()):
        fits = [VAR(scaled[2 - p :]).fit(p) for p in range(3)]
        aic = [227 * np.log(x.resid[:, j] @ x.resid[:, j]) + 8 * x.k_ar for x in fits]
        assert order == np.argmin(aic)
        slopes = fit.params.filter(like="lag[").loc[market][: 4 * order]
        expected = fits[order].params[:, j]
        assert_allclose([fit.params.loc[market, "constant"], *slopes], expected, atol=1e-8)
        step = expected @ np.append(1, scaled[::-1][:order])
        assert_allclose(fit.forecast().mean.loc[1, market], sigma[market] * step, rtol=1e-7)


def test_scores_in_and_out_of_sample(world):
    returns, scores = world.returns["Tokyo"].dropna(), jv.nar.scores(world.run)
    errors = (returns - world.run.forecasts("nar", "mean")["Tokyo"]).dropna()
    low, high = (returns.rolling(world.window).quantile(q).shift() for q in (0.2, 0.8))
    extreme = (returns < low) | (returns > high)
    expected = [(errors**2).mean(), errors.abs().mean(), (errors[extreme] ** 2).mean()]
    assert_allclose(scores.loc["Tokyo", (["mse", "mae", "pmse(0.2)"], "nar")], expected)
    assert scores.loc["Tokyo", ("mse", "nar")] < 0.8 * scores.loc["Tokyo", ("mse", "own")]
    assert_allclose(jv.nar.scores(world.run, by_year=True).xs(2019, level="year"), scores)

    one_window = jv.backtest({"ar": jv.AR()}, returns[:241], window=240)
    fit = jv.fit(jv.AR(), returns[:240])
    assert_frame_equal(jv.nar.scores(one_window, in_sample=True), jv.nar.scores(fit))
    yearly = jv.nar.scores(fit, by_year=True)["mse", "ar"]
    assert_allclose(yearly["Tokyo", 2018], (fit.residuals.loc["2018"] ** 2).mean())


def test_trades_by_year(world):
    close = 100 * np.exp(world.returns.cumsum())
    opens = close * np.exp(-world.returns / 2)
    table, paper = (
        jv.nar.trade(world.run, "nar", close=close, tail=0.4, markets=["Tokyo"], **entry)
        for entry in ({"open": opens}, {"entry": "previous_close"})
    )
    assert table.index.tolist() == [("Tokyo", 2019)] and (table > 0).all(axis=None)
    assert_allclose(paper["profit"], 2 * table["profit"], rtol=0.02)


def test_errors(world):
    with pytest.raises(jv.InputError, match=r"hours=\{'Tokyo': \(\"Asia/Tokyo\", \"09:00\""):
        jv.fit(jv.NARGARCH(), world.early)
    with pytest.raises(jv.InputError, match="need dates"):
        jv.fit(world.model, world.early.reset_index(drop=True))
    with pytest.raises(jv.InputError, match="must map each column"):
        jv.NARGARCH(("Asia/Tokyo", "09:00", "15:00"))
    with pytest.raises(jv.InputError, match="before the first close"):
        world.fit.forecast(as_of="2001-01-01")
    with pytest.raises(jv.InputError, match="reads the other markets"):
        jv.solve(world.model, np.ones(250), {"own_fit": np.ones(13)})
    with pytest.warns(jv.JaxvolWarning, match="days after the last close"):
        world.fit.forecast(as_of="2019-06-03")
