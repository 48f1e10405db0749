"""Tell a file's format from its first bytes; read Parquet and xlsx."""

import datetime
import io
import itertools
import re
import warnings

import numpy as np
import pyarrow as pa

from jaxvol.data.reader import limits
from jaxvol.data.reader.delimited import as_utf8, from_text, text_rows
from jaxvol.data.reader.grid import Grid, assemble, to_columns
from jaxvol.data.reader.header import HEAD_ROWS, Header, NoTableError, Row, find_header
from jaxvol.data.reader.request import Notes, ReadOptions, option, quoted
from jaxvol.data.reader.sources import is_zip
from jaxvol.errors import InputError, name_some


def load_grid(data: bytes, options: ReadOptions, notes: Notes) -> Grid:
    if is_zip(data):
        return _from_workbook(data, options, notes)
    if _is_parquet(data, options):
        return _from_parquet(data)
    return from_text(as_utf8(data, options, notes), options, notes)


def load_rows(
    data: bytes, options: ReadOptions, notes: Notes
) -> tuple[dict[str, list[tuple[int, Row]]], str | None]:
    """The numbered rows of each sheet of a small table without dates, and any delimiter."""
    if is_zip(data):
        sheets = _read_sheets(data, options.sheet)
        return {title: list(enumerate(rows, 1)) for title, rows in sheets.items()}, None
    if _is_parquet(data, options):
        grid = _from_parquet(data)
        cells = zip(*(grid.text(j).to_pylist() for j in range(len(grid.columns))), strict=True)
        return {"": list(enumerate([grid.names, *map(list, cells)]))}, None
    rows, delimiter = text_rows(as_utf8(data, options, notes), options)
    return {"": rows}, delimiter


def _is_parquet(data: bytes, options: ReadOptions) -> bool:
    """What is no workbook is Parquet or text, or else is refused."""
    if options.sheet is not None:
        raise InputError(f"{option('sheet', options.sheet)} was given, but this is not a workbook")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected workbook; save it as xlsx or CSV")
    return data.startswith(b"PAR1") and b"\0" in data[:4096] + data[-8:]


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
        if not data.endswith(b"PAR1"):
            raise InputError("this Parquet file is cut short; copy or download it again") from None
        raise InputError(f"cannot be read as a Parquet table of numbers ({error})") from None
    if table.num_rows == 0 or not columns:
        raise InputError("the table is empty")
    # pandas stores an unnamed index, and the flat names among two-level ones, like this.
    names = [
        re.sub(r"^__index_level_\d+__$|^\('(.*)', ''\)$", r"\1", n) for n in table.column_names
    ]
    return assemble(Header(names, None, 0), columns, lines=1 + np.arange(table.num_rows))


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _from_workbook(data: bytes, options: ReadOptions, notes: Notes) -> Grid:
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
    columns = to_columns(rows, max(len(header.names), *map(len, rows)))
    lines = header.start + 1 + np.arange(len(rows))
    return assemble(header, [pa.chunked_array([column]) for column in columns], lines=lines)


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
