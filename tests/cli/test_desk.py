"""Groups, stress periods, currencies, the change since last night, and dated books."""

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
FLAGS = "--positions book.csv --model ewma --horizon 1 --out night"
BACKTEST = "backtest prices.csv --models ewma --window 900 --refit-every 50 --book-horizon 1"
SHARES = pd.Series({"S01": 1000, "S02": 300, "S03": -400})
EURO = pd.Series(1.2 * np.exp(0.05 * np.sin(np.arange(len(PRICES)))), PRICES.index, name="EURUSD")


@pytest.fixture
def command(jaxvol):  # noqa: F811
    Path("book.csv").write_text("Ticker,Desk,Shares\nS01,A,1000\nS02,A,300\nS03,B,-400\n")
    PRICES[:-5].to_csv("yesterday.csv")
    EURO.to_csv("rates.csv")
    return jaxvol


@pytest.fixture
def night(command):
    def run(prices="prices.csv", flags=""):
        code, printed = command(f"risk {prices} {FLAGS} {flags}")
        assert code == 0, printed
        return json.loads(Path("night/risk.json").read_text())

    return run


def risk_of(shares, prices=PRICES, **options):
    fit = jv.fit(jv.EWMA(), jv.log_returns(prices))
    return jv.risk(fit, (shares * prices.iloc[-1]).dropna(), 1, **options)


def test_the_flags_reach_the_calculation_and_the_report(night):
    flags = "--group-by desk --stress 2015-03-02:2015-03-06 --stress 2014 --filter book"
    content = night(flags=f"{flags} --exclude s01:2016-06-14 --export-scenarios each.csv")
    groups, bad = {"S01": "A", "S02": "A", "S03": "B"}, [("S01", "2016-06-14")]
    expected = risk_of(SHARES, groups=groups, filter="book", exclude=bad)
    assert content["value_at_risk"]["1"] == pytest.approx(expected.value_at_risk[1])
    assert content["groups"] == groups and content["change"] is None
    week = PRICES.loc["2015-03-06"] / PRICES.loc["2015-02-27"] - 1
    assert content["stress"][0]["loss"] == pytest.approx(-(week * expected.positions).sum())

    page = Page(Path("night/report.html"))
    shown = {row[0]: row[3] for row in page.rows["groups"][1:]}
    assert shown == {k: f"{x:,.0f}" for k, x in expected.by_group.loc[1, "contribution"].items()}
    assert page.rows["stress"][1][:2] == ["2015-03-02 to 2015-03-06", "5"]
    assert page.rows["stress"][2][3] == f"{expected.stress('2014').value_at_risk[1]:,.0f}"
    assert f"± {expected.sampling_error.iloc[0, 0]:,.0f}" in page.sections["verdict"]
    each = pd.read_csv("each.csv", index_col=[0, 1])
    assert_allclose(-each @ expected.positions, expected.scenarios["loss"])


def test_a_proxy_fills_a_late_listing(night):
    late = PRICES.assign(S02=PRICES["S02"][-200:])
    late.to_csv("prices.csv")
    content = night(flags="--proxy s02=S03")
    with pytest.warns(jv.JaxvolWarning, match="S02"):
        expected = risk_of(SHARES, late, proxies={"S02": "S03"})
    assert content["proxies"] == {"S02": "S03"}
    assert content["value_at_risk"]["1"] == pytest.approx(expected.value_at_risk[1])


def test_the_change_is_split_into_market_and_trades_and_a_rerun_keeps_it(night):
    before = night("yesterday.csv")["value_at_risk"]["1"]
    untraded = risk_of(SHARES).value_at_risk[1]
    held = night()["change"]["value_at_risk"]["1"]
    assert held["trades"] == 0 and held["market"] == pytest.approx(untraded - before)

    Path("book.csv").write_text("Ticker,Shares\nS01,2000\nS03,100\n")
    change, now = night()["change"], risk_of(pd.Series({"S01": 2000, "S03": 100})).value_at_risk[1]
    assert change["since"] == "2016-10-25" and change["remark"] is None
    assert change["value_at_risk"]["1"] == pytest.approx(
        {"before": before, "market": untraded - before, "trades": now - untraded, "now": now}
    )
    assert Page(Path("night/report.html")).rows["change"][1][3] == f"{now - untraded:+,.0f}"
    assert "no earlier row" in night("yesterday.csv")["change"]["remark"]


@pytest.mark.parametrize(
    ("flags", "remark", "compared"),
    [("--filter book", "includes the change of filter", True), ("--level 0.05", "level", False)],
)
def test_a_changed_setting_is_not_passed_off_as_the_market(night, flags, remark, compared):
    night("yesterday.csv")
    change = night(flags=flags)["change"]
    assert remark in change["remark"] and ("value_at_risk" in change) == compared
    assert change["remark"] in Page(Path("night/report.html")).sections["change"]


def test_an_asset_that_has_left_the_prices_leaves_the_change_unsplit(night):
    night("yesterday.csv")
    PRICES.drop(columns="S02").to_csv("prices.csv")
    Path("book.csv").write_text("Ticker,Shares\nS01,1000\n")
    change = night()["change"]
    assert "S02" in change["remark"] and change["value_at_risk"]["1"]["trades"] is None
    assert Page(Path("night/report.html")).rows["change"][0][2] == "Change"


def test_a_folder_of_the_first_release_or_a_damaged_one(night):
    content = night("yesterday.csv")
    keys = (
        "jaxvol as_of model method level es_level seed value_at_risk expected_shortfall positions"
    )
    released = {key: content[key] for key in keys.split()}
    Path("night/risk.json").write_text(json.dumps(released))
    assert night()["change"]["changed_settings"] == ["filter"]
    Path("night/risk.json").write_text(json.dumps(released | {"positions": {"S01": "many"}}))
    assert "incomplete" in night()["change"]["remark"]


@pytest.mark.parametrize(
    ("book", "flags"),
    [
        ("Ticker,Currency,Shares\nS01,EUR,1000\nS03,USD,-400\nCash,EUR,100\n", ""),
        ("Ticker,Currency,Value\nS01,EUR,{local}\nS03,USD,{short}\nCash,EUR,100\n", ""),
        ("Ticker,Currency,Value\nS01,USD,{usd}\nS03,USD,{short}\nCash,EUR,100\n", "--currencies c"),
        ("Ticker,Value\nS01,{usd}\nS03,{short}\nCash,{cash}\n", "--currencies c --one-currency"),
    ],
)
def test_rates_convert_both_the_values_and_the_prices(night, book, flags):
    local, short, rate = 1000 * PRICES["S01"].iloc[-1], -400 * PRICES["S03"].iloc[-1], EURO.iloc[-1]
    Path("book.csv").write_text(
        book.format(local=local, usd=local * rate, short=short, cash=100 * rate)
    )
    Path("c").write_text("ticker,currency\nS01,EUR\nS03,USD\nXYZ,JPY\n")
    content = night(flags=f"--rates rates.csv --base usd {flags}")
    expected = risk_of(SHARES.drop("S02"), PRICES.assign(S01=PRICES["S01"] * EURO))
    assert content["positions"] == pytest.approx(expected.positions.to_dict())
    assert content["value_at_risk"]["1"] == pytest.approx(expected.value_at_risk[1])
    assert content["cash"] == pytest.approx(100 * rate) and content["base"] == "USD"


def test_dated_books_are_validated_with_the_nightly_settings_and_reported_again(command):
    dates = PRICES.index[[-60, -30]]
    rows = [f"{dates[0]:%F},S01,EUR,10", f"{dates[1]:%F},S01,EUR,30", f"{dates[1]:%F},S03,USD,-5"]
    Path("book.csv").write_text("\n".join(["Date,Ticker,Currency,Shares", *rows]))
    flags = "--positions book.csv --filter assets --rates rates.csv --base USD --out run"
    code, printed = command(f"{BACKTEST} {flags}")
    assert code == 0 and printed.index("The book's 1%") < printed.index("QLIKE")
    dollars = PRICES.assign(S01=PRICES["S01"] * EURO)
    books = pd.DataFrame({"S01": [10, 30], "S03": [0, -5]}, dates) * dollars.loc[dates]
    run = jv.load("run")
    assert_allclose(run.returns, jv.log_returns(dollars))
    expected = run.book_risk("ewma", books, es_level=0.01, filter="assets")
    assert_allclose(pd.read_csv("run/book-risk.csv")[list(expected)], expected)

    Path("book.csv").rename("moved.csv")
    assert command("report run --out again.html")[0] == 0
    first, again = (Page(Path(x)).sections["portfolio"] for x in ("run/report.html", "again.html"))
    assert first == again and "of 59 days" in first and "filter assets" in first
    Path("moved.csv").rename("book.csv")
    assert "of 100 days" in command(f"{BACKTEST} {flags} --hold-latest")[1]


def test_levels_are_validated_as_a_weighted_sum(command):
    Path("book.csv").write_text("Ticker,Value\nS01,5\nS03,-2\n")
    (PRICES / 1000).to_csv("prices.csv")
    assert command(f"{BACKTEST} --positions book.csv --input levels --seed 1 --out run")[0] == 0
    made = (PRICES[["S01", "S03"]].diff() @ [5, -2])[-100:] / 1000
    assert_allclose(pd.read_csv("run/book-risk.csv")["profit"], made, atol=1e-12)


RISK, RATES = f"risk prices.csv {FLAGS}", "--rates rates.csv --base USD"


@pytest.mark.parametrize(
    ("words", "book", "message"),
    [
        (f"{RISK} --group-by sector", "", "has no column 'sector'; it has Ticker, Desk, Shares"),
        (
            f"{RISK} --group-by Desk",
            "Ticker,Desk,Value\nS01,A,1\nS01,B,2",
            "S01 is in 'A' (line 2)",
        ),
        (f"{RISK} --stress 01/02/2015", "", "--stress takes dates such as"),
        (f"{RISK} --stress 2015-13-01", "", "2015-13-01"),
        (f"{RISK} --stress 2008-09:2008-12", "", "beyond the fit's returns"),
        (f"{RISK} --exclude S01", "", "takes TICKER:DATE"),
        (f"{RISK} --exclude S01:2016-06-12", "", "S01 on 2016-06-12"),
        (f"{RISK} --proxy S01=XYZ", "", "no prices for 'XYZ'"),
        (f"{RISK} --filter book --method t", "", "is for method='historical'"),
        (f"{RISK} --export-scenarios book.csv", "", "is an input"),
        (f"{RISK} --export-scenarios night/scenarios.csv", "", "under another name"),
        (f"{RISK} --base USD", "", "both --rates FILE and --base"),
        (f"{RISK} {RATES}", "", "nothing says in what S01, S02, S03 is priced"),
        (f"{RISK} {RATES}", "Ticker,Currency,Shares\nS01,JPY,1", "JPY"),
        (f"{RISK} {RATES} --currencies c", "Ticker,Value\nS01,1", "value of S01 is in doubt"),
        (BACKTEST, "", "--book-horizon needs --positions"),
        ("backtest prices.csv --filter book", "", "--filter needs --positions"),
        (f"{BACKTEST} --positions book.csv --exclude S01:2016-06-12", "", "S01 on 2016-06-12"),
    ],
)
def test_refusals(command, words, book, message):
    Path("c").write_text("S01,EUR")
    if book:
        Path("book.csv").write_text(book)
    code, printed = command(words)
    assert code == 2 and message in printed.splitlines()[-1] and not Path("night").exists()
