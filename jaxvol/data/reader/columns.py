"""Decide what each column is for: the dates, the assets' names, or the values to read."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.reader import fields
from jaxvol.data.reader.dates import COMPACT_DAY, is_date
from jaxvol.data.reader.grid import Grid
from jaxvol.data.reader.numerals import is_number, is_text
from jaxvol.data.reader.request import Notes, ReadOptions, option, quoted
from jaxvol.errors import InputError, name_some

_UNIX_TIME = re.compile(r"(1\d|[6-9])\d{8}(\d{3}){0,3}(\.\d+)?")


class Choice(NamedTuple):
    """The columns to read."""

    columns: list[int]
    assets: list[str] | None  # None where the header does not name them.
    field: str | None  # The standard name of what they hold, if it is known.


def _sample(grid: Grid, column: int) -> list[str]:
    cells = grid.columns[column][:50].to_pylist()
    texts = (str(cell).strip().removesuffix(".0") for cell in cells if cell is not None)
    return [text for text in texts if text][:9]


def columns_named(grid: Grid, names: list[str]) -> list[int]:
    """The columns with any of these plain names, in the order of the names."""
    found = [
        (names.index(p), j) for j, n in enumerate(grid.names) if (p := fields.plain(n)) in names
    ]
    return [j for _, j in sorted(found)]


def _find(grid: Grid, name: str, argument: str) -> int:
    labels = grid.labels
    found = [j for j, own in enumerate(labels) if own == name]
    if found := found or [j for j, x in enumerate(labels) if fields.plain(x) == fields.plain(name)]:
        return found[0]
    raise InputError(
        f"{option(argument, name)} names no column; there are {name_some(filter(None, labels))}"
    )


def holds_dates(grid: Grid, column: int) -> bool:
    """Whether the cells spell dates, or are long whole numbers under a heading for dates."""
    sample = _sample(grid, column)
    numbered = bool(sample) and all(re.fullmatch(r"\d{5,}", cell) for cell in sample)
    return any(map(is_date, sample)) or (numbered and fields.heads_dates(grid.names[column]))


def _holds_unix_times(grid: Grid, column: int) -> bool:
    """From 1989 to 2033, in any unit, and not at random as a volume would be."""
    sample = _sample(grid, column)
    if not sample or not all(_UNIX_TIME.fullmatch(cell) for cell in sample):
        return False
    steps = np.diff(np.array(sample, float))
    return bool((steps >= 0).all() or (steps <= 0).all())


def counts_rows(grid: Grid, column: int) -> bool:
    """Whether a column counts 0, 1, 2... or 1, 2, 3..."""
    sample = _sample(grid, column)
    numbers = list(map(str, range(len(sample) + 1)))
    return bool(sample) and sample in (numbers[:-1], numbers[1:])


def find_dates(grid: Grid, options: ReadOptions) -> int | None:
    """Go by the cells before the names, since DAY and DATA are tickers too."""
    if options.date_column is not None:
        return _find(grid, options.date_column, "date_column")
    named = columns_named(grid, fields.DATE_NAMES)
    sure = [j for j in columns_named(grid, fields.SURE_DATE_NAMES) if not counts_rows(grid, j)]
    if len(sure) > 1 and grid.names[sure[0]] == grid.names[sure[1]]:
        raise InputError(
            f"{quoted(grid.names[sure[0]])} heads more than one column; give the file one column "
            "of dates, or follow each with its own asset's values"
        )

    def spelled(column: int) -> bool:
        return any(map(is_date, _sample(grid, column)))

    def numeric(column: int) -> bool:
        sample = _sample(grid, column)[:3]
        whole = [cell for cell in sample if re.fullmatch(r"\d{4,}", cell)]
        return len(whole) > len(sample) / 2

    for candidates in (
        (j for j in named if spelled(j) or (j in sure and numeric(j))),
        filter(spelled, range(len(grid.columns))),
        filter(numeric, named),
        sure,
    ):
        if (column := next(iter(candidates), None)) is not None:
            return column
    first = _sample(grid, 0)[:3]
    if 0 in named and not grid.names[0].isupper() and not counts_rows(grid, 0):
        return 0
    if not grid.names[0] and len(grid.columns) > 1 and _holds_unix_times(grid, 0):
        return 0
    if grid.header_width == 0 and len(grid.columns) > 2 and is_text(grid.columns[0]):
        days = _sample(grid, 1)  # After a ticker.
        if days and all(len(day) == 8 and COMPACT_DAY.fullmatch(day) for day in days):
            return 1
    serial = all(re.fullmatch(r"[2-5]\d{4}", cell) for cell in first)
    if first and serial and grid.header_width and not grid.names[0]:
        return 0
    compact = [c for c in first if COMPACT_DAY.fullmatch(c) and (len(c) == 8 or not grid.names[0])]
    return 0 if len(compact) > len(first) / 2 and len(grid.columns) > 1 else None


def find_clock(grid: Grid, date_column: int) -> int | None:
    """A separate column for the time of day."""
    if grid.header_width == 0 and date_column + 1 < len(grid.columns):
        sample = _sample(grid, date_column + 1)
        clock = r"\d\d?:\d\d.*|([01]\d|2[0-3])[0-5]\d00"
        bars = len(grid.columns) > date_column + 5 or ":" in "".join(sample)
        if sample and bars and all(re.fullmatch(clock, cell) for cell in sample):
            return date_column + 1
    for column in columns_named(grid, fields.CLOCK_NAMES):
        sample = _sample(grid, column)
        clocks = all(re.fullmatch(r"\d\d?:\d\d.*|\d{3,6}|0", cell) for cell in sample)
        if column != date_column and sample and clocks:
            return column
    return None


def find_assets(grid: Grid, free: list[int], repeats: bool, options: ReadOptions) -> int | None:
    """The column that names each row's asset, if the layout is long. `repeats`: many dates do."""
    if options.asset_column is not None:
        return _find(grid, options.asset_column, "asset_column")
    if grid.owners is not None or len(free) < 2:
        return None

    def holds_names(column: int) -> bool:
        prices = [c for c in _sample(grid, column) if is_number(c) and not c.isalnum()]
        return column in free and not prices and grid.columns[column].null_count < len(grid.lines)

    sure = list(filter(holds_names, columns_named(grid, fields.ASSET_NAMES)))
    if sure:
        return sure[0]
    possible = list(filter(holds_names, columns_named(grid, fields.POSSIBLE_ASSET_NAMES)))
    if repeats:
        possible += [j for j in free if is_text(grid.columns[j])]
    else:  # Assets that share no dates, or just one asset.
        unnamed = grid.header_width == 0 and len(free) > 4
        one_value = len(free) == 2 or unnamed or _are_bars([grid.names[j] for j in free])
        possible = [j for j in possible if one_value and is_text(grid.columns[j])]
    for column in possible:
        if len(pc.unique(grid.columns[column])) < len(grid.lines):
            return column
    return None


def _is_row_number(grid: Grid, column: int) -> bool:
    name = fields.plain(grid.names[column])
    if name not in (*fields.ROW_NUMBER_NAMES, *fields.DATE_NAMES):
        return False
    if not "".join(_sample(grid, column)).isdigit():
        return False
    # An index that pandas or R wrote keeps its old numbers after sorting or filtering.
    return (
        counts_rows(grid, column)
        or name in ("obs", "unnamed0", "rownames")
        or (not grid.names[column] and column == 0 and grid.header_width > 0)
    )


def value_columns(grid: Grid, free: list[int], notes: Notes) -> list[int]:
    """Those of the free columns that are neither row numbers nor unnamed and empty."""
    kept = []
    for column in free:
        if not grid.names[column] and not pc.any(pc.not_equal(grid.text(column), "")).as_py():
            continue
        if len(free) > 1 and _is_row_number(grid, column):
            notes.tell(f"Left out the row numbers in column {column + 1}.")
        else:
            kept.append(column)
    return kept


def choose(grid: Grid, free: list[int], long: bool, options: ReadOptions, notes: Notes) -> Choice:
    """Pick the columns of values: one field of each asset, or every column of a wide table."""
    names = {j: grid.names[j] for j in free}
    if grid.owners is not None:
        return _by_owner({j: (names[j], grid.owners[j]) for j in free}, options, notes)
    if not long:
        splits = {j: split for j in free if (split := fields.split_name(names[j]))}
        kinds = {fields.field_of(field) for field, _ in splits.values()}
        asked = options.field is not None and fields.field_of(options.field) in kinds
        tuples = all(name.startswith("(") for name in names.values())
        if len(splits) > len(free) / 2 and (len(kinds) > 1 or asked or tuples):
            if rest := [names[j] for j in free if j not in splits]:
                notes.alert(f"Left out {name_some(rest)}, which name no asset and field.")
            return _by_owner(splits, options, notes)
    if long or options.field is not None or _are_bars(list(names.values())):
        if options.field is None and not any(map(fields.field_of, names.values())):
            names = {j: name for j, name in names.items() if not is_text(grid.columns[j])}
        name = _pick_field(list(names.values()), options, notes)
        columns = [j for j in names if names[j] == name]
        if len(columns) > 1:
            raise InputError(f"{quoted(name)} heads {len(columns)} columns, with no tickers above")
        field = fields.field_of(name)
        own_name = not long and not _are_bars(list(names.values()))
        others = [names[j] for j in names if j not in columns and not is_text(grid.columns[j])]
        if others and not (long or options.field or any(map(fields.field_of, others))):
            notes.alert(f"Read {name} as one asset's prices, and left out {name_some(others)}.")
        return Choice(columns, [name] if own_name else None, field)
    return _wide(grid, free, notes)


def _are_bars(names: list[str]) -> bool:
    """Whether the columns are one asset's fields. LOW, OPEN and NAV alone are tickers."""
    found = [fields.field_of(name) for name in names]
    known = [field for field in found if field]
    if {"adj close", "close"} & set(known) or ({"high", "low"} < set(known) and len(names) < 20):
        return True
    titled = any(fields.plain(name) in ("price", "prc", "last") for name in names)
    return titled and len(known) >= len(names) / 2


def _pick_field(names: list[str], options: ReadOptions, notes: Notes) -> str:
    """The column name to read, among one asset's."""
    by_field: dict[str | None, str] = {}
    for name in sorted(names, key=lambda name: fields.plain(name) in fields.SECOND_BEST):
        by_field.setdefault(fields.field_of(name), name)
    if options.field is not None:
        wanted = fields.field_of(options.field)
        same = [name for name in names if fields.plain(name) == fields.plain(options.field)]
        if options.field in names:
            return options.field
        if same or (wanted and wanted in by_field):
            return same[0] if same else by_field[wanted]
        if wanted == "close" and "price" in by_field:
            return by_field["price"]
        if wanted == "price" and "close" in by_field:
            return by_field["close"]
        raise InputError(
            f"{option('field', options.field)} names no column; there are {name_some(names)}"
        )
    price = next((by_field[field] for field in fields.CLOSES if field in by_field), None)
    returns = by_field.get("return")
    if price and returns and options.input is None and fields.plain(price) in fields.CRSP_PRICES:
        if options.returns_wanted:
            notes.tell(f"Preferred {returns} to {price}, which CRSP does not adjust for splits.")
            return returns
        notes.alert(
            f"CRSP does not adjust {price} for splits or dividends; {option('field', returns)} "
            "reads its returns."
        )
    if chosen := (returns or price) if options.input == "returns" else (price or returns):
        return chosen
    others = [name for name in names if fields.field_of(name) != "volume"]
    if len(others) == 1:
        return others[0]
    raise InputError(
        f"found no column of closing prices or returns among {name_some(names)}; choose one "
        f"with {option('field')}"
    )


def _by_owner(pairs: dict[int, tuple[str, str]], options: ReadOptions, notes: Notes) -> Choice:
    """Each asset's best field: yfinance gives an adjusted close to some tickers only."""
    offered: dict[str, dict[str, int]] = {}
    for column, (name, asset) in pairs.items():
        if offered.setdefault(asset, {}).setdefault(name, column) != column:
            raise InputError(f"the ticker {asset} has more than one column {quoted(name)}")
    picks = {asset: _pick_field(list(own), options, notes) for asset, own in offered.items()}
    found = {fields.field_of(name) for name in picks.values()}
    if len(found) > 1 and not found <= set(fields.CLOSES):
        raise InputError(f"the assets have no field in common; choose one with {option('field')}")
    columns = [offered[asset][name] for asset, name in picks.items()]
    return Choice(columns, list(picks), min(found, key=str))


def _wide(grid: Grid, free: list[int], notes: Notes) -> Choice:
    volumes = [j for j in free if fields.is_volume(grid.names[j])]
    texts = [j for j in free if is_text(grid.columns[j])]
    if volumes:
        notes.tell(f"Left out the volume: {name_some(grid.names[j] for j in volumes)}.")
    if texts:
        listed = name_some(grid.names[j] or f"column {j + 1}" for j in texts)
        notes.alert(f"Left out what holds only text: {listed}.")
    columns = sorted(set(free) - {*volumes, *texts})
    if not columns:
        raise InputError(f"found no column of prices or returns; choose one with {option('field')}")
    names = [grid.names[j] for j in columns]
    if grid.header_width == 0:
        if len(columns) == 1:
            return Choice(columns, None, None)
        notes.alert(
            f"There is no header, so each column is taken for an asset: {name_some(names, 3)}."
        )
    if "" in names:
        raise InputError(f"column {columns[names.index('')] + 1} has values but no name")
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        places = [j + 1 for j in columns if grid.names[j] == twice[0]]
        raise InputError(
            f"duplicate ticker: {twice[0]} heads columns {name_some(places)}; remove or rename one"
        )
    all_returns = all(fields.field_of(name) == "return" for name in names)
    return Choice(columns, names, "return" if all_returns else None)


def join_date_parts(grid: Grid) -> tuple[pa.ChunkedArray, list[int]] | None:
    """Dates given as columns of year, month and perhaps day, and those columns."""
    parts = columns_named(grid, ["year", "month", "day"])
    if [fields.plain(grid.names[j]) for j in parts[:2]] != ["year", "month"]:
        return None
    return pc.binary_join_element_wise(*(grid.text(j) for j in parts[:3]), "-"), parts
