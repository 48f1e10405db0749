"""Keep the rows that hold data, and account for every other: blank lines, footers, more tables."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.reader.dates import could_be_dates, is_date
from jaxvol.data.reader.grid import Grid
from jaxvol.data.reader.numerals import is_missing, is_number
from jaxvol.data.reader.request import Notes, count, option, quoted
from jaxvol.errors import InputError

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|summe?|gesamt|average|avg|mean|median|count|rows|records|"
    r"(min|max)(imum)?|highest|lowest|std?\.? ?dev",
    re.I,
)


def data_rows(grid: Grid, date_column: int | None, notes: Notes) -> Grid:
    if date_column is None:
        keep = _undated_rows(grid, notes)
    else:
        keep = could_be_dates(grid.text(date_column))
        if not keep.all():
            keep = _account_for_others(grid, keep, date_column, notes)
    if not keep.any():
        raise InputError("found no rows of data below the header")
    grid = grid.keep(keep)
    _check_widths(grid, notes)
    return grid


def _blank(grid: Grid) -> np.ndarray:
    blank = np.ones(len(grid.lines), bool)
    for column in range(len(grid.columns)):
        blank &= pc.equal(grid.text(column), "").to_numpy()
        if not blank.any():
            break
    return blank


def _cells(grid: Grid, row: int) -> list[str]:
    values = (column[row].as_py() for column in grid.columns)
    return ["" if value is None else str(value).strip() for value in values]


def _undated_rows(grid: Grid, notes: Notes) -> np.ndarray:
    keep = ~_blank(grid)
    if keep.any() and (inside := int((~keep[: np.flatnonzero(keep)[-1]]).sum())):
        notes.tell(f"Skipped {count(inside, 'empty line')}.")
    for row in np.flatnonzero(keep)[::-1]:
        cells = _cells(grid, row)
        words = [cell for cell in cells if not is_missing(cell) and not is_number(cell)]
        if not words or (any(map(is_number, cells)) and not _SUMMARY.match(words[0])):
            break
        keep[row] = False
        notes.alert(f"Skipped {grid.place(row)} ({quoted(words[0], 30)}) below the table.")
    return keep


def _account_for_others(grid: Grid, dated: np.ndarray, column: int, notes: Notes) -> np.ndarray:
    keep, dates = dated.copy(), grid.text(column)
    last = np.flatnonzero(dated)[-1] if dated.any() else len(dated)
    others = grid.keep(~dated)
    remarks: list[int] = []
    for row in np.flatnonzero(~dated)[~_blank(others)].tolist():
        cells = _cells(grid, row)
        filled = [cell for cell in cells if not is_missing(cell)]
        after_title = bool(remarks) and not dated[remarks[-1] : row].any()
        same_header = [c.casefold() for c in cells] == [name.casefold() for name in grid.names]
        if same_header and (not after_title or _continues(dates, dated, row)):
            notes.tell(f"Skipped the repeated header on {grid.place(row)}.")
        elif not filled or filled[0].startswith("#"):
            continue
        elif any(map(is_number, filled)) and not same_header:
            worded = re.fullmatch(r"\D+", cells[column]) and not is_missing(cells[column])
            if row < last or not (worded or _SUMMARY.match(filled[0])):
                raise _not_a_date(grid, row, cells[column])
            notes.alert(f"Skipped {grid.place(row)} ({quoted(filled[0], 30)}) below the table.")
        elif is_date(re.split(r"[;,|\t ]", filled[0])[0]) and (row < last or " " not in filled[0]):
            raise _not_a_date(grid, row, filled[0])
        elif row < last and (same_header or len(filled) >= max(2, len(cells) - 1)):
            if not after_title:
                raise InputError(
                    f"{grid.place(row)} is another header, {quoted(','.join(cells))}; put each "
                    "table in a file of its own"
                )
            notes.alert(f"Read the first table only; another starts on {grid.place(remarks[-1])}.")
            keep[row:] = False
            break
        else:
            remarks.append(row)
    end = np.flatnonzero(keep)[-1] if keep.any() else 0
    if inside := [row for row in remarks if row < end]:
        notes.alert(
            f"Skipped {count(len(inside), 'line')} of text among the data, "
            f"starting with {grid.place(inside[0])}."
        )
    if len(remarks) > len(inside):
        notes.tell(f"Skipped {count(len(remarks) - len(inside), 'line')} below the table.")
    return keep


def _continues(dates: pa.ChunkedArray, dated: np.ndarray, row: int) -> bool:
    """Whether the rows below a repeated header are a new page, and not a new table."""
    if not dated[row:].any():
        return True
    following = dates[row + int(dated[row:].argmax())].as_py()
    earlier = dates[:row].filter(dated[:row]).to_pylist()
    return following not in earlier and len(following) in set(map(len, earlier))


def _not_a_date(grid: Grid, row: int, cell: str) -> InputError:
    if not cell:
        return InputError(f"{grid.place(row)} has values but no date")
    return InputError(
        f"{grid.place(row)}: {quoted(cell)} is not a date; correct it or, if the dates are in "
        f"another column, pass {option('date_column')}"
    )


def _check_widths(grid: Grid, notes: Notes) -> None:
    """A cell too many or too few may have moved the values into their neighbours' columns."""
    if grid.widths is None:
        return
    named = [j for j, name in enumerate(grid.names) if name]
    needed = named[-1] + 1 if named else len(grid.columns)
    allowed = grid.header_width or len(grid.columns)
    long = grid.widths > len(grid.columns)
    for column in range(allowed, len(grid.columns)):
        long |= pc.not_equal(grid.text(column), "").to_numpy()
    if long.any():
        row = int(long.argmax())
        raise InputError(
            f"{grid.place(row)} has {grid.widths[row]} cells where {allowed} were expected; put "
            f"any cell that holds {grid.delimiter!r} in quotes, or pass {option('delimiter', ';')}"
        )
    short = grid.widths < needed
    if not short.any():
        return
    row = int(short.argmax())
    fault = f"{grid.place(row)} has {count(grid.widths[row], 'cell')} where {needed} were expected"
    # Some programs leave out the empty cells at the end of a line, but then on every line.
    ends_empty = pc.equal(grid.text(needed - 1), "").to_numpy()
    if (ends_empty & ~short).any() or row == len(short) - 1:
        raise InputError(f"{fault}; is a cell missing, or the file cut short?")
    notes.alert(f"{fault.capitalize()} ({short.sum()} such lines); took the last cells as empty.")
