"""Snapshots of several dates are never one book."""

import pandas as pd
import pytest

import jaxvol as jv

NIGHTS = """\
Date,Ticker,Shares
2024-03-15,AAA,20
2024-03-15,Cash balance,7
2024-03-14,AAA,10
2024-03-14,BBB,-4
"""


def titled(account, date, rows):
    return f"Account {account} as of {date}\nTicker,Value\n{rows}\n"


def test_the_latest_date_is_taken(read):
    book, said = read(NIGHTS + "2024-03-14,GONE,1")
    assert book.to_dict() == {"AAA": 2000} and book.attrs["cash"] == 7
    assert "latest, 2024-03-15" in said and "Not held on that date: BBB, GONE" in said


def test_all_dates_are_priced_at_their_own_closes(read, tmp_path):
    table, said = read(NIGHTS, dated=True)
    assert list(table.index) == list(pd.to_datetime(["2024-03-14", "2024-03-15"]))
    assert table.to_dict("list") == {"AAA": [900, 2000], "BBB": [-180, 0]}
    assert table.attrs["cash"] == {"2024-03-14": 0, "2024-03-15": 7}
    assert "Added up" not in said and "latest" not in said
    table.to_parquet(tmp_path / "book.parquet")
    assert pd.read_parquet(tmp_path / "book.parquet").attrs == table.attrs


def test_dates_in_titles(read, expect):
    first, second = titled(7, "2024-03-14", "AAA,1\nBBB,2"), titled(7, "Mar 15, 2024", "AAA,3")
    expect([second, first], {"AAA": 3}, "latest, 2024-03-15")
    expect(first + second, {"AAA": 3}, "latest, 2024-03-15")
    other = titled(8, "2024-03-15", "CCC,5")
    expect([first, other], {"AAA": 1, "BBB": 2, "CCC": 5}, "different dates")
    table, _ = read(first, other, dated=True)
    assert table.to_dict("list") == {"AAA": [1, 1], "BBB": [2, 2], "CCC": [0, 5]}


def test_the_order_of_day_and_month_is_asked_only_when_it_matters(read, expect):
    one, two = (f"Date,Ticker,Value\n{row}\n" for row in ("03/02/2024,AAA,1", "02/03/2024,AAA,2"))
    expect(one, {"AAA": 1})
    expect([one, one], {"AAA": 2}, "Added up")
    for texts in ([one, two], [one + two]):
        with pytest.raises(jv.InputError, match="dayfirst"):
            read(*texts)
        expect(texts, {"AAA": 2}, "latest, 2024-03-02", dayfirst=True)


def test_an_old_book_is_named(expect):
    text = "ReportDate,Ticker,Value\n20240115,AAA,1"
    expect(text, {"AAA": 1}, "dated 2024-01-15, and the prices end on 2024-03-15")


@pytest.mark.parametrize(
    ("text", "dated", "message"),
    [
        ("Ticker,Value\nAAA,1", True, "line 2 has no date"),
        ("Ticker,Value,Run\nAAA,1,2024-03-14\nAAA,2,2024-03-15", False, "under 'Run'"),
        (
            "Ticker,Value,Date\nAAA,1,2021-03-15\nBBB,2,2022-03-15\nCCC,3,2024-03-15",
            False,
            "dates of purchase",
        ),
        ("Ticker,Value\nAAA,0", True, "line 2 has no date"),
        (NIGHTS + ",CCC,1", False, "line 6: the position in CCC has no date"),
        (NIGHTS + "2024-03-01,CCC,1", True, "CCC has no price by 2024-03-01"),
        (NIGHTS + "2024-03-15 12:00,AAA,1", False, "keep one time a day"),
    ],
)
def test_doubts_about_dates(read, text, dated, message):
    with pytest.raises(jv.InputError, match=message):
        read(text, dated=dated)
