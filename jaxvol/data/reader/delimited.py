"""Decode delimited text and split it into cells."""

import codecs
import contextlib
import csv
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxvol.data.reader import fields, limits
from jaxvol.data.reader.dates import COMPACT_DAY, is_date
from jaxvol.data.reader.grid import Grid, assemble, to_columns
from jaxvol.data.reader.header import HEAD_ROWS, Header, NoTableError, Row, find_header
from jaxvol.data.reader.request import Notes, ReadOptions, option, quoted
from jaxvol.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def as_utf8(data: bytes, options: ReadOptions, notes: Notes) -> bytes:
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


def _count_lines(data: bytes) -> int:
    breaks = data.count(b"\n")
    if b"\r" in data:
        breaks += data.count(b"\r") - data.count(b"\r\n")
    return breaks + (not data.endswith((b"\n", b"\r")))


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
    if not lines:
        return ","
    bare = [re.sub(rb'"[^"]*"', b"0", line[:2000]) for line in lines if re.search(rb"\d", line)]
    counts = {mark: sum(mark.encode() in line for line in bare) for mark in "\t;|,"}
    spaced = sum(bool(re.fullmatch(rb"\s*[\d/-]+( +[-\d.eE]+)+\s*", line)) for line in bare)
    if spaced > max(*counts.values(), len(bare) / 2):
        return " "
    if b"," not in lines[0] and all(re.fullmatch(rb"-?\d+(,\d+)?([eE]-?\d+)?\s*", x) for x in bare):
        return ";" if counts[","] else ","  # One column, with decimal commas.
    most = max(counts.values())
    return next(mark for mark in counts if counts[mark] >= 0.6 * most) if most else ","


def _split_lines(
    lines: list[bytes], delimiter: str, padded: bool = False
) -> tuple[list[Row], list[int]]:
    """The rows in these lines, and how many lines come before each."""
    texts = (line.decode() for line in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=padded)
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


def text_rows(data: bytes, options: ReadOptions) -> tuple[list[tuple[int, Row]], str]:
    """Every row with its line number, and the delimiter."""
    lines = data.splitlines(keepends=True)
    limits.check(len(lines), limits.MAX_POSITION_LINES, "lines")
    delimiter = options.delimiter or _sniff_delimiter(lines[:HEAD_ROWS])
    if options.delimiter is None and delimiter.encode() not in data:
        delimiter = " "
    rows, before = _split_lines(lines, delimiter, padded=True)
    return [(line + 1, row) for line, row in zip(before, rows, strict=False)], delimiter


def from_text(data: bytes, options: ReadOptions, notes: Notes) -> Grid:
    delimiter = options.delimiter or _sniff_delimiter(data[: 2**19].splitlines()[:HEAD_ROWS])
    if delimiter != ",":
        word = {"\t": "tabs", ";": "semicolons", " ": "spaces"}.get(delimiter, repr(delimiter))
        notes.tell(f"Cells are separated by {word}.")
    if delimiter == " ":
        data = re.sub(rb" +", b" ", re.sub(rb"(?m)^ +| +(?=\r?$)", b"", data))
    last_quote = data.rfind(b'"')
    if f'{delimiter} "'.encode() in data[: last_quote + 1]:
        # A quotation mark opens a cell only if no space precedes it.
        padding = rf'("[^"]*")|(?<={re.escape(delimiter)}) +(?=")'
        data = re.sub(padding.encode(), rb"\1", data)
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
    offset = sum(map(len, lines[: before[header.start]]))
    body, has_quotes = pa.py_buffer(data)[offset:], last_quote >= offset
    if len(data) > limits.MAX_CELLS // width:
        limits.check_shape(_count_lines(data), width)
    floats = _plain_numbers(header, first, options)
    columns, widths = _parse_body(body, width, delimiter, has_quotes, floats)
    numbers = before[header.start] + 1 + np.arange(len(widths))
    grid = assemble(header, columns, lines=numbers, widths=widths, delimiter=delimiter)
    if has_quotes and len(widths) < _count_lines(data[offset:]):
        _refuse_swallowed_lines(grid)
    return grid


def _name_row_labels(header: Header, first: Row) -> Header:
    """R's write.table leaves the column of dates out of the header."""
    dated = is_date(first[0]) or COMPACT_DAY.fullmatch(first[0].strip())
    short = 0 < len(header.names) == len(first) - 1 and first[-1].strip()
    if dated and short and fields.plain(header.names[0]) not in ("", *fields.DATE_NAMES):
        return header._replace(names=["", *header.names])
    return header


def _plain_numbers(header: Header, first: Row, options: ReadOptions) -> set[int]:
    """The columns of a wide file that can be parsed straight to floats, if all goes well."""
    special = options.missing or options.date_column or options.asset_column
    if special or options.decimal == "," or len(first) < 20:
        return set()
    return {
        column
        for column, (name, cell) in enumerate(zip(header.names, first, strict=False))
        if column
        and re.fullmatch(r"[-\d.eE]*", cell)
        and not is_date(cell)
        and fields.plain(name) not in fields.LABEL_NAMES
    }


def _read_csv(body: pa.Buffer, width: int, floats: set[int], **parsing: Any) -> pa.Table:
    types = {str(j): pa.float64() if j in floats else pa.string() for j in range(width)}
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(
            column_names=list(types),
            use_threads=bool(floats),  # Otherwise ragged rows need their numbers.
            block_size=max(2**22, min(2**13 * width, 2**26)),
        ),
        pyarrow.csv.ParseOptions(ignore_empty_lines=False, **parsing),
        pyarrow.csv.ConvertOptions(
            column_types=types, null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )


def _parse_body(
    body: pa.Buffer, width: int, delimiter: str, has_quotes: bool, floats: set[int]
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Columns with a row for every line, and the number of cells in each."""
    # With commas between cells and no quotes, a point can only be a decimal point.
    if floats and delimiter == "," and not has_quotes:
        with contextlib.suppress(pa.ArrowInvalid):
            table = _read_csv(body, width, floats)
            return table.columns, np.full(table.num_rows, width)
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    try:
        table = _read_csv(
            body,
            width,
            set(),
            delimiter=delimiter,
            newlines_in_values=has_quotes,
            invalid_row_handler=set_aside,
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
        table = pa.concat_tables(
            [table, pa.table(to_columns(rows, width), names=table.column_names)]
        )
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
