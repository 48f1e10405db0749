"""The page, read back with an HTML parser and held against the run's own tables."""

import re
import warnings
from html.parser import HTMLParser

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.report.assembly import gather


class Flat(jv.Model):
    """Forecasts one target by its window's mean. It compiles in no time."""

    target: str = eqx.field(static=True, default="variance")
    factor: float = eqx.field(static=True, default=1.0)

    @property
    def targets(self):
        return (self.target,)

    @property
    def requires(self):
        return ("realized",) if self.target == "log_realized" else ("returns",)

    def estimate(self, y, inputs, options, warm=None):
        mask = inputs["mask"]
        x = jnp.log(inputs["realized"]) if self.target == "log_realized" else y
        level = self.factor * jnp.mean(x**2 if self.target == "variance" else x, 0, where=mask)
        status = jnp.where(jnp.all(level == 0), jv.Status.CONSTANT.value, 0).astype(jnp.int32)
        params = jv.Params(level=level, overall=level.mean())
        return jv.Solution(params, status, jnp.zeros(()), jnp.int32(1)), None

    def begin(self, params, y, inputs):
        return params.level

    def advance(self, params, state, y, row):
        return state, {self.target: state}

    def forecast(self, params, state, request, ahead):
        return {self.target: jnp.stack([state for _ in request.horizons])}


class JointFlat(Flat):
    joint = True
    shared = ("overall",)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.sections, self.rows = set(), [], {}, {}
        self._section = None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs
        if tag == "section":
            self._section = dict(attrs)["id"]
            self.sections[self._section], self.rows[self._section] = "", []
        elif tag == "tr":
            self.rows[self._section].append([])
        elif tag in ("td", "th"):
            self.rows[self._section][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag != "table"

    _in_cell = False

    def handle_data(self, data):
        if self._section:
            self.sections[self._section] += data
        if self._in_cell and self.rows[self._section][-1]:
            self.rows[self._section][-1][-1] += data.strip()


def backtest(models, returns=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.JaxvolWarning)
        return jv.backtest(models, returns, **{"window": 100, "refit_every": 10, **options})


@pytest.fixture
def write(tmp_path):
    def write(run, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            page = Page(run.report(tmp_path / "new" / "report.html", **options))
        outlines = " ".join(value for name, value in page.attributes if name == "d")
        assert not re.search("nan|inf", outlines)
        anchors = {value[1:] for name, value in page.attributes if name == "href"}
        assert anchors <= set(page.sections)
        return page

    return write


WIDE = "<i>wide</i>"


@pytest.fixture
def run(returns):
    return backtest({WIDE: Flat(factor=9.0), "ewma": jv.EWMA()}, returns)


def test_the_verdict_leads_and_the_figures_are_the_runs(run, write):
    page, ranking = write(run), run.ranking()
    order = ["verdict", "ranking", "differences", "forecasts", "risk", "parameters", "fits"]
    assert list(page.sections) == order
    assert "ewma is best, and its lead is significant" in page.sections["verdict"]
    best, worst = page.rows["ranking"][1:3]
    assert [best[0], best[-1], worst[0], worst[-1]] == ["ewma", "in", WIDE, "out"]
    np.testing.assert_allclose([float(best[1]), float(worst[1])], ranking["mean"], rtol=1e-4)

    tests, row = run.risk_tests("ewma"), page.rows["risk"][1]
    assert [row[0], *row[2:5]] == ["ewma", "900", str(tests["exceptions"].sum()), "9.0"]
    pvalues = tests[["kupiec", "independence", "expected_shortfall"]]
    assert row[6:9] == [f"{(x < 0.05).sum()} of {x.count()}" for _, x in pvalues.items()]
    assert sum(map(int, row[9].split("/"))) == 3
    assert "QLIKE is ln h" in page.sections["ranking"]


def test_the_page_records_its_making_and_draws_per_cent_only_where_it_may(run, write, tmp_path):
    assert "% a year" not in write(run).sections["forecasts"]
    page = write(run, units="decimal", about={"Input": "<prices>.csv"})
    assert "as volatility in % a year" in page.sections["forecasts"]
    text = (tmp_path / "new" / "report.html").read_text()
    assert "&lt;prices&gt;.csv" in text and f"jaxvol {jv.__version__}" in text
    assert re.search(r"Written<dd>\d{4}-\d\d-\d\d", text)


def test_names_stay_text_and_nothing_is_fetched(run, returns, write):
    page = write(run, title="</title><img src=x>")
    assert not page.tags & {"script", "img", "link", "iframe", "object"}
    assert not {name for name, _ in page.attributes} & {"src", "style", "onerror"}
    assert [row[0] for row in page.rows["ranking"][4:]] == list(returns.columns)
    for section in ("forecasts", "risk", "parameters"):
        assert all(name in page.sections[section] for name in [*returns.columns, WIDE])


def test_options_choose_the_loss_level_and_assets(run, returns, write):
    first, second, _ = returns.columns
    page = write(run, losses={"variance": "mse"}, level=0.05, assets=second)
    assert page.rows["ranking"][0][1] == "Mean MSE"
    assert float(page.rows["ranking"][1][1]) == pytest.approx(run.scores("mse").mean().min(), 1e-4)
    assert page.rows["risk"][1][4] == "45.0"
    assert second in page.sections["forecasts"] and first not in page.sections["forecasts"]


def test_bad_options_are_errors_and_leave_no_file(run, tmp_path):
    for options, message in [
        ({"assets": ["nope"]}, "not in the run: nope"),
        ({"level": 0.99}, "level"),
        ({"losses": "mse"}, "maps targets"),
        ({"losses": {"variance": "nope"}}, "loss of 'variance'"),
        ({"losses": {"log_realized": "mse"}}, "no model"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            run.report(tmp_path / "report.html", **options)
    with pytest.raises(jv.InputError, match="is a folder"):
        run.report(tmp_path)
    assert not list(tmp_path.iterdir())


def test_ragged_assets_show_their_own_estimates_and_faults(returns, write):
    returns.columns = ["late", "flat", "short"]
    returns.iloc[:33, 0] = returns.iloc[350:, 0] = returns.iloc[50:, 2] = np.nan
    returns.iloc[:120, 1] = 0.0
    run = backtest({"flat": Flat()}, returns)
    page = write(run)
    assert "nothing to compare" in page.sections["verdict"]
    assert "3 gave no estimate" in page.sections["verdict"]
    assert "Too short for one window: short" in page.sections["verdict"]
    dates = [f"{date:%Y-%m-%d}" for date in returns.index[[100, 120]]]
    assert page.rows["fits"][3:] == [["flat", "constant", "3", "30", *dates]]

    path = gather(run, "", None, None, 0.01).estimations["flat"].paths["level"]
    in_force = run.forecasts("flat").reindex(path.index)
    np.testing.assert_allclose(path, in_force, rtol=1e-12)


def test_a_model_without_estimates_does_not_sink_the_others(returns, write):
    page = write(backtest({"none": Flat(factor=0.0), "flat": Flat()}, returns))
    assert [row[0] for row in page.rows["ranking"][1:2]] == ["flat"]
    assert "single estimate: none" in page.sections["notes"]
    page = write(backtest({"none": Flat(factor=0.0)}, returns))
    assert "No forecast could be scored" in page.sections["verdict"]


def test_one_undated_asset_with_one_target(returns, write):
    models = {"flat": Flat(), "wide": Flat(factor=9.0)}
    page = write(backtest(models, returns.to_numpy()[:101, 0]))
    assert "too few forecasts" in page.sections["verdict"]
    assert "p-value" not in page.rows["ranking"][0]


def test_each_target_and_horizon_is_ranked(returns, write):
    models = {"joint": JointFlat(), "mean": Flat("mean")}
    page = write(backtest(models, returns, horizons=(1, 5)))
    topics = re.findall(r"(\w+), (\d) steps? ahead", page.sections["verdict"])
    assert topics == [("Variance", "1"), ("Variance", "5"), ("Mean", "1"), ("Mean", "5")]
    assert "overall, shared" in page.sections["parameters"]
    assert [row[0] for row in page.rows["risk"][1:] if len(row) == 10] == ["joint"]


def test_a_run_without_returns_has_no_value_at_risk(returns, write):
    realized = (returns**2).set_axis(pd.period_range("1990-01", periods=400, freq="M"))
    page = write(backtest({"log": Flat("log_realized")}, realized=realized))
    assert "Log realized variance, 1 step ahead" in page.sections["verdict"]
    assert "risk" not in page.sections and "2010" in page.sections["forecasts"]


def test_500_assets_are_all_listed_in_a_small_page(write, tmp_path):
    returns = pd.DataFrame(np.random.default_rng(1).standard_normal((200, 500)))
    page = write(backtest({"flat": Flat()}, returns))
    assert len(page.rows["ranking"]) == 2 + 1 + 500
    assert "middle 80% of assets" in page.sections["parameters"]
    assert (tmp_path / "new" / "report.html").stat().st_size < 300_000


def test_with_positions_the_page_opens_with_the_book_and_tests_only_what_is_held(returns, write):
    held, hedge, other = returns.columns
    run, book = backtest({"ewma": jv.EWMA()}, returns), {held: 400_000, hedge: -100_000}
    page = write(run, positions=book, level=0.05, risk={"horizons": 1, "filter": "book"})
    table = run.book_risk("ewma", book, level=0.05, filter="book")
    breaches = table[-table["profit"] > table["value_at_risk"]]
    assert next(iter(page.sections)) == "portfolio"
    assert f"Breached on {len(breaches)} of 300 days" in page.sections["portfolio"]
    assert "traffic light is" in page.sections["portfolio"]
    listed = {row[0]: row[2] for row in page.rows["portfolio"][3:]}
    assert listed == {f"{k:%Y-%m-%d}": f"{x:,.0f}" for k, x in breaches["value_at_risk"].items()}
    assert "nothing to compare" not in page.sections["verdict"]
    assert page.rows["risk"][1][2] == "600" and other not in page.sections["risk"]


def test_days_without_positions_do_not_flatter_a_dated_book(run, returns, write):
    books = pd.DataFrame({returns.columns[0]: [1e6, 0, 2e6]}, returns.index[[359, 369, 389]])
    page = write(run, positions=books, risk={"horizons": 1})
    assert " of 20 days" in page.sections["portfolio"]
    assert "3 dated books of 1 asset" in page.sections["portfolio"]


def test_returns_in_per_cent_are_tested_as_a_weighted_sum(returns, write, tmp_path):
    run, weights = backtest({"ewma": jv.EWMA()}, 100 * returns), [0.5, 0.5, 0]
    page, table = write(run, positions=weights), run.portfolio_risk("ewma", weights)
    breaches = (-table["return"] > table["value_at_risk"]).sum()
    assert f"Breached on {breaches} of 300 days" in page.sections["portfolio"]
    assert "each position times its return" in page.sections["portfolio"]
    with pytest.raises(jv.InputError, match="filter needs decimal log returns"):
        run.report(tmp_path / "r.html", positions=weights, risk={"filter": "book"})


def test_settings_that_no_model_can_use_are_errors(run, returns, tmp_path):
    book = [1, 1, 0]
    for options, message in [
        ({"risk": {"filter": "book"}}, "needs positions="),
        ({"positions": book, "risk": {"level": 0.05}}, "a key of risk"),
        ({"positions": book, "risk": {"method": "t"}}, "does not forecast 'covariance'"),
        ({"positions": book, "risk": {"proxies": {"X": "Y"}}}, "not in the data: X"),
        ({"positions": pd.DataFrame({"X": 1.0}, returns.index[:1])}, "not in the data: X"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            run.report(tmp_path / "report.html", **options)
