"""Find the header among a file's first rows, below any title and above any row of units."""

import functools
import itertools
import re
from collections import Counter
from typing import NamedTuple

from jaxvol.data.names import unguard
from jaxvol.data.reader import fields
from jaxvol.data.reader.dates import COMPACT_DAY, is_date
from jaxvol.data.reader.numerals import is_missing, is_number
from jaxvol.data.reader.request import Notes, count, quoted
from jaxvol.errors import InputError

Row = list[str]

HEAD_ROWS = 300
_UNIT = re.compile(r"[(\[].*[)\]]|\W+|usd|eur|gbp|jpy|chf|units?|shares|points|text|in .*", re.I)


class Header(NamedTuple):
    names: list[str]  # Empty if the file has no header.
    owners: list[str] | None  # Each column's asset, where a second row gives it.
    start: int  # The first row of data.


class NoTableError(InputError):
    """Nothing here looks like a table; in a workbook, another sheet may."""


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _names_dates(row: Row) -> bool:
    return any(fields.plain(cell) in fields.DATE_NAMES for cell in row)


def _is_data(row: Row) -> bool:
    # Both ends of a long row tell enough, and the dates are at one of them.
    cells = [cell for cell in (row if len(row) < 60 else row[:40] + row[-20:]) if cell.strip()]
    numbers = sum(map(is_number, cells))
    words = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
    if any(map(is_date, words)):
        return numbers > 0 or len(words) == 1 or is_date(row[0])
    if numbers > 1 and any(len(cell) == 8 and COMPACT_DAY.fullmatch(cell) for cell in cells):
        return True
    named = any(fields.plain(word) in fields.DATE_NAMES for word in words)
    return numbers > 0 and numbers >= len(words) / 2 and not named


def _belongs(row: Row) -> bool:
    """Below the header, a row with a date or with missing values is data too."""
    return _is_data(row) or any(map(is_date, row)) or _all_missing(row)


def _all_missing(row: Row) -> bool:
    return all(map(is_missing, row)) and any(map(str.isalpha, "".join(row)))


def _is_numbered_header(row: Row, below: Row) -> bool:
    """Assets may be named by numbers: ',10001,10002' above dated rows, or pandas' '0,1,2'."""
    cells = [cell.strip() for cell in row]
    counted = cells if cells[0] else cells[1:]
    if counted == [str(number) for number in range(len(counted))]:
        return not all(cell.strip().isdigit() for cell in below)
    if re.search(r"\d", cells[0]) or any(map(is_date, cells)):
        return False
    whole = all(cell.isdigit() for cell in cells if is_number(cell))
    return whole and bool(re.search(r"\d", below[0]))


def find_header(rows: list[Row], notes: Notes) -> Header:
    used = [i for i, row in enumerate(rows) if any(map(str.strip, row))]
    if not used:
        raise NoTableError("the file is empty")
    is_data = functools.cache(lambda i: _is_data(rows[i]))
    # Export details ("Rows,250") can pass for data, but seldom three times in a row.
    runs = (
        used[k]
        for length in (3, 2, 1)
        for k in range(len(used) - length + 1)
        if all(map(is_data, used[k : k + length]))
    )
    start = next(runs, None)
    if start is None:
        first = quoted(",".join(rows[used[0]]))
        raise NoTableError(f"found no rows of numbers; the file starts with {first}")
    if sum(map(is_date, rows[start][:6])) > 3 or (
        start > 0 and sum(map(is_date, rows[start - 1][:6])) > 2
    ):
        raise InputError("the dates run across the columns; transpose it to one row for each date")
    above = [i for i in used if i < start and not is_data(i)]
    below = [i for i in used if i > start]
    named = any(_names_dates(rows[i]) and _filled(rows[i]) >= _filled(rows[start]) for i in above)
    indexed = bool(above) and _names_dates(rows[above[-1]])
    if below and not (named or indexed) and _is_numbered_header(rows[start], rows[below[0]]):
        above, start = [*above, start], below[0]
    line = _choose_line(rows, above, start)
    if line is None:
        top, header = start, Header([], None, start)
    else:
        start = next((i for i in used if line < i < start and _belongs(rows[i])), start)
        under = [rows[i] for i in used if line < i < start]
        over = [rows[i] for i in above if line - 2 <= i < line and _filled(rows[i])]
        owners: Row | None
        if found := _block_titles(rows[:line], rows[line], rows[start]):
            names, (owners, taken) = [unguard(cell) for cell in rows[line]], found
        else:
            names, owners, taken = _join_levels(over, rows[line], under, notes)
        top, header = line - taken, Header(names, owners, start)
    if titles := [i for i in used if i < top]:
        dated = any(
            is_data(i) and any(map(is_date, rows[i])) and _filled(rows[i]) > 1 for i in titles
        )
        (notes.alert if dated else notes.tell)(
            f"Skipped {count(len(titles), 'line')} above the table."
        )
    return header


def _choose_line(rows: list[Row], above: list[int], start: int) -> int | None:
    """The nearest row that names the dates, or else the nearest that is not a mere title."""
    least = 1 if len(rows[start]) <= 2 else 2
    wide = [i for i in above if _filled(rows[i]) >= least and not any(map(is_date, rows[i][:3]))]
    if above and _filled(rows[above[-1]]) == 1 and _names_dates(rows[above[-1]]):
        return above[-1]
    if not wide:
        return None
    if len(wide) > 1 and all(_UNIT.fullmatch(c.strip()) for c in rows[wide[-1]] if c.strip()):
        wide.pop()
    while len(wide) > 1 and _all_missing(rows[wide[-1]]):
        wide.pop()
    named = [
        i for i in wide if _names_dates(rows[i]) and _filled(rows[i]) >= _filled(rows[wide[-1]])
    ]
    if len(rows[start]) == 1:
        named = [i for i in wide if fields.field_of(rows[i][0])]
    return (named or wide)[-1]


def _mostly_fields(cells: Row) -> bool:
    known = [fields.field_of(cell) is not None for cell in cells if cell]
    return sum(known) > len(known) / 2


def _carry_right(cells: Row, width: int) -> Row:
    """Fill the cells that a merged heading spans."""
    padded = cells + [""] * (width - len(cells))
    for column in range(1, width):
        padded[column] = padded[column] or padded[column - 1]
    return padded


def _join_levels(
    over: list[Row], line: Row, under: list[Row], notes: Notes
) -> tuple[Row, Row | None, int]:
    """Names, owners, and how many rows above the header line belong to the header."""
    over, under = ([[unguard(cell) for cell in row] for row in part] for part in (over, under))
    names = [unguard(cell) for cell in line]
    label, taken = names[0], 0
    if _filled(names) == 1 and label and over and _filled(over[-1][1:]):
        # pandas gives the index's name a row of its own, below the column names.
        names, over, taken = [label, *over[-1][1:]], over[:-1], 1
    for other, is_over in [*((row, True) for row in over[-1:]), *((r, False) for r in under[:1])]:
        if _are_two_levels(names, other, is_over, indexed=taken == 1):
            width = max(len(names), len(other))
            first, second = (_carry_right(row[1:], width - 1) for row in (names, other))
            if not _mostly_fields(names[1:]):
                first, second = second, first
            label = label if _names_dates([label]) else other[0] if _names_dates(other[:1]) else ""
            return [label, *first], ["", *second], taken + is_over
    if under:
        units = all(_UNIT.fullmatch(cell) for row in under for cell in row[-1:] if cell)
        (notes.tell if units else notes.alert)(
            f"Skipped {count(len(under), 'line')} between the header and the data, starting "
            f"{quoted(','.join(under[0]), 30)}."
        )
    return names, None, taken


def _block_titles(above: list[Row], line: Row, first: Row) -> tuple[Row, int] | None:
    """For blocks side by side, the row that names their assets, and how far up it stands."""
    repeated = [name for name, times in Counter(map(str.strip, line)).items() if name and times > 1]
    if not repeated:
        return None
    cells = enumerate(zip(line, first, strict=False))
    starts = [j for j, (name, cell) in cells if is_date(cell) or _names_dates([name])]
    spans = list(itertools.pairwise([*starts, len(line)]))
    for number, row in enumerate(above if len(spans) > 1 else []):
        # A label such as "Security" stands above every block, and a title above one.
        times = Counter(row)
        titles = [unguard(cell) if times[cell] == 1 and not is_date(cell) else "" for cell in row]
        if all(_filled(titles[start:stop]) for start, stop in spans):
            return titles, len(above) - number
    return None


def _are_two_levels(names: Row, other: Row, is_over: bool, indexed: bool) -> bool:
    """Whether one row names fields and the other assets, and not groups or units."""
    if not any(other[1:]):
        return False
    marked = fields.plain(other[0]) in ("price", "attributes", *fields.ASSET_NAMES)
    if not _mostly_fields(names[1:]):
        long = any(fields.plain(name) in fields.ASSET_NAMES for name in names[1:])
        return _mostly_fields(other[1:]) and not long and (marked or _filled(other[1:]) > 1)
    if any(fields.plain(name) in fields.ASSET_NAMES for name in names[1:]) or (
        not _names_dates(names[:1]) and _names_dates(names[1:])
    ):
        return False
    if marked or indexed or len(set(filter(None, names))) < _filled(names):
        return fields.plain(names[0]) not in fields.ASSET_NAMES or _mostly_fields(other[1:])
    one_asset = len(set(other[1:])) == 1 and len(other) == len(names) and not other[0]
    return one_asset and not is_over and not _UNIT.fullmatch(other[1])
