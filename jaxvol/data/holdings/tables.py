"""Cut a sheet into its tables, and pick those that hold positions."""

import dataclasses
import itertools
import re

from jaxvol.data.holdings.cells import is_amount
from jaxvol.data.holdings.headings import read_heading
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.holdings.titles import is_dated_title
from jaxvol.data.reader.dates import is_date
from jaxvol.data.reader.fields import plain
from jaxvol.data.reader.header import HEAD_ROWS, NoTableError, Row
from jaxvol.data.reader.numerals import is_missing
from jaxvol.data.reader.request import Notes, ReadOptions
from jaxvol.errors import InputError, name_some

Lines = list[tuple[int, Row]]

_NOT_HELD = re.compile(
    r"\b(trades|transactions?|orders|activity|dividends|history|watchlist|closed|reali[sz]ed)\b",
    re.I,
)
_HELD = re.compile(r"position|holding|^post$", re.I)
_NO_POSITIONS = "there are no positions; each row needs a ticker and its market value"


@dataclasses.dataclass
class Table:
    line: int
    names: Row
    rows: Lines
    title: str = ""
    """The line above the header, or the name of the section in a statement that has sections."""
    above: list[str] = dataclasses.field(default_factory=list)
    """The lines of text since the last table of positions."""

    @property
    def roles(self) -> set[str]:
        return {role for name in self.names for role in read_heading(name).ranks}

    @property
    def is_section(self) -> bool:
        return _opens_section(self.names)


def find_tables(
    numbered: Lines, options: ReadOptions, tickers: Tickers, notes: Notes
) -> list[Table]:
    """The tables of positions, with every row as wide as its header."""
    rows = [(n, [x.strip() for x in row]) for n, row in numbered if "".join(row).strip()]
    rows = [(n, row) for n, row in rows if not row[0].startswith("#") or any(row[1:])]
    wanted = {plain(name) for name in (options.asset_column, options.field) if name}
    tables = _headed_tables(rows, wanted, tickers) or [_bare_table(rows, tickers)]
    main = max(tables, key=lambda table: _merit(table, wanted))
    sections = dict.fromkeys(table.title for table in tables if table.is_section)
    if main.is_section and len(sections) > 1 and not _HELD.search(main.title):
        raise NoTableError(f"none of the sections ({name_some(sections)}) lists open positions")
    chosen = [x for x in tables if x is main or _belongs_with(x, main, tickers)]
    others = [x for x in tables if x.line > chosen[0].line and not any(x is y for y in chosen)]
    others = [x for x in tables if x.line < chosen[0].line and _names_assets(x, tickers)] + others
    if others:
        say = notes.tell if main.is_section else notes.alert
        places = name_some((table.line for table in others), 5)
        say(f"Left out what is not the table of positions, with its header on line {places}.")
    since = -1
    for table in chosen:
        texts = (row for n, row in rows if since < n < table.line and _is_words(row))
        table.above = [" ".join(filter(None, row)) for row in texts]
        since = next((n for n, row in table.rows[::-1] if not _is_words(row)), table.line)
        _square(table)
    return chosen


def _is_words(row: Row) -> bool:
    return not any(map(is_amount, row)) or is_dated_title(row)


def _opens_section(row: Row) -> bool:
    """Some statements tag each line with its section, and with 'Header' or 'Data'."""
    return len(row) > 2 and "header" in (row[0].lower(), row[1].lower())


def _headed_tables(rows: Lines, wanted: set[str], tickers: Tickers) -> list[Table]:
    tables: list[Table] = []
    has_data = False
    for i, (line, row) in enumerate(rows):
        if not tables and i >= HEAD_ROWS:
            break
        previous_line, previous = rows[i - 1] if i else (line, [])
        title = next(filter(None, previous)) if sum(map(bool, previous)) == 1 else ""
        if _opens_section(row):
            tables.append(Table(line, row, [], row[1] if row[0].lower() == "header" else row[0]))
        elif tables and tables[-1].is_section:
            tables[-1].rows += [(line, row)] * (plain(tables[-1].title) in map(plain, row[:2]))
        elif _is_header(
            row, wanted, tickers, bool(tables) or has_data, bool(title) or line > previous_line + 1
        ):
            tables.append(Table(line, row, [], title if tables else ""))
        elif tables:
            tables[-1].rows.append((line, row))
        else:
            has_data |= any(map(tickers.knows, row)) and any(map(is_amount, row))
    if tables and not any(table.rows for table in tables):
        raise NoTableError(_NO_POSITIONS)
    return [table for table in tables if table.rows]


def _is_header(row: Row, wanted: set[str], tickers: Tickers, later: bool, set_off: bool) -> bool:
    """A `later` header needs more proof, since it ends the table above it."""
    if row == ["", "0"]:  # So pandas heads an unnamed Series.
        return not later
    filled = [cell for cell in row if cell]
    if len(filled) + (not row[0]) < 2 or any(map(is_amount, filled)):
        return False
    known = [x for x in filled if read_heading(x).ranks or plain(x) in wanted]
    if not later:
        return bool(known)
    if any(is_missing(x) or is_date(x) or (x not in known and tickers.knows(x)) for x in filled):
        return False
    is_label = all(len(x) < 40 and not x.isupper() for x in filled)
    return len(known) > 1 or (set_off and is_label and bool(known or len(filled) > 2))


def _bare_table(rows: Lines, tickers: Tickers) -> Table:
    """A table with no header, or with none of the usual headings."""
    head = [row for _, row in rows[:HEAD_ROWS]]
    starts = [i for i, x in enumerate(head) if sum(map(bool, x)) > 1 and any(map(is_amount, x))]
    if not starts:
        raise NoTableError(_NO_POSITIONS)
    known = next((i for i in starts if any(map(tickers.knows, head[i]))), starts[0])
    start = next(i for i in starts if len(head[i]) == len(head[known]))
    if start and sum(map(bool, head[start - 1])) > 1:
        if not any(map(tickers.knows, head[start - 1])):
            return Table(*rows[start - 1], rows[start:])
        start -= 1
    width = max(j + 1 for j, cell in enumerate(head[start]) if cell)
    return Table(rows[start][0], [f"column{j + 1}" for j in range(width)], rows[start:])


def _lists_trades(table: Table) -> bool:
    traded = "trade" in table.roles or {"opened", "side"} <= table.roles
    return bool(_NOT_HELD.search(table.title)) or (traded and "value" not in table.roles)


def _merit(table: Table, wanted: set[str]) -> tuple[int, ...]:
    roles = table.roles
    named, sized = roles & {"ticker", "name"}, roles & {"value", "notional", "quantity"}
    return (
        len(wanted & set(map(plain, table.names))),
        any(any(map(is_amount, row)) for _, row in table.rows),
        bool(named and (sized or "amount" in roles)),
        not _lists_trades(table),
        table.is_section and bool(_HELD.search(table.title)),
        "ticker" in roles,
        bool(sized),
        roles.isdisjoint(("strike", "right")),
        "value" in roles,
    )


def _assets(table: Table, tickers: Tickers) -> set[str]:
    """Those that the prices know or, without prices, all that stand under a ticker's heading."""
    columns = [j for j, name in enumerate(table.names) if "ticker" in read_heading(name).ranks]
    cells = {row[j] for _, row in table.rows for j in columns if j < len(row) and row[j]}
    return set(filter(tickers.knows, cells)) if tickers.given else cells


def _names_assets(table: Table, tickers: Tickers) -> bool:
    return tickers.given and bool(_assets(table, tickers))


def _belongs_with(table: Table, main: Table, tickers: Tickers) -> bool:
    """Another page, account or class of assets does. A second view of the same assets does not."""
    if main.is_section:
        sections = (re.sub(r"^(long|short) ", "", x.title.lower()) for x in (table, main))
        return len(set(sections)) == 1
    if [*filter(None, map(plain, table.names))] == [*filter(None, map(plain, main.names))]:
        return not _NOT_HELD.search(table.title) or table.title == main.title
    roles = table.roles
    if _lists_trades(table) or roles.isdisjoint(("ticker", "name")):
        return False
    if roles & {"strike", "right", "coupon"}:
        return not roles.isdisjoint(("value", "notional", "quantity"))
    if "ticker" not in roles or roles.isdisjoint(("value", "notional")):
        return False
    return _assets(table, tickers).isdisjoint(_assets(main, tickers))


def _square(table: Table) -> None:
    width = len(table.names)
    for line, row in table.rows:
        if any(row[width:]) and any(map(is_amount, itertools.islice(row, width + 1))):
            raise InputError(
                f"line {line} has {len(row)} cells, and {width} were expected; a number with "
                "commas needs quotation marks"
            )
    table.rows = [(line, (row + [""] * width)[:width]) for line, row in table.rows]
