import warnings

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.positions import read_positions

PRICES = pd.DataFrame(
    {"AAPL": [99.0, 100.0], "BRK-B": [250.0, None], "NA": [9.0, 10.0], "0005": [4.0, 5.0]},
    pd.to_datetime(["2024-01-02", "2024-01-03"]),
)
BOOK = {"AAPL": 1500.0, "BRK-B": -250000.0, "NA": 20.5}


@pytest.fixture
def read(tmp_path):
    def read(text, prices=PRICES, **options):
        path = tmp_path / "book.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        with warnings.catch_warnings(record=True, action="always") as caught:
            values = read_positions(path, prices, **options).to_dict()
        return values, " ".join(str(x.message) for x in caught)

    return read


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("ticker,value\nAAPL,1500\nBRK-B,-250000\nNA,20.5", ""),
        ('Symbol,Market Value ($)\naapl ,"$1,500"\nBRK.B,"($250,000)"\nNA,20.50\n\n', ""),
        ("Wertpapier;Marktwert\nAAPL;1.500,00 €\nBRK/B;250.000,00-\nNA;20,5", ""),
        ("symbol\tshares\r\nAAPL US Equity\t15\r\nBRK-B\t-1000\r\nNA\t2.05".encode("utf-16"), ""),
        ("Name,Ticker,Qty,Value\nA,AAPL,15,\nB,BRK-B,-1000,250000\nC,NA,2,20.5", ""),
        ("asset,side,mv\nAAPL,Long,1.5K\nBRK-B,Short,250000\nNA,Long,20.5", ""),
        (",0\nAAPL,1500\nBRK-B,-250000\nNA,20.5", "for market values"),
        ("AAPL  1500\nBRK-B  -250000\nNA  20.5", "for market values"),
        ("ticker,value\nAAPL,1000\nBRK-B,-250000\nNA,20.5\nAAPL,500", "repeat a ticker: AAPL"),
        ("ticker,value\nAAPL,1500\nBRK-B,-250000\nNA,20.5\n,-248479.5", "the total on line 5"),
        (
            "Book 7, as of 2024-01-03\n\nticker,value\nAAPL,1500\nBRK-B,-250000\nNA,20.5\n"
            "Total,-248479.5\nPrinted by the back office",
            "'Total' (line 7)",
        ),
    ],
)
def test_books_as_people_save_them(read, text, warning):
    values, said = read(text)
    assert values == pytest.approx(BOOK)
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,value\nAPPL,1\nXYZ,2", r"APPL \(is it AAPL\?\), XYZ"),
        ("ticker,value\nAAPL,1\nNA,", "line 3: the position in NA has no finite amount"),
        ("ticker,value\nAAPL,1\nMSFT,n/a", "position in MSFT has no"),
        ("ticker,value\nAAPL,1\nNA,ten", "'ten', which is not a number"),
        ("ticker,value\nAAPL,1,000", "line 2 has 3 cells"),
        ("ticker,value\nAAPL,1\n,7\nNA,2", "line 3 has no ticker"),
        ("ticker,weight\nAAPL,0.6\nNA,0.4", "holds weights"),
        ("ticker,a,b\nAAPL,1,2", "several columns"),
        ("ticker,side,value\nAAPL,long,-1", "is long, but"),
        ("ticker;value\nAAPL;1.500", "may be 1.500 or 1500"),
        ("ticker,value\n", "no positions"),
        ("", "no positions"),
    ],
)
def test_doubts_are_errors(read, text, message):
    with pytest.raises(jv.InputError, match=f"book.csv: .*{message}"):
        read(text)


def test_options_and_other_formats(read, tmp_path):
    assert read("id,position\n5,3", holds="quantities") == ({"0005": 15.0}, "")
    assert read("ticker,a,b\nXYZ,1,2", None, field="b", holds="values") == ({"XYZ": 2.0}, "")
    with pytest.raises(jv.InputError, match="need prices"):
        read("ticker,shares\nAAPL,1", None)
    table = pd.Series(BOOK, name="value").rename_axis("ticker").to_frame()
    table.to_parquet(tmp_path / "book.parquet")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        PRICES.to_excel(book, sheet_name="Prices")
        table.to_excel(book, sheet_name="Book", startrow=2, startcol=1)
    for name in ("book.parquet", "book.xlsx"):
        assert read_positions(tmp_path / name, PRICES).to_dict() == BOOK
