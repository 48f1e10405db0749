"""Read one file of positions into entries, and say which of its rows are not positions."""

import dataclasses

from jaxvol.data.holdings import dating, totals
from jaxvol.data.holdings.columns import Columns
from jaxvol.data.holdings.entry import Entry, Kind, lines, of_kind
from jaxvol.data.holdings.exchange import Exchange
from jaxvol.data.holdings.rows import read_rows
from jaxvol.data.holdings.tables import Lines, Table, find_tables
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.reader.formats import load_rows
from jaxvol.data.reader.header import NoTableError
from jaxvol.data.reader.request import Notes, ReadOptions, count
from jaxvol.data.reader.sources import File
from jaxvol.errors import InputError, name_some


@dataclasses.dataclass(frozen=True)
class BookOptions:
    """The arguments of `read_positions`."""

    reading: ReadOptions
    holds: str | None = None
    skip: tuple[str, ...] = ()
    skip_unpriced: bool = False
    one_currency: bool = False
    dated: bool | None = False
    """None reads the dates if an account has several."""
    exchange: Exchange | None = None


def read_file(
    file: File, options: BookOptions, tickers: Tickers, notes: Notes
) -> list[list[Entry]]:
    """The entries of each table of positions in the file."""
    sheets, delimiter = load_rows(file.data, options.reading, notes)
    found = [
        (read_rows(file.name, table, columns, tickers, delimiter, options.reading, notes), table)
        for table, columns in _pick_sheet(sheets, options, tickers, notes)
    ]
    for own, _ in found:
        totals.mark_lots(own, notes)
    entries = [entry for own, _ in found for entry in own]
    totals.mark_totals(entries, tickers, notes)
    titled = [(own, table.above) for own, table in found]
    dating.date_rows(titled, options.reading, bool(options.dated), notes)
    if not of_kind(entries, Kind.POSITION, Kind.DOUBTFUL):
        raise InputError("there are no positions below the header")
    passed = of_kind(entries, Kind.TOTAL, Kind.TEXT)
    unnamed = [x for x in of_kind(passed, Kind.TOTAL) if not x.ticker]
    if named := [entry for entry in passed if entry not in unnamed]:
        notes.alert(f"Passed over what is not a position: {lines(named)}.")
    if unnamed:
        notes.alert(f"Passed over the total on line {name_some(x.line for x in unnamed)}.")
    if lots := of_kind(entries, Kind.LOT):
        notes.tell(f"Passed over {count(len(lots), 'lot')}, which their summary rows include.")
    return [own for own, _ in found]


def _pick_sheet(
    sheets: dict[str, Lines], options: BookOptions, tickers: Tickers, notes: Notes
) -> list[tuple[Table, Columns]]:
    found = {}
    for title, rows in sheets.items():
        own = Notes()
        try:
            tables = find_tables(rows, options.reading, tickers, own)
            columns = [Columns(x, options.reading, options.holds, tickers, own) for x in tables]
        except InputError as error:
            is_book = any(Table(*row, []).roles >= {"ticker", "value"} for row in rows[:30])
            if len(sheets) == 1 or (is_book and not isinstance(error, NoTableError)):
                raise
        else:
            found[title] = list(zip(tables, columns, strict=True)), own
    if len(found) > 1:  # A workbook may also hold the prices.
        sizes = {"value", "notional", "quantity"}
        found = {k: x for k, x in found.items() if x[0][0][0].roles & sizes} or found
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'none'} of the sheets ({name_some(found or sheets)}) hold "
            'positions; choose one with sheet="NAME" (--positions-sheet NAME)'
        )
    ((chosen, own),) = found.values()
    notes += own
    return chosen
