"""Tell cash, options, bonds and futures from shares and funds."""

import math
import re

from jaxvol.data.holdings.classes import class_of
from jaxvol.data.holdings.currencies import CODES, MAJOR
from jaxvol.data.holdings.entry import Entry, is_near
from jaxvol.data.reader.numerals import is_missing

_CODE = "|".join(CODES)
_CASH = re.compile(
    rf"(({_CODE}|net|total|free|settled|core|margin|uninvested)[ _:-]+)?[$]?cash[$]?"
    rf"([ _:(-]+({_CODE}|balance|account|position|collateral|sweep|reserves?)\)?)*"
    r"|cash ?(&|and|/|\+) ?(cash|equiv|money|other|sweep).*|cash equivalents?|held in f?cash"
    r"|pending( activity| transactions?)?|u\.?s\.? dollars?|liquidit(y|ät|és?)|barbestand|espèces"
    rf"|(net )?other assets.*|({_CODE}) (curncy|balance)|futures cash",
    re.I,
)
_MONEY_FUND = re.compile(
    r"money ?(market|mkt)|\bmmkt\b|\bmmf\b|geldmarkt|(deposit|bank|cash) sweep|sweep (fund|acc)",
    re.I,
)
_OPTION = re.compile(
    r"\d{6} ?[CP] ?\d"  # The code of the clearing house: AAPL  240119P00090000.
    r"|\d.*\d ?(P|C|PUT|CALL)$|\d.* [CP]\d[\d.]*( EQUITY| INDEX)?$"
    r"|^(PUT|CALL) .*\d|\d (PUT|CALL)\b(?!.*\b(ETF|FUND)\b)"
)
_BOND = re.compile(
    r"\d ?%.*(\d\d?[/.-]\d\d|\b20\d\d\b|\bDUE\b)|\d \d\d/\d\d/\d\d"
    r"|\b(T-|TREAS\w* )(BILL|NOTE|BOND)\b"
)
_FUND = re.compile(r"\b(ETF|ETN|FUND|FD|INDEX|IDX|UCITS|TRUST|PFD|PREFERRED)\b", re.I)
_RIGHTS = ("p", "c", "put", "call")
_OPTION_WORDS = ("put", "call", "option", "put option", "call option")


def spells_cash(text: str) -> bool:
    return bool(_CASH.fullmatch(" ".join(text.split())))


def names_money(ticker: str) -> bool:
    return spells_cash(ticker) or ticker.upper() in CODES


def types_name_instruments(entries: list[Entry]) -> bool:
    """A column headed "Type" may give the account instead, so that "Cash" is no margin loan."""
    words = {entry.text("type").lower() for entry in entries}
    return "margin" not in words and bool(set(map(class_of, words)) - {"", "cash"})


def instrument_of(entry: Entry, typed: bool, moves: bool) -> str:
    """One of the answers of `class_of`, or '' if the row does not say.

    Args:
        typed: What `types_name_instruments` says of the row's table.
        moves: Whether the ticker is an asset whose price moves.
    """
    name, loose = entry.text("name"), class_of(entry.text("type"))
    if loose == "cash" and not (typed and (not moves or spells_cash(entry.ticker))):
        loose = ""
    said = class_of(entry.text("class")) or loose
    if entry.strike > 0 or entry.text("right").lower() in _RIGHTS or "option" in (said, loose):
        return "option"
    others = (entry.cells[j] for j in entry.columns.unclaimed)
    if any(text.lower() in _OPTION_WORDS for text in (name, *others)):
        return "option"
    if said == "cash" and abs(entry.notional) > 2 * abs(entry.value):
        return "future"  # Funds list them under "Cash and derivatives".
    if said in ("cash", "future", "cfd"):
        return said
    is_share = said in ("share", "stock")
    if not is_share and _is_cash(entry, moves):
        return "cash"
    texts = [x.upper() for x in (entry.ticker, "" if is_share else name) if len(x) > 8]
    if any(
        _OPTION.search(text) for text in texts if not _FUND.search(text) or text != name.upper()
    ):
        return "option"
    if said == "share" and not moves and _MONEY_FUND.search(name):
        return "cash"
    if is_share or _FUND.search(name):
        return said if is_share else "share"
    has_terms = entry.coupon > 0 or not is_missing(entry.text("maturity"))
    if not said and re.search("[1-9]", entry.text("expiry")):
        return "future"
    if has_terms or loose == "bond" or any(map(_BOND.search, texts)):
        return "bond"
    titled = class_of(entry.section)
    return said or titled * (titled in ("option", "future", "bond", "fixed income"))


def _is_cash(entry: Entry, moves: bool) -> bool:
    """Names mislead, as that of the bank with the ticker CASH does, so the price has a say."""
    ticker, name = entry.ticker, entry.text("name")
    unit_price = entry.price if entry.price > 0 else entry.value / (entry.quantity or math.nan)
    at_par = is_near(unit_price, 1, 1.005)
    if not moves and (_MONEY_FUND.search(f"{ticker} {name}") or ticker.endswith("**")):
        return at_par or math.isnan(unit_price) or not ticker.endswith("**")
    if moves and not names_money(ticker):
        return False
    if spells_cash(name):
        return True
    if moves:
        return spells_cash(ticker) and (at_par or (math.isnan(unit_price) and not ticker.isupper()))
    if spells_cash(ticker) or ticker.upper() in MAJOR:
        return at_par or math.isnan(unit_price) or " " in ticker
    # Nasdaq ends the tickers of money-market funds with XX.
    return at_par and bool(re.fullmatch(rf"[A-Z]{{3}}XX|{_CODE}", ticker))
