"""One table, saved in many ways, reads as the clean one or is refused with the cause."""

import csv
import gzip
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxvol.data import read_table
from jaxvol.errors import InputError, JaxvolWarning

pytestmark = pytest.mark.filterwarnings("error::jaxvol.errors.JaxvolWarning")


def spell(prices, long=False, number=repr, date="%Y-%m-%d", missing="", sep=",", **dialect):
    def cell(value):
        return missing if np.isnan(value) else number(float(value))

    if long:
        rows = [["Ticker", "Date", "Close"]]
        rows += [[a, d.strftime(date), cell(v)] for a in prices for d, v in prices[a].items()]
    else:
        rows = [["Date", *prices]]
        rows += [[d.strftime(date), *map(cell, row)] for d, *row in prices.itertuples()]
    text = io.StringIO()
    csv.writer(text, delimiter=sep, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def european(value, group="."):
    return f"{value:,.4f}".translate({ord(","): group, ord("."): ","})


DATES = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"),
    *("%b %d, %Y", "%d-%b-%y", "%d %B %Y", "%d%b%Y", "%A, %B %d, %Y", "%Y年%m月%d日"),
    *("%Y-%m-%d 00:00:00+09:00", "%Y-%m-%dT23:00:00-0500", "%Y-%m-%d 16:00", "%m/%d/%Y 4:00 PM"),
]
CELLS = [
    {"sep": "\t"},
    {"sep": "|"},
    {"sep": ";"},
    {"sep": ";", "number": european},
    {"sep": ";", "number": lambda v: european(v, "\u202f") + " €"},
    {"number": european},
    {"number": "{:,.4f}".format},
    {"number": "${:,.4f}".format},
    {"number": lambda v: f"CHF {v:,.4f}".replace(",", "'")},
    {"number": "{:.10E}".format},
    {"quoting": csv.QUOTE_ALL},
    *({"missing": word} for word in ("NA", "#N/A", "null", "NaN", ".", "-", "n/a", " ")),
    *({"date": date} for date in DATES),
]


def newest_first(text):
    header, *rows = text.splitlines(keepends=True)
    return header + "".join(rows[::-1])


FILES = {
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "doubled line ends": lambda t: t.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "titles": lambda t: "Prices, daily\nExported,2024-06-01\nRows,30\n\n" + t,
    "long preamble": lambda t: "# a remark\n" * 60 + t,
    "footer": lambda t: t + "\nCopyright 2024 A, B, C, D, E and F\n,,\n",
    "units": lambda t: t.replace("\n", "\n,USD,USD\n", 1),
    "spaces": lambda t: t.replace(",", ", "),
    "trailing commas": lambda t: t.replace("\n", ",\n"),
    "joined twice": lambda t: t + t,
    "newest first": newest_first,
    "lower case": lambda t: t.replace("Date", "DATE").replace("Close", "close"),
    "row numbers": lambda t: "".join(
        f"{i - 1 if i else ''},{line}" for i, line in enumerate(t.splitlines(keepends=True))
    ),
}


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("spelling", CELLS)
def test_cell_spellings(prices, save, spelling, long):
    table = read_table(save(spell(prices, long, **spelling)))
    assert_frame_equal(table, prices, check_exact=True)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("form", FILES)
def test_file_forms(prices, save, form, long):
    table = read_table(save(FILES[form](spell(prices, long))))
    assert_frame_equal(table, prices, check_exact=True, check_like=form == "newest first")


@given(
    values=st.lists(st.floats(1e-9, 1e12) | st.floats(-50, 50), min_size=30, max_size=30),
    long=st.booleans(),
    date=st.sampled_from(DATES),
    sep=st.sampled_from(",;\t|"),
    form=st.sampled_from(["utf-16", "gzip", "crlf", "long preamble", "joined twice"]),
)
def test_any_mix_of_spellings_keeps_every_bit(prices, save, values, long, date, sep, form):
    table = prices.assign(X=values)
    text = spell(table, long, date=date, sep=sep).replace("Close", "Value")
    assert_frame_equal(read_table(save(FILES[form](text))), table, check_exact=True)


@given(
    cut=st.integers(0, 400), length=st.integers(0, 30), junk=st.text(',;"\n\r -.:1Aé', max_size=4)
)
def test_damage_gives_a_sound_table_or_a_message(prices, save, cut, length, junk):
    text = spell(prices)
    try:
        with warnings.catch_warnings(action="ignore", category=JaxvolWarning):
            table = read_table(save(text[:cut] + junk + text[cut + length :]))
    except InputError as error:
        assert "prices.csv" in str(error)
    else:
        assert table.index.is_monotonic_increasing and table.index.is_unique
        assert len(table) >= len(prices) - 3


@pytest.mark.parametrize(
    ("text", "hint", "option", "day", "value"),
    [
        ("d,A\n01/02/2024,5\n01/03/2024,6\n", "--dayfirst", {"dayfirst": True}, "2024-02-01", 5),
        ("d,A\n01/02/2024,5\n01/03/2024,6\n", "--monthfirst", {"dayfirst": False}, "2024-01-02", 5),
        ("date;A\n2024-01-02;1.234\n", "--decimal", {"decimal": ","}, "2024-01-02", 1234),
        ("date;A\n2024-01-02;1,234\n", "--decimal", {"decimal": ","}, "2024-01-02", 1.234),
        ('date,A\n2024-01-02,"1,234"\n', "--decimal", {"decimal": "."}, "2024-01-02", 1234),
        (
            "date,A\n2024-01-02,5\n2024-01-03,shut\n",
            "--missing",
            {"missing": "shut"},
            "2024-01-02",
            5,
        ),
        ("date,tic,bid,ask\n2024-01-02,A,5,6\n", "--field", {"field": "ASK"}, "2024-01-02", 6),
        (
            "date,k,close\n"
            + "".join(f"2024-01-0{d},{k},{k}\n" for k in (7, 8) for d in (2, 3, 4)),
            "--asset-column",
            {"asset_column": "k"},
            "2024-01-02",
            7,
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, text, hint, option, day, value):
    with pytest.raises(InputError, match=hint) as refusal:
        read_table(save(text))
    assert f"{next(iter(option))}=" in str(refusal.value)
    table = read_table(save(text), **option)
    assert (table.index[0], table.iloc[0, 0]) == (pd.Timestamp(day), value)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2024-01-02,1,2\n2024-01-02,1,3", "B on 2024-01-02 is 2.0 on line 2 and 3.0 on line 3"),
        ("2024-01-02,1,2\n\n2024-01-03,1,oops", "line 4: B on 2024-01-03 is 'oops'"),
        ("2024-01-02,oops,oops\n2024-01-03,1,2", "line 2: A on 2024-01-02 is 'oops'"),
        ("2024-01-02,1,2\n2024-01-03,inf,2", "A on 2024-01-03 is infinite"),
        ("2024-01-02,1,2\n2024-01-03,1,12²", "'12²', which is not a number"),
        ("2024-01-02,1,2\n2024-01-03,1,2M", "'2M', which is not a number"),
        ("2024-01-02,1,2%\n2024-01-03,1,2", "per cent sign"),
        ('2024-01-02,1.5,2.5\n2024-01-03,1.5,"2,5"', "line 3: B on 2024-01-03 is '2,5'"),
        ("2024-01-02,1,2\n2024-02-30,1,2", "line 3: '2024-02-30' is not a date"),
        ("soon,1,2\n2024-01-03,1,2\n2024-01-04,1,2", "line 2: 'soon' is not a date"),
        ("2024-01-02,1,2\n,1,2\n2024-01-04,1,2", "line 3 has values but no date"),
        ("13/01/2024,1,2\n01/14/2024,1,2", "two orders"),
        ("24-01-02,1,2\n24-01-03,1,2\n24-01-04,1,2", "two-digit year"),
        ("2024-01-02,1,2\n2024-01-03,1,234.5,2", "line 3 has 4 cells where 3"),
        ("2024-01-02,1,234.5,2\n2024-01-03,1,2", "line 2 has 4 cells where 3"),
        ("2024-01-02,1,2\n2024-01-03,1", "line 3 has 2 cells where 3"),
        ("2024-01-02,1,2\n2024-01-03;1;2\n2024-01-04,1,2\n2024-01-05,1,2", "line 3"),
        ('2024-01-02,1,2\n2024-01-03,1,"2\n2024-01-04,1,2', "line 3: the quotation mark"),
        ("2024-01-02,1,2\ndate,B,A\n2024-01-03,2,1", "line 3 is another header"),
        ("", "no rows of numbers"),
    ],
)
def test_faults_are_named_with_their_place(save, rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_table(save(f"date,A,B\n{rows}\n"))


def test_signs_and_per_cent(save):
    cells = ["0.07%", "-1.1 %", "(2.5%)", "\u22123%", "+4%", "0"]
    table = read_table(save("A\n" + "\n".join(cells)))
    assert table["A"].tolist() == [0.0007, -0.011, -0.025, -0.03, 0.04, 0]


@pytest.mark.parametrize(
    ("cell", "day"),
    [
        ("202402", "2024-02-29"),
        ("2024-02", "2024-02-29"),
        ("Feb-24", "2024-02-29"),
        ("2024Q1", "2024-03-31"),
        ("1999", "1999-12-31"),
        ("3. März 2024", "2024-03-03"),
        ("March 3rd, 2024", "2024-03-03"),
        ("12/31/68", "1968-12-31"),
        ("1709424000", "2024-03-03"),
        ("1709424000000", "2024-03-03"),
    ],
)
def test_other_dates(save, cell, day):
    assert read_table(save(f'date,A\n"{cell}",1.5\n')).index[0] == pd.Timestamp(day)


@pytest.mark.parametrize(
    ("content", "notice", "expected"),
    [
        ("date,A\n45293,1\n45294,2\n", "spreadsheet", {"A": [1, 2]}),
        ("date,A\n2024-01-02,1\n2024-01-03,2\nTotal,3\n", "line 4", {"A": [1, 2]}),
        ("date,A\n2024-01-02,1\n2024-01-03,-99.99\n", "-99.99", {"A": [1, np.nan]}),
        ("date,A,Note\n2024-01-02,1,ok\n2024-01-03,2,\n", "only text: Note", {"A": [1, 2]}),
        ("date,A,B\n2024-01-02,1\n2024-01-03,2,3\n", "Line 2", {"A": [1, 2], "B": [np.nan, 3]}),
        (b"date,Nestl\xe9\n2024-01-02,1\n2024-01-03,2\n", "--encoding", {"Nestlé": [1, 2]}),
        ("tic,date,close\nab,2024-01-02,1\nAB,2024-01-03,2\n", "one ticker", {"ab": [1, 2]}),
    ],
)
def test_a_guess_draws_a_warning(save, content, notice, expected):
    with pytest.warns(JaxvolWarning, match=notice):
        table = read_table(save(content))
    dates = pd.DatetimeIndex(["2024-01-02", "2024-01-03"], name="date").as_unit("us")
    assert_frame_equal(table, pd.DataFrame(expected, dates, dtype=float))


def test_a_named_encoding(save):
    path = save("date,Żywiec\n2024-01-02,1\n".encode("cp1250"))
    assert list(read_table(path, encoding="cp1250")) == ["Żywiec"]


def test_intraday_stamps_keep_local_time_unless_a_zone_is_given(save):
    stamps = ["01:00:00-04:00", "01:30:00-04:00", "01:00:00-05:00"]
    lines = [f"2023-11-05 {stamp},{i + 1}\n" for i, stamp in enumerate(stamps)]
    local = read_table(save("time,A\n" + "".join(lines[:2])))
    assert local.index.strftime("%H:%M").tolist() == ["01:00", "01:30"]
    path = save("time,A\n" + "".join(lines))
    with pytest.raises(InputError, match="--timezone UTC"):
        read_table(path)
    utc = read_table(path, timezone="UTC")
    assert utc.index.strftime("%H:%M").tolist() == ["05:00", "05:30", "06:00"]


def test_date_and_time_in_columns_of_their_own(save):
    text = "<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>\n"
    text += "A.US,5,20240102,093000,1.5\nA.US,5,20240102,093500,2\n"
    table = read_table(save(text))
    assert table["A.US"].to_dict() == {
        pd.Timestamp("2024-01-02 09:30"): 1.5,
        pd.Timestamp("2024-01-02 09:35"): 2,
    }
    parts = read_table(save("Year,Month,Day,A\n2024,1,2,1.5\n2024,1,3,2.5\n"))
    assert parts["A"].to_dict() == {pd.Timestamp(2024, 1, 2): 1.5, pd.Timestamp(2024, 1, 3): 2.5}


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"encoding": "zlib"},
        {"timezone": "Mars/Base"},
        {"timezone": "UTC"},
        {"sheet": "one"},
        {"field": "open"},
        {"date_column": "when"},
        {"delimiter": "::"},
    ],
)
def test_an_option_that_cannot_apply_is_refused(prices, save, option):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        read_table(save(spell(prices)), **option)
