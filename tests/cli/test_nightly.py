"""The commands of a nightly job: a book's risk, and results that grow with their files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.cli.test_commands import PRICES, RETURNS, jaxvol  # noqa: F401
from tests.report.test_report import Page

pytestmark = pytest.mark.filterwarnings("always::jaxvol.errors.JaxvolWarning")
RISK = "risk prices.csv --positions book.csv --model garch --scenarios 500"


@pytest.fixture
def command(jaxvol):  # noqa: F811
    Path("book.csv").write_text("Ticker,Shares\ns01,1000\nS03,-400\nS01,500\n")
    PRICES[:-5].to_csv("yesterday.csv")
    return jaxvol


def test_risk_from_two_files(command):
    positions = pd.Series({"S01": 1500, "S03": -400}) * PRICES.iloc[-1][["S01", "S03"]]
    expected = jv.risk(jv.fit(jv.GARCH(), RETURNS), positions, paths=500)
    for _ in range(2):
        code, printed = command(f"{RISK} --out night")
        assert code == 0 and f"{expected.value_at_risk[10]:,.0f}" in printed
    assert "warning: book.csv" not in printed and "repeat a ticker: S01" in printed
    assert_allclose(pd.read_csv("night/risk.csv", index_col=0).iloc[:, :3], expected.summary())
    parts = pd.read_csv("night/contributions.csv", index_col="asset")
    assert_allclose(parts[["contribution_1", "contribution_10"]], expected.contributions)
    content = json.loads(Path("night/risk.json").read_text())
    assert content["expected_shortfall"]["1"] == pytest.approx(expected.expected_shortfall[1])
    assert content["as_of"] == "2016-11-01" and content["command"].endswith(f"{RISK} --out night")
    page = Page(Path("night/report.html"))
    assert "repeat a ticker: S01" in page.sections["notes"]
    assert page.rows["scenarios"][1][0] == content["worst_scenarios"][0]["date"]


EXPORT = """\
Date,Symbol,Market Value
2016-10-31,S02,900
2016-11-01,S01,40000
2016-11-01,S03,-10000
2016-11-01,Cash,2500
2016-11-01,XYZ,-700
2016-11-01,Total,31800
"""


@pytest.mark.parametrize("flag", ["--skip xyz", "--skip-unpriced"])
def test_cash_and_skipped_rows_reach_the_report(command, flag):
    Path("book.csv").write_text(EXPORT)
    code, printed = command(f"{RISK} {flag} --out night")
    assert code == 0 and "Not in these figures: cash (2,500.00), XYZ (-700.00)" in printed
    content = json.loads(Path("night/risk.json").read_text())
    assert content["positions"] == {"S01": 40000, "S03": -10000}
    assert content["cash"] == 2500 and content["skipped"] == {"XYZ": -700}
    assert "Took the latest, 2016-11-01" in " ".join(content["notes"])
    assert Page(Path("night/report.html")).rows["skipped"][1] == ["XYZ", "-700.00", "1.4%"]
    assert "2,500.00 in cash" in Path("night/report.html").read_text()


def test_inspect_shows_every_row_before_it_refuses_one(command):
    Path("book.csv").write_text(EXPORT)
    code, printed = command("inspect prices.csv --positions book.csv")
    rows = [" ".join(line.split()) for line in printed.splitlines()]
    assert code == 2 and "no prices for XYZ" in rows[-1]
    assert rows[-7:-1] == [
        "2 S02 earlier date",
        "3 S01 position S01 40,000.00 from 'Market Value'",
        "4 S03 position S03 -10,000.00 from 'Market Value'",
        "5 Cash cash 2,500.00",
        "6 XYZ cannot be priced -700.00 has no prices",
        "7 Total total",
    ]
    assert command("inspect prices.csv --positions book.csv --skip XYZ")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("risk prices.csv", "give --positions"),
        (f"{RISK} --positions other.csv", "no prices for XYZ"),
        (f"{RISK} --level 99", "0.01 for a 99%"),
        (f"{RISK} --out .", "holds risk.csv, which `jaxvol risk` did not write"),
        (f"{RISK} --redo", "give --update"),
        (f"{RISK} --realized range", "needs each day's high and low"),
        ("backtest prices.csv --positions-sheet A", "needs --positions"),
        ("inspect prices.csv --skip S01", "--skip needs --positions"),
    ],
)
def test_refusals(command, words, message):
    Path("other.csv").write_text("ticker,value\nXYZ,1")
    Path("risk.csv").write_text("mine")
    code, printed = command(words)
    assert code == 2 and message in printed.splitlines()[-1]


@pytest.mark.slow
def test_a_saved_fit_is_updated(command):
    assert command("fit yesterday.csv --save fit")[0] == 0
    expected = jv.load("fit").update(RETURNS[-5:])
    code, printed = command("forecast prices.csv --update fit --with-as-of --out next.csv")
    assert code == 0 and "5 new rows" in printed
    table = pd.read_csv("next.csv", index_col="horizon")
    assert table.pop("as_of").item() == "2016-11-01"
    assert_allclose(table, expected.forecast().variance)
    assert "0 new rows" in command(f"{RISK} --update fit")[1]
    assert "which is not ewma" in command("fit prices.csv --update fit --model ewma")[1]


@pytest.mark.slow
def test_the_same_backtest_on_a_longer_or_a_restated_file(command):
    words = "--models garch --window 250 --refit-every 50 --positions book.csv --out"
    assert command(f"backtest yesterday.csv {words} run")[0] == 0
    code, printed = command(f"backtest prices.csv {words} run")
    assert code == 0 and "The book's 1% value at risk" in printed and "green/" in printed
    command(f"backtest prices.csv {words} fresh")
    assert Path("run/garch.csv").read_text() == Path("fresh/garch.csv").read_text()
    assert command("report run --out again.html")[0] == 0
    page = Page(Path("again.html"))
    assert [row[3] for row in page.rows["portfolio"] if row[0] == "garch"] == ["750", "75"]
    assert "jaxvol backtest prices.csv" in Path("again.html").read_text()
    assert "% a year" in page.sections["forecasts"]

    changed = PRICES.copy()
    changed.iloc[900, 1] *= 1.01
    changed.to_csv("prices.csv")
    code, printed = command(f"backtest prices.csv {words} run")
    assert code == 2 and "S02 on 2016-06-14" in printed and "--redo" in printed
    assert command(f"backtest prices.csv {words} run --redo")[0] == 0
    assert_allclose(jv.load("run").returns, jv.log_returns(changed))


@pytest.mark.slow
def test_ranges_help_the_panel_model_and_leave_the_scores_on_returns(command):
    Path("bars").mkdir()
    spread = np.exp(RETURNS.abs() / 2 + 0.002)
    for asset, close in PRICES[1:400].items():
        wide = spread[asset][close.index]
        bar = {"Open": close, "High": close * wide, "Low": close / wide, "Close": close}
        pd.DataFrame(bar).to_csv(f"bars/{asset}.csv")
    words = "backtest bars --models panel,ewma --window 250 --refit-every 100 --realized range"
    assert command(f"{words} --out run")[0] == 0
    run = jv.load("run")
    assert run.models["panel"] == jv.PanelVol(proxy="returns")
    assert_allclose(run.realized, np.log(spread[1:399] ** 2) ** 2 / (4 * np.log(2)))
    assert_allclose(run.outcomes(), run.returns**2)
    assert_allclose(pd.read_csv("run/scores.csv", index_col=0), run.scores())
    assert_allclose(run.against("realized").outcomes(), run.realized)
    assert "against squared returns" in Path("run/report.html").read_text()


WRITERS = [
    ("risk {} --positions book.csv --model ewma --scenarios 500 --out out", "worst.csv"),
    ("backtest {} --models ewma --window 900 --out out", "ewma.csv"),
]


def outputs():
    return {x.name: x.read_bytes() for x in Path("out").iterdir() if x.suffix in (".csv", ".html")}


@pytest.mark.parametrize(("words", "held"), WRITERS)
def test_a_file_that_is_open_elsewhere_keeps_all_old_outputs(command, monkeypatch, words, held):
    assert command(words.format("yesterday.csv"))[0] == 0
    before, replace = outputs(), Path.replace

    def as_on_windows(source, target):
        if Path("out", held) in (source, target):
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        code, printed = command(words.format("prices.csv"))
    assert code == 2 and f"cannot replace {Path('out', held)}" in printed
    assert outputs() == before and not list(Path("out").glob(".*.tmp"))
    assert command(words.format("prices.csv"))[0] == 0
    assert outputs()[held] != before[held]


@pytest.mark.parametrize("words", [words for words, _ in WRITERS])
def test_what_a_killed_writer_left_is_swept(command, words):
    Path("out/.outputs.k3_x9a1b.tmp").mkdir(parents=True)
    Path("out/.outputs.k3_x9a1b.tmp/scores.csv").write_text("half")
    assert command(words.format("prices.csv"))[0] == 0
    assert not list(Path("out").glob(".*.tmp"))
