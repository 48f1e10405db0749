"""The exchange behind each well-known index, with its hours and holidays from exchange_calendars.

Building a calendar takes from 0.2 to 5 seconds, because it lists two centuries of holidays. So none
is built: hours and holiday rules are read from its class, for the years in question.
"""

import datetime
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

# Symbols as Yahoo, Reuters, Bloomberg, Stooq and the Oxford-Man library spell them.
_INDICES = {
    "XASX": "AORD AXJO AS30 AS51 XAO XJO ASX200",
    "XNZE": "NZ50",
    "XTKS": "N225 NKY NKX NIKKEI NIKKEI225 TOPX TPX TOPIX",
    "XKRX": "KS11 KS200 KOSPI",
    "XTAI": "TWII TWSE TAIEX",
    "XSHG": "SSEC SHCOMP 000001SS 000300SS CSI300",
    "XHKG": "HSI HSCE HANGSENG",
    "XSES": "STI FSSTI",
    "XKLS": "KLSE KLCI FBMKLCI",
    "XIDX": "JKSE",
    "XBOM": "BSESN SENSEX NSEI NIFTY NIFTY50",
    "XKAR": "KSE KSE100",
    "XSAU": "TASI TASISR SASEIDX",
    "XIST": "XU100 XU100IS BIST100",
    "XMOS": "IMOEX IMOEXME RTSI",
    "XJSE": "JTOPI TOP40 J200JO JALSH",
    "XETR": "GDAXI DAX DAX30 DAX40 STOXX50E SX5E",
    "XPAR": "FCHI CAC CAC40 N100",
    "XAMS": "AEX",
    "XBRU": "BFX BEL20",
    "XLIS": "BVLG PSI20",
    "XMAD": "IBEX IBEX35 SMSI",
    "XMIL": "FTMIB FTSEMIB FTSEMIBMI",
    "XSWX": "SSMI SMI",
    "XLON": "FTSE FTSE100 UKX",
    "XCSE": "OMXC20 OMXC25",
    "XHEL": "OMXHPI OMXH25",
    "XSTO": "OMXSPI OMXS30",
    "XOSL": "OSEAX OSEBX",
    "XWAR": "WIG20",
    "BVMF": "BVSP IBOV IBOVESPA BOVESPA",
    "XBUE": "MERV MERVAL",
    "XNYS": "SPX GSPC SP500 INX SPY DJI DJIA INDU IXIC CCMP NDX RUT NYA",
    "XTSE": "GSPTSE SPTSX TSX",
    "XMEX": "MXX MEXBOL",
}
_EXCHANGES = {symbol: code for code, symbols in _INDICES.items() for symbol in symbols.split()}
EXCHANGES = tuple(dict.fromkeys(("XNYS", "XLON", "XETR", "XTKS", *_INDICES)))
"""The likeliest come first."""

_AUCTION = pd.Timedelta(minutes=15)
# Bounds on hours that were longer, in some years or seasons, than exchange_calendars records:
# (until, earliest open, latest close). A bound that is too wide costs a lag but leaks nothing.
_LONGER_HOURS = {
    "BVMF": [("2200", "10:00", "18:00")],
    "XBOM": [("2011", "09:00", "15:30")],
    "XBUE": [("2200", "10:30", "18:00")],
    "XIDX": [("2200", "09:00", "16:00")],
    "XIST": [("2017", "09:15", "18:00")],
    "XMEX": [("2200", "07:30", "15:00")],
    "XMOS": [("2200", "09:50", "18:50")],
    "XSAU": [("2006-11", "10:00", "18:30"), ("2017", "10:00", "15:30")],
}


def exchange_of(symbol: str, codes: bool = False) -> str | None:
    """The exchange of '^GSPC', '.N225' or 'S&P 500'; with `codes`, also of 'XNYS' or 'NYSE'."""
    bare = re.sub(r"[\W_]", "", symbol.upper()).removesuffix("INDEX")
    if bare in _EXCHANGES or not codes:
        return _EXCHANGES.get(bare)
    import exchange_calendars

    known = bare in exchange_calendars.get_calendar_names()
    return exchange_calendars.resolve_alias(bare) if known else None


@functools.cache
def calendar_class(exchange: str) -> Any:
    import exchange_calendars

    pending = [exchange_calendars.ExchangeCalendar]
    while pending:
        if (found := pending.pop(0)).name == exchange:
            return found
        pending += found.__subclasses__()
    return type(exchange_calendars.get_calendar(exchange))


def _since_midnight(time: datetime.time | str) -> np.timedelta64:
    hours, minutes = str(time).split(":")[:2]
    return np.timedelta64(60 * int(hours) + int(minutes), "m")


def _in_force(changes: Any, dates: pd.DatetimeIndex) -> np.ndarray:
    times = np.full(len(dates), _since_midnight(changes[0][1]))
    for since, time in changes[1:]:
        times[dates >= pd.Timestamp(since)] = _since_midnight(time)
    return times


def preset_times(exchange: str, dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """The earliest open and the latest close on each date, as times since local midnight."""
    regular = calendar_class(exchange)
    opens, closes = _in_force(regular.open_times, dates), _in_force(regular.close_times, dates)
    opens[closes <= opens] -= np.timedelta64(1, "D")  # Futures open on the evening before.
    for until, earliest, latest in _LONGER_HOURS.get(exchange, []):
        then = dates < pd.Timestamp(until)
        opens[then] = np.minimum(opens[then], _since_midnight(earliest))
        closes[then] = np.maximum(closes[then], _since_midnight(latest))
    if exchange == "XKRX":
        # Seoul runs an hour late on the day of the college entrance exam, now a Thursday in
        # November; earlier exams fell on Wednesdays too, and that of 2020 in December.
        weekday = (dates.day_of_week == 3) | ((dates.day_of_week == 2) & (dates.year < 2006))
        closes[(weekday & (dates.month == 11)) | (dates == "2020-12-03")] += np.timedelta64(1, "h")
    if exchange == "XBOM":
        # On Diwali, a holiday in October or November, Mumbai holds an evening session.
        autumn = dates[dates.month.isin([10, 11])]
        sessions = trading_days(exchange, autumn)
        evenings = autumn if sessions is None else autumn.difference(sessions)
        closes[dates.isin(evenings)] = _since_midnight("20:00")
    return opens, closes + _AUCTION.to_timedelta64()


def trading_days(exchange: str, dates: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Those of the dates that the calendar lists as sessions; None if it does not reach them."""
    if dates.empty:
        return dates
    regular = calendar_class(exchange)
    first, last = dates.min().year, dates.max().year
    if (bound := regular.bound_min()) is not None:
        first = max(first, (bound - pd.Timedelta(days=1)).year + 1)
    if (bound := regular.bound_max()) is not None:
        last = min(last, (bound + pd.Timedelta(days=1)).year - 1)
    if first > last:
        return None
    return dates[dates.isin(_sessions(exchange, first, last))]


@functools.lru_cache(maxsize=256)
def _sessions(exchange: str, first: int, last: int) -> pd.DatetimeIndex:
    rules: Any = object.__new__(calendar_class(exchange))
    days = pd.date_range(f"{first}-01-01", f"{last}-12-31")
    working = np.zeros(len(days), bool)
    for since, until, weekmask in [
        (None, None, rules.weekmask),
        *(getattr(rules, "special_weekmasks", None) or ()),
    ]:
        period = (days >= (since or days[0])) & (days <= (until or days[-1]))
        working[period] = np.is_busday(days[period].to_numpy("datetime64[D]"), weekmask)
    holidays = [pd.Timestamp(day).tz_localize(None) for day in rules.adhoc_holidays]
    if rules.regular_holidays is not None:
        holidays += list(rules.regular_holidays.holidays(days[0], days[-1]))
    return days[working & ~days.isin(holidays)]


def usual_weekdays(exchange: str | None, date: pd.Timestamp) -> set[int]:
    """The working week where no calendar reaches; Monday is 0."""
    if exchange == "XSAU":
        return {5, 6, 0, 1, 2} if date < pd.Timestamp("2013-06-27") else {6, 0, 1, 2, 3}
    return {0, 1, 2, 3, 4}
