"""Amounts in several currencies are converted or refused, and never added up in silence."""

import pytest

import jaxvol as jv

EXCHANGE_RISK = "Moves in exchange rates"


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["Ticker,Value\nAAA,$400\nBBB,¥40000"], "USD: AAA, JPY: BBB"),
        (["Ticker,Value,Ccy\nAAA,400,USD\n1111.T,40000,JPY"], "by 'Ccy'.*--one-currency"),
        (["AAA,400,USD\n1111.T,40000,JPY"], "by 'column3'"),
        (["Ticker,Value,FX Rate\nAAA,400,1\n1111.T,40000,150"], "by 'FX Rate'"),
        (["Ticker,Shares,Local Currency\nAAA,4,USD\n1111.T,4,JPY"], "'Local Currency'"),
        (["Ticker,Value,Ccy,FX Rate\nAAA,400,USD,1\n1111.T,40000,JPY,150"], "'FX Rate'"),
        (["Ticker,Value,Ccy,Weight\nAAA,400,USD,60\n1111.T,40000,JPY,40"], "JPY: 1111.T"),
        (["Ticker,Qty,Price,Value,Ccy\nAAA,1,100,100,USD\nEEE.DE,1,40,40,EUR"], "EUR: EEE.DE"),
        (["Ticker,Value (USD)\nAAA,400", "Ticker,value_eur\nBBB,400"], "USD: AAA, EUR: BBB"),
    ],
)
def test_several_currencies_are_refused(read, texts, message):
    with pytest.raises(jv.InputError, match=f"several currencies.*{message}"):
        read(*texts)


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,Value,Ccy,FXRateToBase\nAAA,1000,USD,1\nEEE.DE,400,EUR,1.1",
        "Ticker,Value,FXRateToBase\nAAA,1000,1\nEEE.DE,400,1.1",
        "Ticker,Qty,Ccy,FX rate to base\nAAA,10,USD,1\nEEE.DE,10,EUR,1.1",
        "Ticker,Value,Value in USD,Ccy\nAAA,1000,1000,USD\nEEE.DE,400,440,EUR",
        "Ticker,PositionValueInBase,Ccy,FXRateToBase\nAAA,1000,USD,1\nEEE.DE,440,EUR,1.1",
        "Ticker,Value,Ccy\nAAA,$1000,USD\nEEE.DE,$440,EUR",
        "Ticker,Value,Weight,Market Currency\nAAA,1000,69.44,USD\nEEE.DE,440,30.56,EUR",
        "Ticker,Qty,Price,Value,Ccy\nAAA,10,100,1000,USD\nEEE.DE,10,40,440,EUR",
    ],
)
def test_a_file_that_says_enough_gives_one_currency(expect, text):
    expect(text, {"AAA": 1000, "EEE.DE": 440}, EXCHANGE_RISK)


def test_the_user_may_vouch_for_one_currency(expect):
    text = "Ticker,Value,Ccy\nAAA,1000,USD\nEEE.DE,440,EUR"
    expect(text, {"AAA": 1000, "EEE.DE": 440}, one_currency=True)


def test_shares_on_several_exchanges(expect):
    text, values = "Ticker,Shares\nAAA,10\n1111.T,2", {"AAA": 1000, "1111.T": 5000}
    expect(text, values, "several currencies (no exchange named: AAA, JPY: 1111.T)")
    expect(text, values, one_currency=True)
    expect("Ticker,Shares\n1111.T,2", {"1111.T": 5000})
    expect("Ticker,Value\nAAA,1000\n1111.T,5000", values)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Ticker,Shares,Currency\nLLL.L,1000,GBX", "pence into pounds"),
        ("Ticker,Value,Currency\nLLL.L,300000,GBp", "pence into pounds"),
        ("Ticker,Shares,Price\nLLL.L,1000,3.02", "pence into pounds"),
        ("Ticker,Units held,Price (pence)\nLLL.L,1000,302", "pence into pounds"),
        ("Ticker,Units held,Price (p),Value (£)\nLLL.L,1000,300,3000", ""),
        ("Ticker,Shares,Price,Value,Currency\nLLL.L,1000,300,3000,GBX", ""),
        ("Ticker,Shares,Value\nLLL.L,1000,3000", ""),
    ],
)
def test_pence(expect, text, warning):
    expect(text, {"LLL.L": 3000}, warning)


def test_london_prices_of_unknown_unit(expect):
    expect("Ticker,Shares\nLLL.L,10", {"LLL.L": 3000}, "usually in pence")


def test_foreign_cash_is_not_added_to_the_rest(expect):
    text = "Ticker,Value,Ccy\nAAA,1000,USD\nUSD,50,USD\nJPY,9000,JPY"
    book = expect(text, {"AAA": 1000}, "in another currency")
    assert book.attrs == {"cash": 50, "skipped": {"JPY": None}}
    book = expect("Ticker,Qty\nAAA,10\nUSD,50\nJPY,9000", {"AAA": 1000}, "in another currency")
    assert book.attrs["cash"] == 50
