"""Find the tickers and their amounts in a file of positions."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxvol.data.names import unguard
from jaxvol.data.reader import fields
from jaxvol.data.reader.formats import load_rows
from jaxvol.data.reader.header import HEAD_ROWS, NoTableError, Row
from jaxvol.data.reader.numerals import NumberReader, is_missing, is_number, settle_decimal
from jaxvol.data.reader.request import Notes, ReadOptions, quoted
from jaxvol.errors import InputError, name_some

# Each list has the best heading first.
_HEADINGS = {
    "ticker": "ticker symbol tickersymbol asset ric tic permno instrument security stock code id "
    "assetid identifier isin cusip name holding wertpapier titre",
    "value": "marketvalue marketval mktvalue mktval mv currentvalue positionvalue netmarketvalue "
    "value valuation netexposure exposure notional marktwert kurswert wert valeur valor",
    "quantity": "quantity qty shares sharesheld numberofshares units nshares stück stückzahl "
    "anzahl menge quantité cantidad",
    "amount": "amount position positions holdings holding size net betrag bestand",
    "side": "side direction longshort ls buysell",
    "currency": "currency ccy währung devise",
}
_NAMES = {role: [fields.plain(word) for word in text.split()] for role, text in _HEADINGS.items()}
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$|[\s_]+(in[\s_])?(usd|eur|gbp|jpy|chf|cad|aud)\s*$", re.I)
_SCALED = re.compile(r"[(\[ _](['$€£]?000'?s?|[$€£]?(k|m|mm|mn|bn)|thousands?|millions?)\b", re.I)
_SIDES = {"long": 1, "l": 1, "buy": 1, "b": 1, "short": -1, "s": -1, "sell": -1, "sh": -1}
_TOTAL = re.compile(
    r"(grand|sub|net|gross|account|portfolio)?(totals?|summe?|gesamt)(long|short)?|net|gross"
)
_LONGEST_TICKER = 12


class Holdings(NamedTuple):
    """One entry for each row. A row has a value or a quantity, and NaN for the other."""

    tickers: list[str]
    values: np.ndarray
    quantities: np.ndarray


class _Layout(NamedTuple):
    names: Row
    columns: dict[str, int]
    rows: list[tuple[int, Row]]


def read_holdings(
    data: bytes,
    options: ReadOptions,
    holds: str | None,
    is_asset: Callable[[str], bool],
    notes: Notes,
) -> Holdings:
    sheets, delimiter = load_rows(data, options, notes)
    layouts = {}
    for title, rows in sheets.items():
        try:
            layouts[title] = _layout(rows, options, is_asset)
        except NoTableError:
            if len(sheets) == 1:
                raise
    if len(layouts) > 1:  # A workbook may also hold the prices.
        named = {k: x for k, x in layouts.items() if {"value", "quantity"} & set(x.columns)}
        layouts = named or layouts
    if len(layouts) != 1:
        raise InputError(
            f"{len(layouts) or 'none'} of the sheets ({name_some(layouts or sheets)}) hold "
            'positions; choose one with sheet="NAME" (--positions-sheet NAME)'
        )
    (layout,) = layouts.values()
    layout = _with_amounts(layout, holds, notes)
    return _read(
        layout._replace(rows=_data_rows(layout, is_asset, notes)), options, delimiter, notes
    )


def _heading(cell: str) -> str:
    return fields.plain(_UNIT.sub("", cell))


def _is_amount(cell: str) -> bool:
    return is_number(_signed(cell))


def _signed(cell: str) -> str:
    """Accounting systems put the minus last."""
    return re.sub(r"^(.*\d)\s?-$", r"-\1", cell.strip())


def _layout(
    numbered: list[tuple[int, Row]], options: ReadOptions, is_asset: Callable[[str], bool]
) -> _Layout:
    rows = [(n, [x.strip() for x in row]) for n, row in numbered if "".join(row).strip()]
    rows = [(n, row) for n, row in rows if not row[0].startswith("#") or any(row[1:])]
    wanted = {"ticker": options.asset_column, "amount": options.field}
    known = {x for names in _NAMES.values() for x in names}
    known |= {_heading(x) for x in wanted.values() if x}

    def is_header(row: Row) -> bool:
        count = sum(_heading(cell) in known for cell in row)
        named = count and sum(map(bool, row)) + (not row[0]) > 1 and not any(map(_is_amount, row))
        return bool(named) or row == ["", "0"]  # So pandas heads an unnamed Series.

    head = [row for _, row in rows[:HEAD_ROWS]]
    headers = [i for i, row in enumerate(head) if is_header(row)]
    if headers:
        start = 1 + max(headers, key=lambda i: sum(_heading(x) in known for x in head[i]))
    else:
        starts = [
            i for i, x in enumerate(head) if sum(map(bool, x)) > 1 and any(map(_is_amount, x))
        ]
        start = next((i for i in starts if any(map(is_asset, head[i]))), min(starts, default=-1))
        start = min([i for i in starts if i <= start and len(head[i]) == len(head[start])] or [-1])
    if not 0 <= start < len(rows):
        raise NoTableError("there are no positions; each row needs a ticker and its market value")
    has_header = headers or (start and sum(map(bool, head[start - 1])) > 1)
    if not headers and has_header and any(map(is_asset, head[start - 1])):
        start, has_header = start - 1, False
    names, body = head[start - 1] if has_header else [], rows[start:]
    width = len(names) or max(j + 1 for j, cell in enumerate(body[0][1]) if cell)
    for line, row in body:
        if any(row[width:]) and any(map(_is_amount, row)):
            raise InputError(
                f"line {line} has {len(row)} cells, and {width} were expected; a number with "
                "commas needs quotation marks"
            )
    body = [(line, (row + [""] * width)[:width]) for line, row in body]
    names = names or [f"column{j + 1}" for j in range(width)]
    return _Layout(names, _columns(names, [row for _, row in body], wanted, is_asset), body)


def _columns(
    names: Row, body: list[Row], wanted: dict[str, str | None], is_asset: Callable[[str], bool]
) -> dict[str, int]:
    headings, cells = [_heading(name) for name in names], list(zip(*body, strict=True))
    numeric = [sum(map(_is_amount, x)) > sum(not is_missing(c) for c in x) / 2 for x in cells]
    columns: dict[str, int] = {}
    for role, name in wanted.items():
        if name is not None:
            if fields.plain(name) not in map(fields.plain, names):
                raise InputError(f"has no column {quoted(name)}; it has {name_some(names)}")
            columns[role] = [*map(fields.plain, names)].index(fields.plain(name))
    chosen_amount = "amount" in columns
    by_role = {
        role: [j for word in words for j, heading in enumerate(headings) if heading == word]
        for role, words in _NAMES.items()
    }
    if "ticker" not in columns:
        texts = [j for j in range(len(names)) if any(cells[j]) and not numeric[j]]
        # Of a ticker, an ISIN and a name, the right one is that which the prices use.
        candidates = dict.fromkeys([*by_role["ticker"], *texts, 0])
        columns["ticker"] = max(candidates, key=lambda j: sum(map(is_asset, cells[j])))
    for role in ("value", "quantity", "amount", "side", "currency"):
        free = [j for j in by_role[role] if j not in columns.values() and any(cells[j])]
        if role in ("value", "quantity") and len({headings[j] for j in free}) < len(free):
            raise InputError(_choose(names[j] for j in free))
        if free and not (chosen_amount and role in ("value", "quantity", "amount")):
            columns[role] = free[0]
    if "side" not in columns:
        for j, column in enumerate(cells):
            words = {cell.lower() for cell in column if cell}
            if j not in columns.values() and words and words <= {"long", "short", "buy", "sell"}:
                columns["side"] = j
    if not {"value", "quantity", "amount"} & set(columns):
        numbers = [j for j in range(len(names)) if numeric[j] and j not in columns.values()]
        if not numbers:
            raise NoTableError(f"no column holds market values; there are {name_some(names)}")
        if len(numbers) > 1:
            raise NoTableError(_choose(names[j] for j in numbers))
        columns["amount"] = numbers[0]
    if chosen_amount:
        role = next((r for r in ("value", "quantity") if columns["amount"] in by_role[r]), "amount")
        columns[role] = columns.pop("amount")
    return columns


def _choose(names: Iterable[str]) -> str:
    return (
        f"several columns could hold the positions ({name_some(names)}); "
        'name one with field="NAME" (--positions-column NAME)'
    )


def _with_amounts(layout: _Layout, holds: str | None, notes: Notes) -> _Layout:
    """Settle whether a column with a vague heading holds values or quantities."""
    columns = dict(layout.columns)
    vague = columns.pop("amount", None)
    role = {"values": "value", "quantities": "quantity"}.get(holds or "")
    if role is not None:
        other = columns.pop("quantity" if role == "value" else "value", None)
        columns.setdefault(role, next(j for j in (vague, other, -1) if j is not None))
    elif vague is not None and not {"value", "quantity"} & set(columns):
        name = layout.names[vague]
        if re.search(r"weight|pct|percent|alloc", fields.plain(name)):
            raise InputError(
                f"{quoted(name)} holds weights, and risk in money needs market values or "
                'quantities; to take them as values, pass holds="values" (--positions-hold values)'
            )
        columns["value"] = vague
        notes.alert(
            f"Took {quoted(name)} for market values. If they are numbers of shares, pass "
            'holds="quantities" (--positions-hold quantities).'
        )
    if "value" in columns and _SCALED.search(name := layout.names[columns["value"]]):
        notes.alert(
            f"The values were taken as written, so losses are in the unit of {quoted(name)}."
        )
    return layout._replace(columns=columns)


def _data_rows(
    layout: _Layout, is_asset: Callable[[str], bool], notes: Notes
) -> list[tuple[int, Row]]:
    """Without totals, repeated headers and lines of prose."""
    kept, skipped = [], []
    amounts = [layout.columns[role] for role in ("value", "quantity") if role in layout.columns]
    for line, row in layout.rows:
        ticker, label = row[layout.columns["ticker"]], next(filter(None, row), "")
        is_total = _TOTAL.fullmatch(fields.plain(ticker or label))
        is_prose = not any(_is_amount(row[j]) for j in amounts) and (
            " " in label or len(label) > _LONGEST_TICKER or not fields.plain(label)
        )
        if is_asset(ticker) or not (is_total or is_prose or row == layout.names):
            kept.append((line, row))
        elif row != layout.names:
            skipped.append(f"{quoted(label, 30)} (line {line})")
    if skipped:
        notes.alert(f"Passed over what is not a position: {name_some(skipped, 5)}.")
    if not kept:
        raise InputError("there are no positions below the header")
    return kept


def _read(layout: _Layout, options: ReadOptions, delimiter: str | None, notes: Notes) -> Holdings:
    lines = [line for line, _ in layout.rows]
    cells = {role: [row[j] for _, row in layout.rows] for role, j in layout.columns.items()}
    tickers = [unguard(cell) for cell in cells["ticker"]]

    def place(row: int) -> str:
        return f"line {lines[row]}: the position in {tickers[row] or 'no ticker'}"

    texts = {
        role: pa.chunked_array([[_signed(cell) or None for cell in cells[role]]], pa.string())
        for role in ("value", "quantity")
        if role in cells
    }
    others = [pa.chunked_array([x]) for x in zip(*(row for _, row in layout.rows), strict=True)]
    decimal = "." if delimiter is None else None  # A workbook's numbers are not spelled.
    if delimiter is not None or options.decimal or any("," in "".join(cells[x]) for x in texts):
        decimal = _decimal([*texts.values()], others, delimiter, options, notes)
    reader = NumberReader(decimal or ".", options.missing, abbreviations=True)
    try:
        values, quantities = (
            reader.read(texts[role], place) if role in texts else np.full(len(lines), np.nan)
            for role in ("value", "quantity")
        )
    except InputError as error:  # A position cannot be missing, so that remedy is not offered.
        raise InputError(str(error).partition(" or, if it stands for no value")[0]) from None
    if reader.met_per_cent:
        raise InputError("the positions are in per cent; give market values or quantities")
    # Some statements give a short's value without its sign.
    values = np.where(quantities < 0, -np.abs(values), values)
    quantities = np.where(np.isnan(values), quantities, np.nan)
    amounts = np.where(np.isnan(values), quantities, values)
    if not tickers[-1] and len(lines) > 1 and np.isclose(amounts[-1], amounts[:-1].sum(), 1e-4):
        notes.alert(f"Passed over the total on line {lines[-1]}.")
        return _read(layout._replace(rows=layout.rows[:-1]), options, delimiter, Notes())
    for row, (ticker, amount) in enumerate(zip(tickers, amounts, strict=True)):
        if not ticker:
            raise InputError(f"line {lines[row]} has no ticker")
        if not np.isfinite(amount):
            raise InputError(f"{place(row)} has no finite amount; write 0 if none is held")
    if len(currencies := {x.upper() for x in cells.get("currency", ()) if x}) > 1:
        notes.alert(
            f"The positions name several currencies ({name_some(sorted(currencies))}). Nothing is "
            "converted, so the values must already be in one."
        )
    signs = _signs(cells["side"], amounts, place) if "side" in cells else 1
    return Holdings(tickers, signs * values, signs * quantities)


def _decimal(
    amounts: list[pa.ChunkedArray],
    others: list[pa.ChunkedArray],
    delimiter: str | None,
    options: ReadOptions,
    notes: Notes,
) -> str:
    """Whole amounts such as "250,000" are usual, and between commas they can be read one way."""
    try:
        return settle_decimal(amounts, delimiter, options, notes)
    except InputError:
        if delimiter == ",":
            return "."
        return settle_decimal([*amounts, *others], delimiter, options, notes)


def _signs(sides: Row, amounts: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    signs = np.ones(len(sides))
    for row, (side, amount) in enumerate(zip(sides, amounts, strict=True)):
        sign = _SIDES.get(side.lower()) if side else np.sign(amount)
        if sign is None:
            raise InputError(f"{place(row)} has the side {quoted(side)}; write long or short")
        if sign > 0 > amount:
            raise InputError(f"{place(row)} is {side}, but its amount is negative")
        signs[row] = -1 if sign < 0 < amount else 1
    return signs
