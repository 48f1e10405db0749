"""Whole exports, invented in the layouts of brokers and funds."""

# ruff: noqa: E501

import csv
import io
import re

import pytest

import jaxvol as jv

BOOK = {"AAA": 12000.0, "BBB": -1500.0}

ACCOUNTS = """\
"Positions for all accounts as of 06:10 PM ET, 03/15/2024"

"Joint ...481"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Gain % (Gain/Loss %)","Security Type",
"AAA","ALDER WORKS INC","120","$100.00","$12,000.00","4.1%","Equity",
"Cash & Cash Investments","--","--","--","$200.50","--","Cash and Money Market",
"Account Total","--","--","--","$12,200.50","4.1%","--",

"Retirement ...902"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Gain % (Gain/Loss %)","Security Type",
"BBB","BIRCH MILLS CORP","-30","$50.00","-$1,500.00","-2%","Equity",
"QQRXX","PRIME MONEY INV","50","$1.00","$50.00","N/A","Cash and Money Market",
"Account Total","--","--","--","-$1,450.00","-2%","--",
"""
ACCOUNT_TYPES = """\
Account Number,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Percent Of Account,Type
K77,QQRXX**,HELD IN MONEY MARKET,,,,$300.50,2.8%,Cash,
K77,AAA,ALDER WORKS INC,120,$100.00,+$10.00,$12000.00,111.6%,Cash,
K77,BBB,BIRCH MILLS CORP,30,$50.00,+$5.00,$1500.00,14.0%,Short,
K77,Pending Activity,,,,-$50.00,,,

"These figures are for information, and may be late, wrong or both."

"Date downloaded Mar-15-2024 6:10 p.m ET"
"""
SECTIONS = """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"March 1, 2024 - March 15, 2024"
Performance,Header,Asset Category,Symbol,Prior Quantity,Quantity,Value
Performance,Data,Stocks,AAA,100,120,900
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,Cost Price,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,AAA,-,120,1,61.5,100,12000
Open Positions,Data,Lot,Stocks,USD,AAA,"2023-05-02, 10:00:00",100,,55,100,10000
Open Positions,Data,Lot,Stocks,USD,AAA,"2024-03-04, 11:30:00",20,,94,100,2000
Open Positions,Data,Summary,Stocks,USD,BBB,-,-30,1,48,50,-1500
Open Positions,Total,,Stocks,USD,,,,,,,10500
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,AAA,"2024-03-04, 11:30:00",20,94,-1880
"""
TRADES_BELOW = """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
5,Alder Works,AAA,120,100,12000,
5,Birch Mills,BBB,-30,50,-1500,
5,Treasury Money Market Fund,QQRXX,250.5,1,250.5,


Account Number,Trade Date,Transaction Type,Investment Name,Symbol,Shares,Share Price,Net Amount,
5,2024-03-04,Buy,Alder Works,AAA,20,94,-1880,
"""
SUMMARY_ABOVE = """\
Account Summary
Account,Net Account Value,Total Gain $
Brokerage -17,10750.50,812.00

Filters:
Symbol,Security type(s),Sort by,Sort order,
,All,Symbol,Asc,

Symbol,Last Price $,Change %,Qty #,Price Paid $,Value $
AAA,100.00,1.2,120,61.50,12000.00
   05/02/2023,100.00,1.2,100,55.00,10000.00
   03/04/2024,100.00,1.2,20,94.00,2000.00
BBB,50.00,0.4,-30,48.00,-1500.00
CASH,1.00,,250.50,,250.50
TOTAL,,,,,10750.50

Generated at Mar 15 2024 06:10 PM ET
"""
FUND = """\
Invented Equity Fund
Fund Holdings as of,"Mar 15, 2024"
Inception Date,"Jun 01, 2009"
Shares Outstanding,"4,100.00"
Stock,"-"
Cash,"-"
\xa0
Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Price,Currency,FX Rate,Market Currency
"AAA","ALDER WORKS","Materials","Equity","12,000.00","111.62","12,000.00","120.00","100.00","USD","1.00","USD"
"BBB","BIRCH MILLS","Materials","Equity","-1,500.00","-13.95","-1,500.00","-30.00","50.00","USD","1.00","USD"
"USD","USD CASH","Cash and/or Derivatives","Cash","200.50","1.87","200.50","200.00","100.00","USD","1.00","USD"
"QQSLA","CSH FND TREASURY","Cash and/or Derivatives","Money Market","50.00","0.47","50.00","50.00","1.00","USD","1.00","USD"
"-","OLD MILL ESCROW","Materials","Equity","0.00","0.00","0.00","75.00","0.00","USD","1.00","USD"
\xa0
"Holdings may change, and are no advice."
"""
SHARES_ONLY = """\
Fund Name:,Invented Sector Fund
Ticker Symbol:,CCC
Holdings:,As of 15-Mar-2024

Name,Ticker,Identifier,Weight,Sector,Shares Held,Local Currency
ALDER WORKS INC,AAA,000111AA1,111.62,-,120.000,USD
BIRCH MILLS CORP,BBB,000222BB2,-13.95,-,-30.000,USD
US DOLLAR,-,999USDAA1,2.33,-,250.500,USD

Past results say little about the future.
"""
DATED_FUND = """\
date,fund,company,ticker,cusip,shares,market value ($),weight (%)
03/15/2024,CCC,ALDER WORKS INC,AAA,000111AA1,120,"$12,000.00",111.62%
03/15/2024,CCC,BIRCH MILLS CORP,BBB,000222BB2,-30,"-$1,500.00",-13.95%
03/15/2024,CCC,GOVT MONEY MARKET 12,,X0USDAAA,251,$250.50,2.33%
"Read the prospectus, which lists the risks, before you invest."
"""
LOCAL_VALUES = """\
Product,Symbol/ISIN,Amount,Closing,Local value,,Value in EUR
CASH & CASH FUND (EUR),,,,EUR,"250,50","250,50"
ALDER WORKS,AAA,130,"100,00",USD,"13000,00","12000,00"
BIRCH MILLS,BBB,-33,"50,00",USD,"-1650,00","1500,00"
"""
EXPORTS = {
    "accounts": ACCOUNTS,
    "account types": ACCOUNT_TYPES,
    "sections": SECTIONS,
    "trades below": TRADES_BELOW,
    "summary above": SUMMARY_ABOVE,
    "fund": FUND,
    "shares only": SHARES_ONLY,
    "dated fund": DATED_FUND,
    "local values": LOCAL_VALUES,
}


def saved_again(text, delimiter, encoding, decimal_comma):
    """As a spreadsheet saves it, with every row as wide as the widest."""
    rows = list(csv.reader(io.StringIO(text)))
    width, out = max(map(len, rows)), io.StringIO()
    swap = str.maketrans(".,", ",." if decimal_comma else ".,")
    for row in rows:
        cells = [x.translate(swap) if re.fullmatch(r"[-+$\d.,%]+", x) else x for x in row]
        csv.writer(out, delimiter=delimiter).writerow(cells + [""] * (width - len(row)))
    return out.getvalue().encode(encoding)


@pytest.mark.parametrize(
    "form", [None, (",", "utf-8-sig", False), (";", "cp1252", True), ("\t", "utf-16", False)]
)
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_as_they_come_and_as_saved_again(read, name, form):
    book, said = read(EXPORTS[name] if form is None else saved_again(EXPORTS[name], *form))
    assert book.to_dict() == BOOK
    assert book.attrs == {"cash": 0 if name == "sections" else 250.5, "skipped": {}}
    assert not re.search("disagree|add up|Added up|dated|currenc", said)


@pytest.mark.parametrize(
    ("below", "values", "warning"),
    [
        ("Symbol,Value\nCCC,40", {"AAA": 1000, "CCC": 40}, ""),
        ("Symbol,Name,Market Value\nCCC,Cedar,40", {"AAA": 1000, "CCC": 40}, ""),
        ("Short positions\nSymbol,Value\nCCC,40", {"AAA": 1000, "CCC": -40}, "Passed over"),
        ("Recent trades\nSymbol,Value\nCCC,40", {"AAA": 1000}, "header on line 5"),
        ("Symbol,Sector,Market Value\nAAA,Metals,1000", {"AAA": 1000}, "header on line 4"),
        ("Region,Share,Change\nEurope,40,2", {"AAA": 1000}, "header on line 4"),
    ],
)
def test_a_table_below(expect, below, values, warning):
    expect(f"Symbol,Value\nAAA,1000\n\n{below}", values, warning)


def test_a_statement_without_its_section_of_positions(read):
    text = re.sub("Open Positions.*\n", "", SECTIONS)
    with pytest.raises(jv.InputError, match=r"sections .*Performance, Trades.* open positions"):
        read(text)


def test_a_table_of_options_below_is_not_lost(read):
    with pytest.raises(jv.InputError, match=r"options: AAA option \(line 5\)"):
        read("Symbol,Value\nAAA,1000\n\nSymbol,Strike,Quantity\nAAA,90,2")


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("Level,Symbol,Qty\nSummary,AAA,10\nLot,AAA,4\nLot,AAA,6", {"AAA": 1000}, ""),
        ("Level,Symbol,Qty\nLOT,AAA,10\nSUMMARY,AAA,10\nLOT,BBB,2", {"AAA": 1000, "BBB": 100}, ""),
        ("Symbol,Qty\nAAA,10\n,4\n,6\nBBB,2", {"AAA": 1000, "BBB": 100}, ""),
        ("Symbol,Acquired,Qty\nAAA,,10\nAAA,2021-01-04,4\nAAA,2022-01-04,6", {"AAA": 1000}, ""),
        ("Symbol,Qty\nAAA,10\nAAA,4\nAAA,6", {"AAA": 2000}, "If it is their summary"),
        ("Symbol,Trade date,Qty\nAAA,2021-01-04,4\nAAA,2022-01-04,6", {"AAA": 1000}, "Added up"),
    ],
)
def test_lots(expect, text, values, warning):
    expect(text, values, warning)


def test_lots_that_differ_from_their_summary(read):
    with pytest.raises(jv.InputError, match=r"line 2: .* lots do not add up"):
        read("Level,Symbol,Qty\nSummary,AAA,10\nLot,AAA,4\nLot,AAA,5")


@pytest.mark.parametrize(
    ("rows", "more", "warning"),
    [
        ("Gross,1400\nNet,600", {}, "'Net' (line 5)"),
        ("NET,600", {}, "'NET' (line 4)"),
        ("NET,1000", {"NET": 1000}, ""),
        ("NET,250", {"NET": 250}, ""),
        ("Net,250", {"NET": 250}, "for an asset"),
        ("Total long,1000\nTotal short,-400", {}, "Passed over"),
        ("Total equities,600\nCCC,5\nFunds total,5\nTotal,605", {"CCC": 5}, "Passed over"),
        ("Total,900", {}, "do not add up to 'Total' (line 4), which is 900"),
    ],
)
def test_totals_and_tickers_that_look_like_them(expect, rows, more, warning):
    expect(f"Ticker,Value\nAAA,1000\nBBB,-400\n{rows}", {"AAA": 1000, "BBB": -400} | more, warning)


def test_a_total_that_sums_every_column(expect):
    text = "Ticker,Qty,Price,Value\nAAA,1,100,100\nBBB,1,50,50\nTotal,2,150,150"
    expect(text, {"AAA": 100, "BBB": 50}, "Passed over")


def test_a_name_that_starts_with_total_is_a_position(read):
    with pytest.raises(jv.InputError, match="no prices for Total Return Fund"):
        read("Ticker,Value\nAAA,1000\nTotal Return Fund,77")


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("Ticker,Value\nAAA,1000\nOLD,0\nBBB,0", {"AAA": 1000, "BBB": 0}, ""),
        ("Ticker,Qty,Value\nAAA,10,1000\nOLD,0,--", {"AAA": 1000}, ""),
        ("Ticker,Status,Qty\nAAA,Open,10\nOLD,Closed,7", {"AAA": 1000}, ""),
        ("Ticker,Type,Qty\nAAA,Stock,10\nAAA,Put,0", {"AAA": 1000}, ""),
        ("Ticker,Qty,Value\nAAA,10,1000\nOLD,7,0", {"AAA": 1000}, "a value of 0: OLD"),
    ],
)
def test_closed_positions(expect, text, values, warning):
    expect(text, values, warning)


@pytest.mark.parametrize(
    "title",
    [
        "Securities Sold Short",
        "SECURITIES SOLD SHORT - (17.6)%",
        "Common Stocks Sold Short",
        "Short Sales",
        '"Securities sold, not yet purchased"',
        "Short Positions - (17.6)%",
    ],
)
@pytest.mark.parametrize(
    "rest",
    [
        "BBB,1500\nEquities,\nCCC,40",
        "Common Stocks,\nEnergy stocks,\nBBB,1000\nPower and water,\nBBB,500\nLong positions,\nCCC,40",
        "Common Stocks,\nBBB,1500\nTotal Securities Sold Short,\nCCC,40",
    ],
    ids=["plain", "divided", "totalled"],
)
def test_shorts_under_a_title(expect, title, rest):
    text = f"Ticker,Value\nAAA,12000\n{title},\n{rest}\n"
    expect(text, BOOK | {"CCC": 40}, "for short, by the title")
