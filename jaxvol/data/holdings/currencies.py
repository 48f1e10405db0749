"""Tell a currency from a code, a sign or a ticker's exchange."""

import functools
import re
import unicodedata

PENCE = "GBX"
MAJOR = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD")
# The suffixes of Yahoo and Reuters, then Bloomberg's exchange codes.
_EXCHANGES = {
    "USD": ("", "US UN UW UQ"),
    "EUR": ("DE F PA AS BR MI MC LS VI HE IR AT", "GY GR FP NA BB IM SM PL AV FH ID"),
    "GBP": ("L", "LN"),
    "JPY": ("T", "JP JT"),
    "CHF": ("SW", "SW SE"),
    "CAD": ("TO V NE", "CN CT"),
    "AUD": ("AX", "AU AT"),
    "NZD": ("NZ", "NZ"),
    "HKD": ("HK", "HK"),
    "SGD": ("SI", "SP"),
    "TWD": ("TW TWO", "TT"),
    "CNY": ("SS SZ", "CH"),
    "KRW": ("KS KQ", "KS"),
    "INR": ("NS BO", "IN"),
    "IDR": ("JK", "IJ"),
    "MYR": ("KL", "MK"),
    "THB": ("BK", "TB"),
    "SEK": ("ST", "SS"),
    "NOK": ("OL", "NO"),
    "DKK": ("CO", "DC"),
    "PLN": ("WA", "PW"),
    "TRY": ("IS", "TI"),
    "ILS": ("TA", "IT"),
    "ZAR": ("JO", "SJ"),
    "BRL": ("SA", "BZ"),
    "MXN": ("MX", "MM"),
}
_SUFFIXES = {
    mark + suffix: code
    for code, lists in _EXCHANGES.items()
    for mark, suffixes in zip(". ", lists, strict=True)
    for suffix in suffixes.split()
}
CODES = (*_EXCHANGES, "CNH", "CZK", "HUF", PENCE)
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "円": "JPY", "₹": "INR"}
_SIGNS |= {"C$": "CAD", "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "HK$": "HKD", "R$": "BRL"}
_SIGNS |= {"₩": "KRW", "zł": "PLN", "Kč": "CZK", "GBp": PENCE, "p": PENCE, "pence": PENCE}
_SHARED_SIGNS = {
    "$": ("CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN"),
    "¥": ("CNY", "CNH"),
    "kr": ("SEK", "NOK", "DKK"),
}
_IN_AMOUNT = re.compile(
    rf"{'|'.join(CODES)}|GBp|[A-Z]{{0,3}}[$£¥\u20a0-\u20bf]|円|zł|Kč|kr\.?|(?<=\d)p$"
)


def code_of(mark: str, likely: str = "") -> str:
    """'€' gives 'EUR'. A sign that several currencies share stands for the `likely` one."""
    mark = unicodedata.normalize("NFKC", mark).rstrip(".")
    if likely in _SHARED_SIGNS.get(mark, ()):
        return likely
    return _SIGNS.get(mark) or _SIGNS.get(mark.lower()) or mark.upper()


def split_amount(cell: str) -> tuple[str, str]:
    """The number in 'EUR 1.200,50' or '-$20', and its currency's mark."""
    found = _IN_AMOUNT.search(cell)
    if found is None:
        return cell, ""
    return (cell[: found.start()] + cell[found.end() :]).strip(), found[0]


@functools.lru_cache(maxsize=4096)
def of_exchange(ticker: str) -> str:
    """The currency in which '7203.T' or 'VOD LN Equity' trades, or '' if it names no exchange."""
    suffix = re.search(r"[. ][A-Z]+$", ticker.upper().removesuffix(" EQUITY"))
    return _SUFFIXES.get(suffix[0], "") if suffix else ""
