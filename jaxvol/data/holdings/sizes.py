"""Find each row's asset and signed size, and check the size against the asset's close."""

import math
import re
from collections import defaultdict

from jaxvol.data.holdings import instruments
from jaxvol.data.holdings.closes import Closes
from jaxvol.data.holdings.currencies import CODES, PENCE, of_exchange, split_amount
from jaxvol.data.holdings.dating import day
from jaxvol.data.holdings.entry import Entry, Kind, first_known, is_near, money, of_kind
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.reader.request import Notes, count, quoted
from jaxvol.errors import name_some

NO_PRICES = "has no prices"
_NO_AMOUNT = "has no finite amount; write 0 if none is held"
# More than a price usually moves between an export and the close, and less than a 4-for-3 split.
_TOLERANCE = 1.25
_EITHER_WAY = re.compile(r"[-(]?[1-9]\d{0,2}[.,]\d{3}\)?")
_NOTICES = {
    "far": "Read {}. Check that each is the same security, and not another firm.",
    "cash": "Took {} for the asset of that name. If it is cash, say so in a column 'Asset class'.",
    "fund": "Took {}, classed as fixed income, for a fund that moves with its own price.",
    "worthless": "Left out what has no prices and a value of 0: {}.",
    "zero": "Priced {} at the close, since the file gives a quantity and a value of 0.",
    "pence": "Turned pence into pounds for {}.",
    "multiplier": "Took the values of {} to include the multiplier, as there is no quantity.",
    "apart": "The file and the prices disagree on {}. Check for a split, another currency or unit, "
    "a multiplier, or another security with the same ticker.",
}


class _RowError(Exception):
    def __init__(self, kind: Kind, remark: str) -> None:
        self.kind, self.remark = kind, remark


class Sizer:
    """With `dated`, a quantity is priced on its own date, and otherwise at the last close."""

    def __init__(self, tickers: Tickers, closes: Closes, dated: bool) -> None:
        self._tickers, self._closes, self._dated = tickers, closes, dated
        self._noticed: dict[str, dict[str, str]] = defaultdict(dict)
        self._at_close = 0

    def size_table(self, entries: list[Entry]) -> None:
        typed = instruments.types_name_instruments(entries)
        for entry in of_kind(entries, Kind.POSITION):
            try:
                self._size(entry, typed)
            except _RowError as error:
                entry.mark(error.kind, error.remark)
        for entry in of_kind(entries, Kind.UNPRICED, Kind.DOUBTFUL):
            entry.size = _signed(entry, _size_by_the_file(entry))

    def tell(self, notes: Notes) -> None:
        if renamed := self._noticed["renamed"]:
            notes.tell(f"Read {name_some(renamed.values(), 5)}.")
        if self._at_close:
            when = "the close of its date" if self._dated else "the last close"
            notes.tell(f"Priced {count(self._at_close, 'holding')} of shares at {when}.")
        for topic, text in _NOTICES.items():
            if self._noticed[topic]:
                notes.alert(text.format(name_some(self._noticed[topic].values())))

    def _notice(self, topic: str, entry: Entry, detail: str = "") -> None:
        self._noticed[topic][entry.label] = entry.label + detail

    def _size(self, entry: Entry, typed: bool) -> None:
        found = self._tickers.matches(entry.ticker) if entry.ticker else []
        at_par = len(found) == 1 and self._closes.is_par(found[0])
        entry.instrument = instruments.instrument_of(entry, typed, bool(found) and not at_par)
        is_tradable = len(found) == 1 or (not self._tickers.given and bool(entry.ticker))
        if entry.instrument == "fixed income" and not is_tradable:
            entry.instrument = "bond"
        if is_tradable and entry.instrument not in ("cash", "option", "bond"):
            entry.asset = found[0] if found else entry.ticker
        self._to_pounds(entry)
        if math.isinf(entry.stated):
            raise _RowError(Kind.UNPRICED, _NO_AMOUNT)
        if entry.instrument == "cash":
            entry.kind = Kind.CASH
            is_fund = len(found) == 1 and not instruments.names_money(entry.ticker)
            close = self._closes.at(found[0]) if is_fund else math.nan
            at_price = entry.quantity * first_known(entry.price, close, 1)
            entry.size = _signed(entry, first_known(entry.value, entry.notional, at_price, 0))
            if math.isnan(entry.value) and not entry.currency and entry.ticker in CODES:
                entry.currency = entry.ticker
        elif _is_closed(entry):
            entry.kind, entry.size = Kind.CLOSED, 0.0
        elif entry.instrument in ("option", "bond"):
            remark = "is a bond" if entry.instrument == "bond" else "is an option"
            raise _RowError(Kind.UNPRICED, remark)
        elif entry.ticker and not math.isfinite(entry.stated):
            raise _RowError(Kind.UNPRICED, _NO_AMOUNT)
        elif entry.asset is not None:
            self._size_position(entry)
        elif entry.value == 0 and not abs(entry.notional) > 0 and not _is_contract(entry):
            entry.mark(Kind.CLOSED, "worthless")
            self._notice("worthless", entry)
        else:
            raise _RowError(Kind.UNPRICED, NO_PRICES if entry.ticker else "has no ticker")

    def _size_position(self, entry: Entry) -> None:
        close = self._closes.at(entry.asset, entry.date if self._dated else None)
        basis = self._basis(entry, close)
        if basis == "quantity":
            used = self._usable_close(entry, close)
            size = entry.units * used
            entry.at_close, entry.currency = True, _in_pounds(entry.listing)
            self._at_close += 1
            factors = (entry.quantity, entry.multiplier, used)
            entry.remark = " x ".join(f"{x:,.10g}" for x in factors if not math.isnan(x))
            size = -abs(size) if entry.value < 0 and not _is_contract(entry) else size
        else:
            size = getattr(entry, basis)
            entry.remark = f"from {quoted(entry.columns.heading(basis).text)}"
        if not math.isfinite(size):
            raise _RowError(Kind.UNPRICED, _NO_AMOUNT)
        entry.size = _signed(entry, size)
        if entry.side > 0 > entry.size:
            raise _RowError(Kind.DOUBTFUL, "is long, but its amount is negative")
        if entry.amount < 0 < entry.quantity:
            headings = (quoted(entry.columns.heading(x).text) for x in ("quantity", "amount"))
            raise _RowError(Kind.DOUBTFUL, f"has opposite signs under {_both(*headings)}")
        self._compare(entry, close, basis)
        self._notice_doubts(entry)

    def _basis(self, entry: Entry, close: float) -> str:
        """Which of the row's amounts gives its size."""
        value, notional, chosen = entry.value, entry.notional, entry.columns.basis
        if chosen == "value" and not (abs(notional) > 0 and (value == 0 or _is_contract(entry))):
            return "value"
        held = entry.units * close
        if chosen != "quantity" and abs(notional) > 0:
            if is_near(value, notional, _TOLERANCE) and not _is_contract(entry):
                return "value"
            if _is_contract(entry) or not abs(value) > 0 or is_near(held, notional, _TOLERANCE):
                return "notional"
            if not is_near(held, value, _TOLERANCE):
                headings = (quoted(entry.columns.heading(x).text) for x in ("value", "notional"))
                raise _RowError(Kind.DOUBTFUL, f"has two sizes, under {_both(*headings)}")
        if entry.instrument == "future" and not is_near(held, value, _TOLERANCE):
            if math.isnan(entry.multiplier) or math.isnan(entry.quantity):
                raise _RowError(
                    Kind.UNPRICED,
                    "is a future or a swap, whose size needs a column 'Notional', or a quantity "
                    "and a column 'Multiplier'",
                )
            return "quantity"
        # The value of a contract for difference may be only its gain so far.
        is_gain = entry.instrument == "cfd" and abs(value) * 2 < abs(held)
        if chosen == "quantity" or is_gain or (not abs(value) > 0 and abs(entry.quantity) > 0):
            if value == 0 and not _is_contract(entry):
                self._notice("zero", entry)
            return "quantity"
        return "value"

    def _usable_close(self, entry: Entry, close: float) -> float:
        if math.isnan(entry.quantity):
            raise _RowError(Kind.UNPRICED, _NO_AMOUNT)
        if not self._closes.given:
            raise _RowError(
                Kind.DOUBTFUL,
                "is a quantity, and quantities need prices; give prices and not returns, or list "
                "market values",
            )
        if not close > 0:
            when = f"price by {day(entry.date)}" if self._dated and entry.date else "last price"
            raise _RowError(Kind.UNPRICED, f"has no {when} to value its shares")
        if entry.multiplier <= 0:
            raise _RowError(Kind.DOUBTFUL, f"has the multiplier {entry.multiplier:g}; correct it")
        own = first_known(entry.price, (entry.value or math.nan) / (entry.units or math.nan))
        in_pence = entry.listing == PENCE if math.isnan(own) else is_near(close, 100 * own, 2)
        if in_pence and _is_british(entry):
            entry.listing = PENCE
            self._notice("pence", entry)
            return close / 100
        return close

    def _to_pounds(self, entry: Entry) -> None:
        """A row that is marked in pence often has its value in pounds all the same."""
        if entry.currency == PENCE:
            quote = first_known(entry.price, self._closes.at(entry.asset))
            marked = split_amount(entry.text("value"))[1] or entry.columns.heading("value").currency
            if marked or not is_near(entry.value * 100, entry.units * quote, 2):
                entry.value, entry.notional = entry.value / 100, entry.notional / 100
                if abs(first_known(entry.value, entry.notional)) > 0:
                    self._notice("pence", entry)
            entry.currency = "GBP"
        if entry.listing == PENCE:
            entry.price /= 100

    def _compare(self, entry: Entry, close: float, basis: str) -> None:
        """Quantity times the close against the file's value, or the close against its price."""
        closes = [close, *([self._closes.at(entry.asset, entry.date)] if entry.date else [])]
        closes += [x / 100 for x in closes if _is_british(entry)]
        if not close > 0:
            return
        stated = entry.value if basis == "quantity" and not _is_contract(entry) else math.nan
        stated = (stated or math.nan) if basis == "quantity" else entry.size
        if basis == "notional" and math.isnan(entry.multiplier) and entry.instrument != "cfd":
            stated = math.nan
        listing = _in_pounds(entry.listing) or of_exchange(str(entry.asset))
        units = first_known(entry.units, _vague_units(entry))
        if any(is_near(stated, units * x, _TOLERANCE) for x in closes):
            return
        is_converted = listing and listing != entry.currency
        if not (math.isnan(stated) or math.isnan(units) or is_converted):
            detail = f"{money(abs(stated))} in the file, {money(abs(units * close))} at the close"
        elif entry.price > 0 and not any(is_near(entry.price, x, _TOLERANCE) for x in closes):
            detail = f"a price of {entry.price:,.6g} in the file, a close of {close:,.6g}"
        else:
            return
        for role, factor in (("value", 1000), ("quantity", 0.001)):
            cell = split_amount(entry.text(role))[0]
            if _EITHER_WAY.fullmatch(cell) and is_near(stated * factor, units * close, _TOLERANCE):
                raise _RowError(
                    Kind.DOUBTFUL,
                    f"is {cell}, which fits the close only if the mark groups thousands; give the "
                    'decimal mark as decimal="," or "." (--positions-decimal)',
                )
        if entry.instrument == "fixed income":  # So it is no fund, but has its issuer's ticker.
            entry.instrument = "bond"
            raise _RowError(Kind.UNPRICED, "is a bond")
        when = f" on {day(entry.date)}" if self._dated and entry.date else ""
        self._notice("apart", entry, f"{when} (line {entry.line}: {detail})")

    def _notice_doubts(self, entry: Entry) -> None:
        if entry.ticker != str(entry.asset):
            topic = "far" if self._tickers.is_far_match(entry.ticker) else "renamed"
            self._notice(topic, entry, f" as {entry.asset}")
        has_no_proof = math.isnan(first_known(entry.price, entry.quantity * entry.value))
        if has_no_proof and self._tickers.given:
            if not entry.instrument and instruments.spells_cash(entry.ticker):
                self._notice("cash", entry)
            if entry.instrument == "fixed income":
                self._notice("fund", entry)
        if math.isnan(entry.quantity) and entry.multiplier > 1 and not abs(entry.notional) > 0:
            self._notice("multiplier", entry)


def _both(*headings: str) -> str:
    return f'{" and ".join(headings)}; choose with field="NAME" (--positions-column NAME)'


def _size_by_the_file(entry: Entry) -> float:
    """Of a row that cannot be priced; NaN if the file does not tell."""
    notional = entry.notional or math.nan
    if entry.instrument in ("option", "bond"):  # Their prices are not those of one unit.
        return entry.value
    if entry.instrument == "future":  # Its value may be only its gain.
        return first_known(notional, entry.quantity * entry.multiplier * entry.price)
    return first_known(notional, entry.value, entry.units * entry.price)


def _vague_units(entry: Entry) -> float:
    """Beside a value, "Position" is a quantity unless it repeats that value."""
    is_position = entry.columns.heading("amount").text.lower() in ("position", "pos")
    if not is_position or is_near(entry.amount, entry.value, _TOLERANCE):
        return math.nan
    return entry.amount * first_known(entry.multiplier, 1)


def _is_contract(entry: Entry) -> bool:
    return entry.instrument in ("future", "cfd")


def _is_closed(entry: Entry) -> bool:
    amounts = [x for x in (entry.value, entry.notional, entry.quantity) if not math.isnan(x)]
    if entry.columns.basis is not None and not _is_contract(entry):
        amounts = [getattr(entry, entry.columns.basis), first_known(entry.notional, 0)]
    return entry.text("status").lower() == "closed" or (bool(amounts) and not any(amounts))


def _is_british(entry: Entry) -> bool:
    places = (entry.listing, entry.currency, *map(of_exchange, (entry.ticker, str(entry.asset))))
    return "GBP" in places or PENCE in places


def _in_pounds(currency: str) -> str:
    return "GBP" if currency == PENCE else currency


def _signed(entry: Entry, size: float) -> float:
    """Statements often give a short's value without its sign."""
    is_short = entry.side < 0 or entry.quantity < 0 or entry.amount < 0 or entry.notional < 0
    return -abs(size) if is_short else size
