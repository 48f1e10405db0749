import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxvol.data import log_returns, read_returns, read_table
from jaxvol.data.reader import limits
from jaxvol.errors import InputError, JaxvolWarning

pytestmark = pytest.mark.filterwarnings("error::jaxvol.errors.JaxvolWarning")


def same(table, expected):
    assert_frame_equal(table, expected, check_exact=True, check_like=True)


@pytest.fixture
def bars(prices):
    """As yfinance gives them: fields above tickers."""
    fields = {"Open": prices + 1, "Close": prices * 2, "Adj Close": prices, "Volume": prices * 1e4}
    return pd.concat(fields, axis=1, names=["Price", "Ticker"]).rename_axis("Date")


RESHAPES = {
    "fields over tickers": lambda b: b,
    "tickers over fields": lambda b: b.swaplevel(axis=1).sort_index(axis=1),
    "unnamed levels": lambda b: b.rename_axis(index=None, columns=[None, None]),
    "flattened": lambda b: b.set_axis([f"{t}.{f}" for f, t in b.columns], axis=1),
    "long": lambda b: b.stack(future_stack=True).reset_index().rename_axis(columns=None),
}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("reshape", RESHAPES)
def test_bars_of_many_tickers(bars, prices, tmp_path, reshape, suffix):
    path = tmp_path / f"bars.{suffix}"
    getattr(RESHAPES[reshape](bars), f"to_{suffix.replace('xlsx', 'excel')}")(path)
    same(read_table(path), prices)
    assert_frame_equal(read_table(path, field="open"), prices + 1, check_like=True, rtol=1e-14)


def test_two_levels_after_reset_index(bars, prices, save):
    same(read_table(save(bars.reset_index().to_csv(index=False))), prices)


def test_a_folder_a_list_and_a_zip_of_one_file_a_ticker(bars, prices, save, tmp_path):
    paths = [save(bars.xs(t, axis=1, level=1).dropna().to_csv(), f"all/{t}.csv") for t in prices]
    save("About these files", "all/README.txt")
    save(b"\0", "all/.DS_Store")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in paths:
            archive.write(path, f"inner/{path.name}")
    for source in (paths, tmp_path / "all", tmp_path / "all.zip", tmp_path / "all" / "*.csv"):
        same(read_table(source), prices)


def test_a_ticker_may_run_on_across_files_but_not_overlap(prices, save):
    early, late = save(prices[:10].to_csv(), "early.csv"), save(prices[10:].to_csv(), "late.csv")
    same(read_table([late, early]), prices)
    with pytest.raises(InputError, match=r"duplicate ticker.*early\.csv.*prices\.csv"):
        read_table([early, save(prices.to_csv())])


def test_parquet_keeps_the_local_day(prices, tmp_path):
    prices.tz_localize("Asia/Tokyo").to_parquet(tmp_path / "p.parquet")
    same(read_table(tmp_path / "p.parquet"), prices)


def test_sheets(prices, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["About"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        prices.to_excel(book, sheet_name="One", startrow=3, startcol=2)
    same(read_table(path), prices)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * prices).to_excel(book, sheet_name="Two")
    with pytest.raises(InputError, match=r"One, Two.*--sheet"):
        read_table(path)
    same(read_table(path, sheet="two"), 2 * prices)


@pytest.mark.parametrize(
    "names", [["LOW", "OPEN", "VOL"], ["DAY", "DATA", "ID"], ["10001", "10002", "0005"]]
)
@pytest.mark.parametrize("index", ["date", None])
def test_tickers_that_look_like_something_else(prices, save, names, index):
    prices.columns = names
    same(read_table(save(prices.rename_axis(index).to_csv())), prices)


def test_volume_is_never_an_asset(prices, save):
    same(read_table(save(prices.assign(Volume=5, NA_volume=6).to_csv())), prices)
    path = save("Date,Price,Vol.\n2024-01-02,5.5,1.5M\n2024-01-03,5.6,20K\n")
    assert read_table(path, field="volume").iloc[:, 0].tolist() == [1.5e6, 2e4]
    for text in ("Date,Volume\n2024-01-02,5\n", "2024-01-02,2,3,1,2,900\n" * 3):
        with pytest.raises(InputError, match=r"--field|add a header"):
            read_table(save(text))


CRSP = """PERMNO,date,TICKER,PRC,VOL,RET
10001,20240102,NA,10.5,100,C
10001,20240103,NA,-10.25,0,-0.0238
10001,20240104,NB,0,0,-99
10002,20240102,NA,20,100,0.01
10002,20240103,NA,,100,B
10002,20240104,NA,10.1,100,0.01
"""


def test_crsp(save):
    with pytest.warns(JaxvolWarning) as caught:
        table = read_table(save(CRSP))
    assert any("bid-ask" in str(warning.message) for warning in caught)
    assert list(table) == ["10001", "10002"]
    np.testing.assert_array_equal(table, [[10.5, 20], [10.25, np.nan], [np.nan, 10.1]])
    returns, notes = read_returns(save(CRSP))
    np.testing.assert_array_equal(returns, [[np.nan, 0.01], [-0.0238, np.nan], [np.nan, 0.01]])
    assert any("Preferred RET" in note for note in notes)


@pytest.mark.parametrize("header", ["date,A", "date,Close", "date,Price"])
@pytest.mark.parametrize("bad", [-10.2, 0])
def test_a_non_positive_price_elsewhere_is_an_error(save, header, bad):
    rows = [f"2024-01-0{day + 1},{v}" for day, v in enumerate([10, 10.1, bad, 10.3, 10.2])]
    with pytest.raises(InputError, match=f"A has the price {bad} on 2024-01-03"):
        read_returns(save("\n".join([header, *rows]), "A.csv"))


def test_the_first_of_frenchs_tables(save):
    first = "A note, with commas\n\n  Value Weighted\n,Lo,Hi\n202401, 1.5, -2.5\n202402, -0.5, 1\n"
    for second in ("202401, 9, 9\n202402, 9, 9\n", "  2024, 9, 9\n"):
        with pytest.warns(JaxvolWarning, match="first table only"):
            table = read_table(save(f"{first}\n  Another\n,Lo,Hi\n{second}\nCopyright 2024\n"))
        assert table.to_dict("list") == {"Lo": [1.5, -0.5], "Hi": [-2.5, 1]}


def test_rs_write_table(prices, save):
    same(read_table(save(prices.to_csv(sep=" ", index_label=False, na_rep="NA"))), prices)


def test_an_undated_file(save):
    path = save("obs,ret,monday\n1,0.5,0\n2,-0.25,1\n3,0.1,0\n")
    table = read_table(path)
    assert isinstance(table.index, pd.RangeIndex)
    assert table.to_dict("list") == {"ret": [0.5, -0.25, 0.1], "monday": [0, 1, 0]}
    assert list(read_returns(path)[0]) == list(read_table(path, field="ret")) == ["ret"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,A,A\n2024-01-02,1,2\n", "duplicate ticker: A heads columns 2, 3"),
        ("date,date,A\n2024-01-02,2024-01-03,2\n", "more than one column"),
        ("date,A,\n2024-01-02,1,2\n", "column 3 has values but no name"),
        ("id,2024-01-02,2024-01-03,2024-01-04\nA,1,2,3\n", "transpose"),
        ("tic,date,close\nA,2024-01-02,1\n,2024-01-03,1\n", "line 3 has no tic"),
        ("tic,date,close\nA,2024-01-02,-1\n", "A has the price -1 on 2024-01-02"),
        ("<!DOCTYPE html><p>Too many requests", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a CSV"),
        (gzip.compress(b"date,A\n2024-01-02,1\n", mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1\0\0", "Parquet"),
        (b"", "empty"),
    ],
)
def test_what_is_no_table(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


def test_what_is_no_file(prices, tmp_path):
    for source, message in [
        (tmp_path / "gone.csv", "no such file"),
        (tmp_path, "holds no CSV"),
        ([], "no files"),
        (prices, "got DataFrame"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(source)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
def test_size_limits(prices, save, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="too large: more than the limit of 3 "):
        read_table(save(prices.to_csv()))


def test_the_limit_on_unpacking(save, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "HARMLESS_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.csv", b"1" * 10**6)
    for path in (save(gzip.compress(b"1" * 10**6)), tmp_path / "big.zip"):
        with pytest.raises(InputError, match="bytes when unpacked"):
            read_table(path)


def test_prices_are_told_from_returns(prices, save):
    returns = log_returns(prices)
    for table, word in [(prices, "prices"), (returns, "returns")]:
        found, notes = read_returns(save(table.to_csv()))
        same(found, returns)
        assert f"look like {word}" in notes[-1]
    same(read_returns(save(prices.to_csv()), input="returns")[0], prices)
    kept_name = returns[["BRK.B"]].set_axis(["Close"], axis=1)
    same(read_returns(save(kept_name.to_csv(), "BRK.B.csv"))[0], returns[["BRK.B"]])
    for doubtful in (returns**2, returns.assign(P=prices["LOW"])):
        with pytest.raises(InputError, match="--input prices"):
            read_returns(save(doubtful.to_csv()))


@pytest.mark.parametrize(
    ("name", "day", "value", "kind"),
    [
        ("fred_blank_DGS10", "2020-01-02", 1.88, "prices"),
        ("fred_dot_DEXUSEU", "1999-01-04", 1.1812, "prices"),
        ("french_factors_daily", "1926-07-01", 0.10, "returns"),
        ("investing_FTSE100", "2023-08-18", 7262.43, "prices"),
        ("investing_old_DAX", "2017-07-17", 12587.16, "prices"),
        ("nasdaq_com_AAPL", "2017-10-10", 155.9, "prices"),
        ("stooq_polish_wig20", "2000-01-03", 1852.9, "prices"),
        ("stooq_spx", "2009-01-02", 931.8, "prices"),
        ("yahoo_classic_BSESN", "1997-07-01", 4300.859863, "prices"),
        ("yfinance_history_tz_SPY", "2018-01-02", 237.90916442871094, "prices"),
        ("yfinance_multiheader_SPY", "2015-01-02", 172.5928497314453, "prices"),
    ],
)
def test_real_downloads(data_dir, name, day, value, kind):
    path = data_dir / "raw" / f"{name}.csv"
    table = read_table(path)
    assert table.shape == (600, 4 if kind == "returns" else 1)
    assert (table.index[0], table.iloc[0, 0]) == (pd.Timestamp(day), value)
    assert f"look like {kind}" in read_returns(path)[1][-1]


@pytest.mark.parametrize("name", ["dow29_adjclose", "oxfordman_rv5", "world_indices_close"])
def test_real_panels_equal_pandas(data_dir, real, name):
    table = read_table(data_dir / f"{name}.csv.gz")
    expected = real(name).set_axis(real(name).index.as_unit("us"))
    assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("missing", ["", "NA"])
def test_a_panel_wide_enough_for_the_fast_path(prices, save, missing):
    wide = pd.concat([prices.add_suffix(f"{k}") / k for k in range(1, 10)], axis=1)
    same(read_table(save(wide.to_csv(na_rep=missing) + "\n")), wide)
    wide = wide.astype(object)
    wide.loc["2024-03-01", "LOW9"] = "oops"
    with pytest.raises(InputError, match="line 6: LOW9 on 2024-03-01 is 'oops'"):
        read_table(save(wide.to_csv(na_rep=missing)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ret\n0,12\n-0,5\n", {"ret": [0.12, -0.5]}),
        ("A,B\nNA,NA\n1,2\n3,4\n5,6\n", {"A": [np.nan, 1, 3, 5], "B": [np.nan, 2, 4, 6]}),
        ("obs,A\n-,-\n1,0.5\n2,0.7\n", {"A": [0.5, 0.7]}),
        ("0.5\n0.7\n", {"prices": [0.5, 0.7]}),
        (",0,1\n0,0.5,0.7\n1,0.5,0.7\n", {"0": [0.5, 0.5], "1": [0.7, 0.7]}),
        (
            "date,name,close\n2024-01-02,A,5\n2024-01-03,B,6\n2024-01-04,B,7\n",
            {"A": [5, np.nan, np.nan], "B": [np.nan, 6, 7]},
        ),
        (
            "ticker,date,ret\nA,2024-01-02,C\n" + "".join(f"A,2024-01-0{d},0.1\n" for d in "345"),
            {"A": [np.nan, 0.1, 0.1, 0.1]},
        ),
        ('Datum,Zuletzt,Eröffn.,Hoch,Tief,+/- %\n14.02.2024,"1,5",1,2,1,1%\n', {"prices": [1.5]}),
    ],
)
def test_small_tables_with_unusual_tops(save, text, expected):
    same(read_table(save(text)).reset_index(drop=True), pd.DataFrame(expected, dtype=float))
