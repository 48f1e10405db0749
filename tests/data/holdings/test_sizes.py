"""Signs, sizes and classes of instrument."""

import pytest

import jaxvol as jv


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Type,Quantity\nAAA,Margin,10\nBBB,Short,10",
        "Symbol,Book,Quantity\nAAA,Core,10\nBBB,SHORT,10",
        "Symbol,Asset Class,Quantity\nAAA,Equity,10\nBBB,Equity Short,10",
        "Symbol,Position,Quantity\nAAA,Long,10\nBBB,Short,10",
        "Symbol,Short?,Quantity\nAAA,N,10\nBBB,Y,10",
        "Symbol,Side,Value\nAAA,1,1000\nBBB,-1,500",
        "Symbol,Long Qty,Short Qty\nAAA,10,\nBBB,2,12",
        "Symbol,Long Value,Short Value\nAAA,1000,0\nBBB,,-500",
        "Financial Instrument,Position,Market Value\nAAA,10,1000\nBBB,-10,500",
        "Symbol,Action,Quantity\nAAA,Buy,10\nBBB,Sell,10",
        "Symbol,pos_side,Quantity\nAAA,L,10\nBBB,S,10",
        "Short Hills Fund\nSymbol,Quantity\nAAA,10\nBBB,-10",
        "Symbol,Term,Quantity\nAAA,Short,10\nBBB,Long,-10",
        "Symbol,Rating,Quantity\nAAA,Sell,10\nBBB,Buy,-10",
        "Symbol,Category,Quantity\nAAA,Short-Term Bond ETF,10\nBBB,Long/Short Equity,-10",
    ],
)
def test_sides(expect, text):
    expect(text, {"AAA": 1000, "BBB": -500})


def test_titles_give_the_side_of_the_rows_below(expect):
    text = "Symbol,Qty\nShorts\nBBB,10\nLong positions\nAAA,10"
    expect(text, {"AAA": 1000, "BBB": -500}, "Passed over")


@pytest.mark.parametrize(
    "options", [{"field": "Value"}, {"field": "Qty"}, {"holds": "values"}, {"holds": "quantities"}]
)
@pytest.mark.parametrize("row", ["-10,500", "10,-500"])
def test_choosing_a_column_keeps_the_sign_of_the_other(expect, options, row):
    expect(f"Symbol,Qty,Value\nBBB,{row}", {"BBB": -500}, **options)


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("Ticker,Qty,Multiplier\nAAA,10,100\nBBB,-10,", {"AAA": 1e5, "BBB": -500}, ""),
        ("Ticker,Qty,Contract mult.\nFUT,2,50", {"FUT": 5e5}, ""),
        ("Ticker,Position,Value\nAAA,10,4000", {"AAA": 4000}, "1,000 at the close"),
        ("Ticker,Asset Class,Value\nAAA,Bonds,40", {"AAA": 40}, "for a fund"),
        ("Amounts in thousands\nTicker,Value\nAAA,4", {"AAA": 4}, "says 'in thousands'"),
        ("Ticker,Qty,Mult,Value\nAAA,10,100,100000", {"AAA": 1e5}, ""),
        ("Ticker,Value,Multiplier\nAAA,10,100", {"AAA": 10}, "include the multiplier"),
        ("Ticker,Asset Class,Value,Notional,Shares\nFUT,Futures,0,500000,2", {"FUT": 5e5}, ""),
        ("Ticker,Asset Class,Value,Notional,Shares\nFUT,Futures,-90,500000,2", {"FUT": 5e5}, ""),
        ("Ticker,Asset Class,Value,Notional\nFUT,Cash/Derivatives,0,500000", {"FUT": 5e5}, ""),
        ("Ticker,Type,Qty,Multiplier,Value\nFUT,Future,0,50,-90", {"FUT": 0}, ""),
        ("Ticker,Value,Notional,Shares\nFUT,0,500000,-2", {"FUT": -5e5}, ""),
        ("Ticker,Type,Qty,Multiplier,Value\nFUT,FUT,2,50,-90", {"FUT": 5e5}, ""),
        ("Ticker,Type,Qty,Value\nAAA,CFD,10,-35", {"AAA": 1000}, ""),
        ("Ticker,Qty,Value\nAAA,10,0", {"AAA": 1000}, "a value of 0"),
        ("Ticker,Shares (000s)\nAAA,2", {"AAA": 2e5}, ""),
        ("Ticker,Shares,Value ($m)\nAAA,20000,2", {"AAA": 2}, "in the unit of 'Value ($m)'"),
        ("Ticker,Qty,Value (k)\nAAA,20,2\nBBB,2,", {"AAA": 2000, "BBB": 100}, "Multiplied out"),
        ("Ticker,Value (%),Shares\nAAA,100,10", {"AAA": 1000}, ""),
        ("Ticker,Qty,Value\nAAA,10,1100", {"AAA": 1100}, ""),
        ("Ticker,Qty,Value\nAAA,10,4000", {"AAA": 4000}, "4,000 in the file, 1,000 at the close"),
        ("Ticker,Qty,Price\nAAA,10,25", {"AAA": 1000}, "a price of 25 in the file, a close of 100"),
        ("Ticker,Qty,Cost Price\nAAA,10,25", {"AAA": 1000}, ""),
        ("Ticker,Value\nABCB,800", {"ABC-B": 800}, "ABCB as ABC-B"),
        ("Ticker,Value\nAAA:xnas,800", {"AAA": 800}, "AAA:xnas as AAA"),
    ],
)
def test_sizes(expect, text, values, warning):
    expect(text, values, warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ticker,Side,Qty\nAAA,Hedge,1", "the side 'Hedge' under 'Side'"),
        ("Ticker,Side,Type,Qty\nAAA,Long,Short,1\nBBB,Long,Cash,1", "both long and short"),
        ("Ticker,Qty,Position\nAAA,10,-10", "opposite signs under 'Qty' and 'Position'"),
        ("Ticker,Value,Notional\nFUT,1200,500000", "two sizes, under 'Value' and 'Notional'"),
        ("Ticker,Qty,Expiry\nFUT,2,2024-06-21", "FUT is a future"),
        ("Ticker,What,Qty\nAAA,Stock,1\nFUT,Future,2", "FUT is a future"),
        ("Ticker,Asset Class,Qty,Value\nAAA,Fixed Income,1000,980", "cannot price bonds"),
        ("Ticker,Qty,Value\nAAA,120,12.000", "12.000, which fits the close only if"),
        ("Ticker,Position,Value\nAAA,1,100\nBBB,-2x,100\nCCC,5,100", "'-2x', which is not a"),
        ("AAA,stock,1000\nAAA,put,5", "cannot price options"),
        ("AAA,stock,1000\nBBB,stock,\nCCC,stock,5", "BBB has no finite amount"),
        ("Ticker,Qty\nOptions\nAAA,1\nStocks\nBBB,5", r"options: AAA option \(line 3\)\."),
        ("Ticker,Value\nCash,1e400\nAAA,1", "Cash has no finite amount"),
        ("Ticker,Type,Qty\nFUT,Future,2", "FUT is a future"),
        ("Ticker,Type,Qty,Value\nXYZ,Future,2,0", "no prices for XYZ"),
        ("Ticker,Position,Multiplier\nFUT,2,50", "multiplied by 'Multiplier'"),
        ("Ticker,Qty,Multiplier\nFUT,2,big", "'Multiplier' of FUT is 'big'"),
        ("Ticker,Qty,Multiplier\nFUT,2,0", "the multiplier 0"),
        ("Ticker,Market Value (%)\nAAA,60", "holds weights"),
        ("Ticker,Value\nAAA,60%", "AAA is in per cent"),
        ("Ticker,Value\nLLLL,60", "no prices for LLLL"),
        ("Ticker,Type,Qty\nAAA,Cash,1\nXYZ,Cash,5", "no prices for XYZ"),
        ("Ticker,Name,Qty,Price\nAAA,A,1,100\nXYZ,Cash Loans Inc,5,12", "no prices for XYZ"),
        ("Ticker,Value\nCash,60", "no positions other than cash"),
    ],
)
def test_doubts_are_refused(read, text, message):
    with pytest.raises(jv.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("row", "what"),
    [
        ("AAA,,put,,", "options"),
        ("AAA,,,90,", "options"),
        ("AAA,,Equity and Index Options,,", "options"),
        ("AAA   240621P00090000,,,,", "options"),
        ("-AAA240621P90,,,,", "options"),
        ("AAA 06/21/2024 90.00 C,,,,", "options"),
        ("AAA Jun 21 '24 $90 Put,,,,", "options"),
        ("AAA,CALL ALDER WORKS $90 EXP 06/21/24,,,", "options"),
        ("AAA,,Corporate Bond,,", "bonds"),
        ("AAA,,Fixed Income,,4.5", "bonds"),
        ("AAA,ALDER WORKS 4.5% 06/15/2031,,,", "bonds"),
        ("000111AB9,,Fixed Income,,", "bonds"),
    ],
)
def test_options_and_bonds_are_refused_by_name(read, row, what):
    text = f"Ticker,Name,Type,Strike,Coupon,Value\nBBB,,stock,,,50\n{row},700"
    with pytest.raises(jv.InputError, match=rf"cannot price {what}: .*\(line 3\)"):
        read(text)
    book, _ = read(text, skip_unpriced=True)
    assert book.to_dict() == {"BBB": 50} and [*book.attrs["skipped"].values()] == [700]


@pytest.mark.parametrize(
    "row",
    [
        "Index 100 Covered Call ETF,",
        "20+ Year Treasury Bond ETF,Fixed Income",
        "Total Bond Market,Bond Fund",
        "Option Care Holdings,",
        "Cash Cows 100,",
        "Alder Works 6.5% Pfd 2031,",
        "Alder Works,Cash",
    ],
)
def test_shares_and_funds_with_misleading_names(expect, row):
    expect(f"Ticker,Name,Type,Value\nAAA,{row},700", {"AAA": 700})


@pytest.mark.parametrize(
    ("row", "cash"),
    [
        ("Cash,,,,70", 70),
        ("CASH,,Cash,,70", 70),
        ("CASH,,,70,70", 70),
        ("CASH_USD,,,70,", 70),
        ("USD,,,,-70", -70),
        ("PAR,Money market,,70,", 70),
        ("CCC,,Money Market,3,", 60),
        ("QQRXX,,,70,70", 70),
        (",Cash and equivalents,,,70", 70),
    ],
)
def test_cash_is_riskless_and_summed(expect, row, cash):
    text = f"Ticker,Name,Asset Class,Qty,Value\nAAA,,,10,1000\nPending,,,,5\n{row}"
    assert expect(text, {"AAA": 1000}, "as cash").attrs["cash"] == cash + 5


def test_the_stock_with_the_ticker_cash(expect):
    expect("Ticker,Qty,Value\nCASH,10,700", {"CASH": 700})
    expect("Ticker,Asset Class,Value\nCASH,Equity,700", {"CASH": 700})
    expect("Ticker,Value\nCASH,700", {"CASH": 700}, "If it is cash")


def test_skipping(read, expect):
    text = "Ticker,Type,Qty,Price\nAAA,,10,100\nAAA,Put,1,2\nXYZ,,-5,40\nQRS,,3,"
    with pytest.raises(jv.InputError, match=r"no prices for QRS.*--skip QRS.*--skip-unpriced"):
        read(text, skip=["AAA", "xyz"])
    for options in ({"skip": ["AAA option", "xyz", "QRS"]}, {"skip_unpriced": True}):
        book = expect(text, {"AAA": 1000}, "at least 200, or 16.7% of the gross", **options)
        assert book.attrs["skipped"] == {"AAA option": None, "XYZ": -200, "QRS": None}
    text = "Ticker,Qty\nAAA,10\nBBB,2"
    expect(text, {"AAA": 1000}, "BBB (100)", skip="BBB")
    expect(text, {"AAA": 1000, "BBB": 100}, "no position to skip in ZZZ", skip="ZZZ")


def test_a_doubt_is_skipped_only_by_name(read, expect):
    text = "Ticker,Side,Value\nAAA,long,5\nBBB,long,-1"
    with pytest.raises(jv.InputError, match="BBB is long, but"):
        read(text, skip_unpriced=True)
    expect(text, {"AAA": 5}, "Skipped", skip="BBB")
