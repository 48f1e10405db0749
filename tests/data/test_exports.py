"""Files from trading platforms, exchanges, terminals and CRSP, and levels that may be negative."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from jaxvol.data import log_returns, read_returns, read_table
from jaxvol.errors import InputError, JaxvolWarning

pytestmark = pytest.mark.filterwarnings("error::jaxvol.errors.JaxvolWarning")


@pytest.fixture
def bars(prices):
    close = prices["BRK.B"] * 10
    opening = close.shift().bfill()
    high, low = np.maximum(opening, close) + 0.1, np.minimum(opening, close) - 0.1
    return pd.DataFrame({"o": opening, "h": high, "l": low, "c": close}).round(3)


LINES = {
    "MetaTrader": "{d:%Y.%m.%d},00:00,{o},{h},{l},{c},512",
    "HistData": "{d:%Y%m%d} 170000;{o};{h};{l};{c};0",
    "Binance": "{s}000,{o},{h},{l},{c},10.5,{s}999,1e5,500,4.5,50.1,0",
    "Kraken": "{s},{o},{h},{l},{c},10.5,31",
    "KuCoin": "{s},{o},{c},{h},{l},10.5,315.2",
    "Coinbase": "{s},{l},{h},{o},{c},10.5",
    "MetaStock": "ACME,{d:%Y%m%d},{o},{h},{l},{c},512",
}


def lines(form, bars):
    return "".join(
        form.format(d=day, s=int(day.timestamp()), **row) + "\n" for day, row in bars.iterrows()
    )


@pytest.mark.parametrize("vendor", LINES)
def test_bars_without_a_header(bars, save, vendor):
    path = save(lines(LINES[vendor], bars), "ACME.csv")
    assert_frame_equal(read_table(path), bars[["c"]].set_axis(["ACME"], axis=1))
    assert_allclose(read_table(path, field="high"), bars[["h"]])


def test_columns_without_a_header_go_by_number(bars, save):
    path = save(lines(LINES["MetaTrader"], bars))
    assert_allclose(read_table(path, field="column5", date_column="column1"), bars[["l"]])
    with pytest.raises(InputError, match="there are column3, column4, column5"):
        read_table(path, field="column9")


def test_a_bad_open_does_not_keep_the_close_from_being_read(bars, save):
    text = lines(LINES["MetaTrader"], bars).replace(f",{bars.o.iloc[0]},", ",#DIV/0!,", 1)
    assert_allclose(read_table(save(text)), bars[["c"]])


def test_an_unnamed_adjusted_close_is_preferred(bars, save):
    adjusted = bars.assign(a=bars.c * 0.9)
    bars = adjusted.mul(np.where(np.arange(30) < 9, 2, 1), axis=0).assign(a=adjusted.a)
    table = read_table(save(lines("{d:%Y-%m-%d},{o},{h},{l},{c},{a},512", bars)))
    assert_allclose(table, bars[["a"]])


def test_four_assets_in_the_order_of_a_bar_are_not_taken_for_one(bars, save):
    with pytest.raises(InputError, match=r"or four assets.*--field column5"):
        read_table(save(lines("{d:%Y-%m-%d},{o},{h},{l},{c}", bars * [1, 9, 0.1, 2])))


def test_each_stamp_tells_its_own_unit(bars, save):
    stamps = bars.index.as_unit("s").asi8 * np.repeat([1, 10**3, 10**6], [5, 5, 20])
    table = read_table(save(bars.c.set_axis(stamps).to_csv(index_label="timestamp")))
    assert table.index.equals(bars.index)


@pytest.mark.parametrize(
    ("header", "gap"),
    [
        ("Source,terminal\nX Index,,,Y Comdty,\nDate,PX_LAST,,Date,PX_LAST", ",,"),
        (",X Index,,Y Comdty\nDates,Last Price,Dates,Last Price", ","),
        ("Security,X Index,,Security,Y Comdty\nIn,USD,,In,EUR\n,,,,\nDate,Last,,Date,Last", ",,"),
        (",X Index,,,Y Comdty\n,PX_LAST,,,PX_LAST", ",,"),
        ("X Index,,,Y Comdty,", ",,"),
        ("DATE,X Index,observation_date,Y Comdty", ","),
        ("date,X Index,date.1,Y Comdty", ","),
    ],
)
@pytest.mark.parametrize("short", [0, 1])
def test_each_security_keeps_its_own_dates(prices, save, header, gap, short):
    expected = prices.iloc[:, [short, 1 - short]].set_axis(["X Index", "Y Comdty"], axis=1)
    blocks = [
        [f"{day:%m/%d/%Y},{price}" for day, price in column.dropna().items()]
        for _, column in expected.items()
    ]
    rows = (gap.join([*block, ","][k] for block in blocks) for k in range(29))
    assert_frame_equal(read_table(save("\n".join([header, *rows]))), expected)


def test_a_second_date_alone_makes_no_block(save):
    text = "date,close,exdate,volume\n2024-01-02,5,2024-03-01,70\n2024-01-03,6,2024-03-01,80\n"
    assert read_table(save(text)).iloc[:, 0].tolist() == [5, 6]


def test_blocks_need_names(save):
    with pytest.raises(InputError, match="nothing names this block's asset"):
        read_table(save("Date,Close,Date,Close\n2024-01-02,1,2024-01-03,2\n"))


@pytest.mark.parametrize(
    ("names", "best"),
    [(["PRC", "RETX"], 2), (["PRC", "RETX", "RET"], 3), (["MthPrc", "MthRetx"], 2)],
)
def test_crsp_returns_are_preferred_to_its_prices(prices, save, names, best):
    columns = {name: (k + 1) * prices["BRK.B"] / 1000 for k, name in enumerate(names)}
    returns, _ = read_returns(save(pd.DataFrame({"PERMNO": 14593, **columns}).to_csv()))
    assert_allclose(returns["14593"], best * prices["BRK.B"] / 1000)


@pytest.mark.parametrize("start", [0.9, 0.3, -0.1], ids=["dips", "crosses", "stays below"])
def test_levels_below_zero_are_differenced_on_request(save, start):
    dates = pd.bdate_range("2019-01-01", periods=100, name="date")
    rate = pd.Series(start - np.arange(100) / 100 + 0.002 * (np.arange(100) % 2), dates, name="Y")
    path = save(rate.to_csv())
    with pytest.raises(InputError, match="--input levels"):
        read_returns(path)
    assert_allclose(read_returns(path, input="levels")[0]["Y"], np.diff(rate), atol=1e-15)


def test_a_negative_price_in_a_long_file_keeps_its_sign(save):
    path = save("date,ticker,price\n2020-04-17,CL,18\n2020-04-20,CL,-37\n2020-04-21,CL,9\n")
    assert read_table(path, input="levels")["CL"].tolist() == [18, -37, 9]
    with pytest.warns(JaxvolWarning, match="--input levels"):
        read_table(path)


def test_returns_given_as_prices(prices, save):
    with pytest.raises(InputError, match="look like returns already"):
        read_returns(save(log_returns(prices).to_csv()), input="prices")
