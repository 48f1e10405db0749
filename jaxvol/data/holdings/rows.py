"""Turn the rows of a table into entries, with their numbers, sides and currencies."""

import functools
import math
import re

from jaxvol.data.holdings import cells, currencies
from jaxvol.data.holdings.classes import is_section, is_sold
from jaxvol.data.holdings.columns import Columns
from jaxvol.data.holdings.entry import Entry, Kind, first_known, labels, of_kind
from jaxvol.data.holdings.tables import Table
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.holdings.titles import is_dated_title
from jaxvol.data.names import unguard
from jaxvol.data.reader.fields import plain
from jaxvol.data.reader.numerals import is_missing
from jaxvol.data.reader.request import Notes, ReadOptions, quoted

_SIZES = ("value", "notional", "quantity", "short value", "short quantity")
_FACTORS = {"multiplier": "multiplier", "rate": "rate", "rate to base": "rate"}
_EVIDENCE = ("amount", "price", "weight", "strike", "coupon")
_SIDES = dict.fromkeys(("long", "l", "buy", "b", "bought", "1", "+1"), 1)
_SIDES |= dict.fromkeys(("short", "s", "sell", "sh", "sold", "ss", "sell short", "-1"), -1)
_FLAGS = dict.fromkeys(("y", "yes", "true", "1", "x", "s", "short"), -1)
_FLAGS |= dict.fromkeys(("n", "no", "false", "0"), 0)
_SHORT = re.compile(r"(?<!long.)\bshorts?\b(?!.?(term|dur|dated|matur|gov|bond|interest))", re.I)
_ENDS_SHORTS = re.compile(
    r"^total (?!common|pref).*(short|not yet purchased)|^longs?\b(?!.?term)", re.I
)
_UNIT = re.compile(r"\bin (\w{3} |[$€£] ?)?(thousands|millions|'?000s?)\b", re.I)
_LONGEST_TICKER = 12


def read_rows(
    file: str,
    table: Table,
    columns: Columns,
    tickers: Tickers,
    delimiter: str | None,
    options: ReadOptions,
    notes: Notes,
) -> list[Entry]:
    if unit := _UNIT.search(" ".join(table.above)):
        notes.alert(f"The file says {quoted(unit[0])}. Its amounts were taken as written.")
    entries, section = [], table.title or "".join(table.above[-1:])
    section = section if is_section(section) else ""
    short_title, has_parts, is_empty = section * _says_short(section), False, True
    for line, row in table.rows:
        ticker = unguard(row[columns.at["ticker"]])
        known = tickers.knows(ticker)
        ticker = "" if is_missing(ticker) and not known and not ticker.isupper() else ticker
        entry = Entry(file, line, columns, row, ticker, section)
        label = next(filter(None, row), "")
        if not known and _ENDS_SHORTS.search(label):
            short_title = ""
        entry.short_title = short_title
        if known or not _is_text(entry):
            is_empty = False
        else:
            entry.kind = Kind.TEXT
            if sum(map(bool, row)) == 1:
                section = label if is_section(label) else ""
                # A title straight below that of the shorts divides them, and so do the next.
                has_parts = has_parts or is_empty
                if _says_short(section) and not label.lower().startswith("total"):
                    short_title, has_parts, is_empty = section, False, True
                elif not has_parts:
                    short_title = ""
        if row != table.names:
            entries.append(entry)
    data = of_kind(entries, Kind.POSITION)
    _read_numbers(data, columns, delimiter, options, notes)
    _read_sides(data, columns)
    if titled := [x for x in data if x.short_title and x.stated > 0]:
        notes.alert(
            f"Took {labels(titled)} for short, by the title {quoted(titled[0].short_title)}."
        )
    for entry in data:
        _read_currencies(entry)
    return entries


def _says_short(title: str) -> bool:
    return is_sold(title) or bool(_SHORT.search(title))


def _is_text(entry: Entry) -> bool:
    """A title or a remark, as against a position whose amount is missing."""
    if any(cells.is_amount(entry.text(role)) for role in _SIZES):
        return is_dated_title(entry.cells)
    label = entry.ticker or next(filter(None, entry.cells), "")
    filled = [cell for cell in entry.cells if not is_missing(cell)]
    if len(filled) > 2 and any(map(cells.is_amount, filled)) and entry.ticker:
        return False
    is_prose = " " in label or len(label) > _LONGEST_TICKER or not plain(label)
    return is_prose or not entry.ticker or (len(filled) == 1 and is_section(label))


def _read_numbers(
    entries: list[Entry],
    columns: Columns,
    delimiter: str | None,
    options: ReadOptions,
    notes: Notes,
) -> None:
    roles = [role for role in (*_SIZES, *_FACTORS, *_EVIDENCE) if role in columns.at]
    if not entries:
        return
    texts = {role: [entry.text(role) for entry in entries] for role in roles}
    amounts = [texts[role] for role in roles if role in (*_SIZES, "price")]
    others = [list(column) for column in zip(*(entry.cells for entry in entries), strict=True)]
    decimal = cells.decimal_mark(amounts, others, delimiter, options, notes)

    def place(role: str, row: int) -> str:
        what = "position in" if role in _SIZES else f"{quoted(columns.heading(role).text)} of"
        return f"line {entries[row].line}: the {what} {entries[row].ticker or 'no ticker'}"

    for role in roles:
        # A vague amount may hold the only sign, so it must be readable.
        if role in _EVIDENCE and (role != "amount" or "%" in "".join(texts[role])):
            numbers = cells.read_evidence(texts[role], decimal)
        else:
            numbers = cells.read_amounts(texts[role], decimal, functools.partial(place, role))
        scale, name = columns.heading(role).scale, _FACTORS.get(role, role).removeprefix("short ")
        for entry, number in zip(entries, numbers, strict=True):
            if not role.startswith("short "):
                setattr(entry, name, number * scale)
            elif not math.isnan(number) and not (long := getattr(entry, name)) < 0:
                setattr(entry, name, first_known(long, 0) - abs(number) * scale)
    for entry in entries:  # Some exports put a pending amount under the wrong heading.
        if math.isnan(entry.stated) and entry.ticker.lower().startswith("pending"):
            marked = [x for x in entry.cells if currencies.split_amount(x)[1]]
            entry.value = cells.read_evidence(marked, decimal)[0] if len(marked) == 1 else math.nan


def _read_sides(entries: list[Entry], columns: Columns) -> None:
    """Any column may say "Short", as one of account types does among "Cash" and "Margin"."""
    spoken = {
        columns.at[x]: y for x, y in (("side", _SIDES), ("short flag", _FLAGS)) if x in columns.at
    }
    kinds = [columns.at[role] for role in ("type", "class") if role in columns.at]
    for j in [*columns.unclaimed, *kinds]:
        words = {entry.cells[j].lower() for entry in entries if not is_missing(entry.cells[j])}
        if words <= {"long", "short", "buy", "sell"} or (j in kinds and words == {"l", "s"}):
            if "side" not in columns.at:
                spoken[j] = _SIDES
        elif j in kinds or "short" in words:
            shorts = {x for x in words if x == "short" or (j in kinds and _SHORT.search(x))}
            spoken[j] = {word: -(word in shorts) for word in words}
    for entry in entries:
        said = {-1} if entry.short_title else set()
        for j, sides in spoken.items():
            if is_missing(cell := entry.cells[j]) or (cell.lower() == "flat" and not entry.stated):
                continue
            said.add(sides.get(cell.lower(), 0))
            if cell.lower() not in sides:
                heading = quoted(columns.headings[j].text)
                remark = f"has the side {quoted(cell)} under {heading}; write long or short"
                entry.mark(Kind.DOUBTFUL, remark)
        if {1, -1} <= said:
            entry.mark(Kind.DOUBTFUL, "is marked both long and short; correct one of the two")
        entry.side = sum(said)


def _read_currencies(entry: Entry) -> None:
    """A sign in the cell goes before the heading, and that before a column of currencies."""

    def named(role: str) -> str:
        cell = entry.text(role)
        mark = currencies.split_amount(cell)[1] if cells.is_amount(cell) else cell
        return "" if is_missing(mark) else currencies.code_of(mark)

    def own(role: str) -> str:
        if role not in entry.columns.at:
            return ""
        mark = currencies.split_amount(entry.text(role))[1] or entry.columns.heading(role).currency
        return currencies.code_of(mark, column) if mark else ""

    column, listing = named("currency"), named("listing")
    quoted_in = own("price")
    entry.currency = own("value") or own("notional") or column or listing
    if not entry.currency and entry.rate > 0:  # Rates that differ betray currencies that do.
        entry.currency = listing = f"the currency at {entry.rate:g}"
    entry.listing = listing or column or quoted_in
    if quoted_in in ("GBP", currencies.PENCE):
        entry.listing = quoted_in
