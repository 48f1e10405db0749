"""Turn CSV, Parquet and xlsx files into one form: named columns of cells."""

import codecs
import csv
import dataclasses
import datetime
import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxvol.data.reader import fields, limits
from jaxvol.data.reader.dates import COMPACT_DAY, is_date
from jaxvol.data.reader.header import HEAD_ROWS, Header, NoTableError, Row, find_header
from jaxvol.data.reader.request import Notes, Options, option, quoted
from jaxvol.data.reader.sources import is_zip
from jaxvol.errors import InputError, name_some


@dataclasses.dataclass(frozen=True)
class Grid:
    """The rows below the header. Cells are text, except for a Parquet file's numbers."""

    names: list[str]
    owners: list[str] | None
    columns: list[pa.ChunkedArray]
    lines: np.ndarray  # Each row's number in the file.
    widths: np.ndarray | None = None  # How many cells each line of a text file has.
    header_width: int = 0  # Zero if there is no header.
    delimiter: str | None = None

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def text(self, column: int) -> pa.ChunkedArray:
        return pc.utf8_trim_whitespace(self.columns[column].cast(pa.string()).fill_null(""))

    def keep(self, rows: np.ndarray) -> "Grid":
        if rows.all():
            return self
        mask = pa.array(rows)
        return dataclasses.replace(
            self,
            columns=[column.filter(mask) for column in self.columns],
            lines=self.lines[rows],
            widths=None if self.widths is None else self.widths[rows],
        )


def load_grid(data: bytes, options: Options, notes: Notes) -> Grid:
    if is_zip(data):
        return _from_workbook(data, options, notes)
    if options.sheet is not None:
        raise InputError(f"{option('sheet', options.sheet)} was given, but this is not a workbook")
    if data.startswith(b"PAR1") and b"\0" in data[:4096] + data[-8:]:
        return _from_parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected workbook; save it as xlsx or CSV")
    return _from_text(_as_utf8(data, options, notes), options, notes)


def _assemble(header: Header, columns: list[pa.ChunkedArray], **rest: Any) -> Grid:
    def padded(cells: Row) -> Row:
        return (cells + [""] * len(columns))[: len(columns)]

    owners = None if header.owners is None else padded(header.owners)
    return Grid(padded(header.names), owners, columns, header_width=len(header.names), **rest)


def _to_columns(rows: list[Row], width: int) -> list[pa.Array]:
    limits.check_shape(len(rows), width)
    cells = [[row[j] or None if j < len(row) else None for row in rows] for j in range(width)]
    return [pa.array(column, pa.string()) for column in cells]


_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def _as_utf8(data: bytes, options: Options, notes: Notes) -> bytes:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or options.encoding
    if encoding is None:
        even, odd = data[0:400:2], data[1:400:2]
        if (even.count(0) > len(even) / 2) != (odd.count(0) > len(odd) / 2):
            encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding is not None:
                raise InputError(
                    f"this is not {encoding} text ({error}); pass {option('encoding')}"
                ) from None
            # Keep what is sound UTF-8: a single stray byte should not garble every name.
            text = data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
            notes.alert(
                "The text is not UTF-8 and was read as Windows-1252. If names look wrong, pass "
                f"the encoding, as in {option('encoding', 'cp1250')}."
            )
        if encoding not in (None, "utf-8"):
            notes.tell(f"The text is in {encoding}.")
        data = text.replace("\ufeff", "").encode()  # Joined files have a mark at each seam.
    if b"\0" in data[:4096]:
        raise InputError("this is not a CSV, TSV, Parquet or xlsx file: it holds NUL bytes")
    if re.match(rb'\s*(<!doctype|<html|<\?xml|[{\[]\s*["{\[])', data[:200], re.I):
        raise InputError("this is a web page, XML or JSON, not a table; did the download fail?")
    return data.removesuffix(b"\x1a")  # The end-of-file mark of `copy a+b`.


def _head_lines(data: bytes) -> list[bytes]:
    size = 2**18
    while len(lines := data[:size].splitlines(keepends=True)) < HEAD_ROWS and size < len(data):
        if size >= 2**24:
            limits.check(size // max(1, len(lines) - 1), 2**23, "bytes in a line")
            break
        size *= 4
    return (lines if size >= len(data) else lines[:-1])[:HEAD_ROWS]


def _sniff_delimiter(lines: list[bytes]) -> str:
    """Commas also turn up inside numbers and dates, so any other steady separator wins."""
    bare = [re.sub(rb'"[^"]*"', b"0", line[:2000]) for line in lines if re.search(rb"\d", line)]
    counts = {mark: sum(mark.encode() in line for line in bare) for mark in "\t;|,"}
    spaced = sum(bool(re.fullmatch(rb"\s*[\d/-]+( +[-\d.eE]+)+\s*", line)) for line in bare)
    if spaced > max(*counts.values(), len(bare) / 2):
        return " "
    most = max(counts.values())
    return next(mark for mark in counts if counts[mark] >= 0.6 * most) if most else ","


def _split_lines(lines: list[bytes], delimiter: str) -> tuple[list[Row], list[int]]:
    """The rows in these lines, and how many lines come before each."""
    reader = csv.reader((line.decode() for line in lines), delimiter=delimiter)
    rows, before = [], [0]
    try:
        for row in reader:
            limits.check(len(row), limits.MAX_COLUMNS, "columns")
            rows.append(row)
            before.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f"line {before[-1] + 1} has a cell of enormous length; is a quotation mark left open?"
        ) from None
    return rows, before


def _from_text(data: bytes, options: Options, notes: Notes) -> Grid:
    delimiter = options.delimiter or _sniff_delimiter(_head_lines(data))
    if delimiter != ",":
        word = {"\t": "tabs", ";": "semicolons", " ": "spaces"}.get(delimiter, repr(delimiter))
        notes.tell(f"Cells are separated by {word}.")
    if delimiter == " ":
        data = re.sub(rb" +", b" ", re.sub(rb"(?m)^ +| +(?=\r?$)", b"", data))
    has_quotes = b'"' in data
    if has_quotes and f'{delimiter} "'.encode() in data:
        data = data.replace(f'{delimiter} "'.encode(), f'{delimiter}"'.encode())
    lines = _head_lines(data)
    # Splitting wide rows is slow, and the header is nearly always among the first few.
    for enough in (30, HEAD_ROWS):
        rows, before = _split_lines(lines[:enough], delimiter)
        found = Notes()
        try:
            header = find_header(rows, found)
        except NoTableError:
            if enough >= len(lines):
                raise
            continue
        if header.start < enough - 10:
            break
    notes += found
    first = rows[header.start]
    header = _name_row_labels(header, first)
    width = max(len(header.names), len(first))
    body = pa.py_buffer(data)[sum(map(len, lines[: before[header.start]])) :]
    if len(data) > limits.MAX_CELLS // width:
        limits.check_shape(max(data.count(b"\n"), data.count(b"\r")), width)
    columns, widths = _parse_body(body, width, delimiter, has_quotes)
    numbers = before[header.start] + 1 + np.arange(len(widths))
    grid = _assemble(header, columns, lines=numbers, widths=widths, delimiter=delimiter)
    if has_quotes:
        _refuse_swallowed_lines(grid)
    return grid


def _name_row_labels(header: Header, first: Row) -> Header:
    """R's write.table leaves the column of dates out of the header."""
    dated = is_date(first[0]) or COMPACT_DAY.fullmatch(first[0].strip())
    short = 0 < len(header.names) == len(first) - 1 and first[-1].strip()
    if dated and short and fields.plain(header.names[0]) not in ("", *fields.DATE_NAMES):
        return header._replace(names=["", *header.names])
    return header


def _parse_body(
    body: pa.Buffer, width: int, delimiter: str, has_quotes: bool
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Text columns with a row for every line, and the number of cells in each."""
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # Rows are numbered only on one thread. Large blocks keep wide files in few chunks.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid as error:
        raise InputError(
            f"cannot be split into cells; is a quotation mark left open? ({error})"
        ) from None
    widths = np.full(table.num_rows + len(ragged), width)
    if ragged:
        rows, _ = _split_lines([text.encode() for text in ragged.values()], delimiter)
        if len(rows) != len(ragged):
            raise InputError("cannot be split into cells; is a quotation mark left open?")
        places = np.array(list(ragged))
        # Empty cells beyond the last column are harmless.
        widths[places] = [
            len(row) if "".join(row[width:]).strip() else min(len(row), width) for row in rows
        ]
        regular = np.delete(np.arange(len(widths)), places)
        table = pa.concat_tables([table, pa.table(_to_columns(rows, width), names=names)])
        table = table.take(np.argsort(np.concatenate([regular, places])))
    return table.columns, widths


def _refuse_swallowed_lines(grid: Grid) -> None:
    mark = re.escape(grid.delimiter or ",")
    for column in grid.columns:
        row = pc.index(pc.match_substring_regex(column, rf'[\r\n].*\d{mark}[-"\d]'), True).as_py()
        if row >= 0:
            raise InputError(
                f"{grid.place(row)}: the quotation mark before {quoted(column[row], 20)} is never "
                "closed, so it swallows the lines below"
            )


def _from_parquet(data: bytes) -> Grid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check(size, limits.MAX_BYTES, "bytes when unpacked")
        table = file.read()
        columns = [
            column if pa.types.is_floating(column.type) else column.cast(pa.string())
            for column in table.columns
        ]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot be read as a Parquet table of numbers ({error})") from None
    if table.num_rows == 0 or not columns:
        raise InputError("the table is empty")
    # pandas stores an unnamed index, and the flat names among two-level ones, like this.
    names = [
        re.sub(r"^__index_level_\d+__$|^\('(.*)', ''\)$", r"\1", n) for n in table.column_names
    ]
    return _assemble(Header(names, None, 0), columns, lines=1 + np.arange(table.num_rows))


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _from_workbook(data: bytes, options: Options, notes: Notes) -> Grid:
    sheets = _read_sheets(data, options.sheet)
    tables = {}
    for title, rows in sheets.items():
        found = Notes()
        try:
            tables[title] = find_header(rows[:HEAD_ROWS], found), found
        except NoTableError:
            if len(sheets) == 1:
                raise
    if len(tables) != 1:
        raise InputError(
            f"{len(tables) or 'none'} of the sheets ({name_some(tables or sheets)}) hold a table; "
            f"choose one with {option('sheet')}"
        )
    ((title, (header, found)),) = tables.items()
    notes.tell(f"Read the sheet {title}.")
    notes += found
    rows = sheets[title][header.start :]
    columns = _to_columns(rows, max(len(header.names), *map(len, rows)))
    lines = header.start + 1 + np.arange(len(rows))
    return _assemble(header, [pa.chunked_array([column]) for column in columns], lines=lines)


def _read_sheets(data: bytes, wanted: str | None) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError('reading xlsx needs openpyxl: pip install "jaxvol[excel]"') from None

    sheets: dict[str, list[Row]] = {}
    cells = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles, which are of no concern.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                if wanted is None and sheet.sheet_state != "visible":
                    continue
                if wanted is not None and sheet.title.casefold() != wanted.casefold():
                    continue
                sheet.reset_dimensions()  # Some programs declare a wrong size.
                rows = sheets[sheet.title] = []
                for values in sheet.iter_rows(values_only=True):
                    cells += max(1, len(values))
                    limits.check(cells, limits.MAX_WORKBOOK_CELLS, "cells in a workbook")
                    rows.append([_cell_text(value) for value in values])
                # A table need not start in column A.
                blanks = (
                    itertools.takewhile(lambda cell: not cell, row) for row in rows if any(row)
                )
                margin = min((len(list(run)) for run in blanks), default=0)
                sheets[sheet.title] = [row[margin:] for row in rows]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"cannot be read as a workbook ({error})") from None
    if not sheets:
        raise InputError(f"has no sheet {quoted(wanted)}; it has {name_some(book.sheetnames)}")
    return sheets
