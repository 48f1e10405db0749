"""The role of a column, from what brokers and funds call it."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxvol.data.holdings.currencies import CODES
from jaxvol.data.reader.fields import plain

# Each list has the best heading first.
_ROLES = {
    "ticker": "ticker symbol tickersymbol asset ric tic permno symbolisin symboolisin symbolcusip "
    "stockticker holdingticker issuerticker emittententicker financialinstrument instrument "
    "security stock code stockcode epic id assetid identifier isin cusip sedol wertpapier titre",
    "name": "name holding description securitydescription securityname investmentname company "
    "product produkt produit producto bezeichnung",
    "value": "marketvalue marketval mktvalue mktval mv currentvalue positionvalue netmarketvalue "
    "totalvalue markvalue value valuation marktwert kurswert wert valeur valor waarde",
    "local value": "localvalue valuelocal localmarketvalue marketvaluelocal lokalewaarde "
    "valorlocal wertlokal",
    "notional": "netexposure exposure notional notionalvalue notionalamount marketexposure",
    "quantity": "quantity qty shares sharesheld numberofshares units unitsheld nshares "
    "netquantity netqty contracts stück stückzahl anzahl menge quantité cantidad aantal",
    "amount": "amount position positions pos netposition holdings holding size net betrag bestand",
    "long value": "longvalue valuelong longmarketvalue marketvaluelong longmv longexposure",
    "short value": "shortvalue valueshort shortmarketvalue marketvalueshort shortmv shortexposure",
    "long quantity": "longquantity quantitylong longqty qtylong longshares shareslong",
    "short quantity": "shortquantity quantityshort shortqty qtyshort shortshares",
    "price": "markprice marketprice lastprice currentprice closeprice closingprice shareprice "
    "unitprice last mark close closing ltp price kurs schlusskurs slotkoers koers cours precio",
    "multiplier": "multiplier mult contractmultiplier pricemultiplier contractsize pointvalue "
    "multiplikator",
    "weight": "weight weighting weightings allocation gewichtung pctofnav percentofnav "
    "pctofnetassets pctofportfolio pctofacct pctofaccount percentofaccount",
    "side": "side direction longshort ls buysell transactiontype",
    "short flag": "short isshort shortflag",
    "currency": "currency ccy curr currencycode currencyprimary währung devise valuta moneda",
    "listing": "marketcurrency localcurrency localccy tradingcurrency pricecurrency "
    "instrumentcurrency quotecurrency marktwährung",
    "rate to base": "fxratetobase fxtobase ratetobase exchangeratetobase",
    "rate": "fxrate fx exchangerate conversionrate wechselkurs devisenkurs wisselkoers",
    "date": "asof asofdate reportdate positiondate holdingdate holdingsdate valuationdate "
    "businessdate snapshotdate cobdate navdate stichtag date datetime timestamp datum fecha",
    "opened": "dateacquired acquired acquisitiondate purchasedate opendate opendatetime tradedate "
    "lot lotid lotdate",
    "class": "assetclass assetcategory assettype securitytype sectype instrumenttype producttype "
    "investmenttype anlageklasse",
    "type": "type kind class category positiontype accounttype typ",
    "status": "status positionstatus",
    "strike": "strike strikeprice",
    "right": "putcall callput optiontype right",
    "expiry": "expiry expirydate expiration expirationdate contractmonth",
    "coupon": "coupon couponrate kupon",
    "maturity": "maturity maturitydate fälligkeit",
    "account": "account accountnumber accountname accountid clientaccountid portfolio",
    "trade": "transactiontype transactiondate settlementdate settledate proceeds commission "
    "commfee tradeid orderid ordertype action",
    # These look like tickers or sides, and are neither.
    "other": "term holdingperiod taxterm duration horizon rating ratings analystrating "
    "recommendation signal underlying underlyingsymbol benchmark",
}
_WORDS = {role: [plain(word) for word in text.split()] for role, text in _ROLES.items()}
# For a heading that is in no list, such as "Contract mult.".
_KEYWORDS = {
    "multiplier": r"\bmult(iplier)?\b",
    "side": r"\bside\b|^long or short$",
    "opened": r"acqui|purchas|bought|\b(open(ed)?|entry|buy|trade) (date|on|time)",
}
AMOUNTS = ("value", "local value", "notional", "quantity", "amount")

_BRACKETS = re.compile(r"\s*[(\[].*[)\]]\s*$")
_CURRENCY = re.compile(
    rf"(?:[\s_]in[\s_]|(?-i:In))?(?:(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))(?<!^)"
    rf"({'|'.join(CODES)}|base(?:[\s_]?(?:currency|ccy))?|pence|(?<=\()p(?=\)))(?![a-z])|([$€£¥]))",
    re.I,
)
_SCALES = {1e3: "000'?s?|k|thousands?", 1e6: "m|mm|mn|mio|millions?", 1e9: "bn|billions?"}
_PER_CENT = re.compile(r"weight|pct|percent|alloc")


class Heading(NamedTuple):
    text: str
    ranks: dict[str, int]
    """The roles that it may have, each with its place among that role's headings."""
    currency: str
    """The mark in 'Value ($)' or 'Value in EUR', or 'base' for the account's own currency."""
    scale: float
    per_cent: bool


@functools.lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    if len(text) > 80:
        return Heading(text, {}, "", 1.0, False)
    bare, scale = unicodedata.normalize("NFKC", text), 1.0
    for factor, words in _SCALES.items():
        if found := re.search(rf"(?:\bin )?(?<=[(\[ _'$€£])(?:{words})\b", bare, re.I):
            bare, scale = bare.replace(found[0], ""), factor
    mark = _CURRENCY.search(bare)
    currency = (mark[1] or mark[2]) if mark else ""
    unmarked = _CURRENCY.sub("", bare)
    stems = (text, _BRACKETS.sub("", unmarked), re.sub(r"^base[\s_]?|%$", "", unmarked, flags=re.I))
    ranks = next(filter(None, (_ranks(plain(stem)) for stem in stems)), {})
    words = text.lower().replace("_", " ")
    ranks = ranks or {k: len(_WORDS[k]) for k, x in _KEYWORDS.items() if re.search(x, words)}
    if currency.lower().startswith("base") or text.lower().startswith("base"):
        currency = "base"
    per_cent = bool(_PER_CENT.search(plain(text)))
    if per_cent and not ranks.keys().isdisjoint((*AMOUNTS, "price")):
        ranks = {} if "price" in ranks else {"weight": len(_WORDS["weight"])}
    return Heading(text, ranks, currency, scale, per_cent)


def _ranks(stem: str) -> dict[str, int]:
    return {role: words.index(stem) for role, words in _WORDS.items() if stem in words}
