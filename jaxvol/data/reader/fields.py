"""What vendors call their columns."""

import ast
import functools
import re
import unicodedata


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A column name without case, accents or punctuation: '<Adj. Close*>' gives 'adjclose'."""
    letters = unicodedata.normalize("NFKD", name.casefold().replace("%", "pct"))
    return "".join(filter(str.isalnum, letters))


def _words(text: str) -> list[str]:
    return [plain(word) for word in text.split()]


_SPELLINGS = {
    "adj close": "adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice "
    "adjprc adjclosingprice",
    "close": "close closelast closeprice closingprice pxlast lastprice zamknięcie schluss "
    "schlusskurs clôture cierre chiusura fechamento 終値 收盘 收盘价 종가",
    "price": "price prc dlyprc mthprc prccd last kurs zuletzt dernier último precio prix "
    "settle nav",
    "open": "open openprice openprc pxopen otwarcie eröffn eröffnung erster ouverture ouv apertura "
    "abertura 始値 开盘 开盘价 시가",
    "high": "high highprice pxhigh askhi najwyższy hoch haut plushaut máximo máxima massimo "
    "高値 最高 最高价 고가",
    "low": "low lowprice pxlow bidlo najniższy tief bas plusbas mínimo mínima minimo "
    "安値 最低 最低价 저가",
    "volume": "volume vol adjvolume pxvolume dlyvol totalvolume tradingvolume sharestraded "
    "wolumen volumen 出来高 成交量 거래량",
    "return": "ret return returns dlyret mthret logret logreturn logreturns dailyreturn "
    "changepct pctchange retx dlyretx mthretx",
}
_FIELDS = {word: field for field, words in _SPELLINGS.items() for word in _words(words)}

CRSP_PRICES = ("prc", "dlyprc", "mthprc")
SECOND_BEST = ("last", "retx", "dlyretx", "mthretx")  # RETX leaves out the dividends.
CLOSES = ("adj close", "close", "price")  # Best first.
PRICES = (*CLOSES, "open", "high", "low")
# Best first. Those after "tradingday" are also tickers or parts of a date.
DATE_NAMES = _words(
    "date datetime timestamp dates observationdate caldt dlycaldt mthcaldt datadate tradedate "
    "namesdate datum fecha yyyymmdd yyyymm 日付 日期 날짜 tradingday "
    "data time opentime gmttime localtime day week month quarter period year"
)
SURE_DATE_NAMES = DATE_NAMES[: DATE_NAMES.index("tradingday") + 1]
CLOCK_NAMES = _words("time czas zeit uhrzeit heure hora")
# Best first: a permanent number outlives a ticker.
ASSET_NAMES = _words("permno lpermno ticker symbol tic ric isin cusip gvkey secid")
POSSIBLE_ASSET_NAMES = _words(
    "asset assetid identifier id stock security instrument code tscode name index variable"
)
ROW_NUMBER_NAMES = ["", *_words("obs observation index unnamed0 row rownames id no nr n t x")]
LABEL_NAMES = {*DATE_NAMES, *CLOCK_NAMES, *ASSET_NAMES, *POSSIBLE_ASSET_NAMES, *ROW_NUMBER_NAMES}


@functools.lru_cache(maxsize=4096)
def field_of(name: str) -> str | None:
    """The standard name of the field that a column holds, if it is a known one."""
    # Alpha Vantage numbers its columns ("4. close"), and others add a unit ("Close (USD)").
    return _FIELDS.get(plain(re.sub(r"^\d+\. |(?<=\w) ?[(\[][^,]{1,4}[)\]]$", "", name)))


def heads_dates(name: str) -> bool:
    """Whether a heading has a word for dates in it, as 'Date.1' and 'AAPL date' have."""
    words = [name, *re.split(r"[\W_\d]+", name)]
    return any(plain(word) in (*SURE_DATE_NAMES, "time") for word in words)


def split_name(name: str) -> tuple[str, str] | None:
    """The (field, asset) in 'AAPL.Close', 'Close_AAPL' or "('Close', 'AAPL')"."""
    if name.isalnum() or field_of(name):
        return None
    if re.fullmatch(r"\('[^'\\]*', '[^'\\]*'\)", name):
        pairs = [ast.literal_eval(name)]
    else:
        gaps = re.finditer(r"[ ._:|-]+", name[:100])
        pairs = [(name[: gap.start()], name[gap.end() :]) for gap in gaps]
    splits = [(a, b) for pair in pairs for a, b in (pair, pair[::-1]) if b and field_of(a)]
    return max(splits, key=lambda split: len(split[0]), default=None)


def is_volume(name: str) -> bool:
    """Whether a column among assets is a volume; a bare VOL may be a ticker or a volatility."""
    field, _ = split_name(name) or (name, None)
    return field_of(field) == "volume" and field.casefold() != "vol"
