"""Read one file into a table of dates x assets, whether it is wide, long or one asset's bars."""

import contextlib
import dataclasses
import functools
import string
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxvol.data.labels import row_name
from jaxvol.data.names import unguard
from jaxvol.data.reader import columns, fields, limits
from jaxvol.data.reader.blocks import split_blocks
from jaxvol.data.reader.dates import read_clocks, read_stamps
from jaxvol.data.reader.formats import load_grid
from jaxvol.data.reader.grid import Grid
from jaxvol.data.reader.headerless import name_columns
from jaxvol.data.reader.numerals import NumberReader, settle_decimal
from jaxvol.data.reader.request import Notes, ReadOptions, count, option
from jaxvol.data.reader.rows import data_rows
from jaxvol.data.reader.sources import File, blame
from jaxvol.data.returns import check_prices, kind_of
from jaxvol.errors import InputError, name_some

_MISSING_CODES = [-99.99, -999.0, -9999.0]  # Kenneth French's, and those of many databases.
_CRSP_RETURN_CODES = [-44.0, -55.0, -66.0, -77.0, -88.0, -99.0]
_CRSP_LETTERS = [dot + letter for dot in ("", ".") for letter in string.ascii_lowercase]


class Piece(NamedTuple):
    """One file's table."""

    table: pd.DataFrame
    field: str | None


def read_file(file: File, options: ReadOptions, notes: Notes) -> Piece:
    grid = load_grid(file.data, options, notes)
    if options.asset_column is None and (blocks := split_blocks(grid)):
        return _read_blocks(blocks, options, notes)
    return _read_grid(grid, file.stem, options, notes)


def _read_blocks(blocks: list[tuple[str, Grid]], options: ReadOptions, notes: Notes) -> Piece:
    options, tables, held = dataclasses.replace(options, date_column=None), [], set()
    for number, (title, block) in enumerate(blocks, 1):
        said = Notes()
        with blame(title or f"block {number}"):
            table, field = _read_grid(block, title, options, said)
            if title and table.shape[1] == 1:
                table.columns = pd.Index([title])
            if any(not name or (fields.field_of(name) and not name.isupper()) for name in table):
                raise InputError(
                    "dates head more than one column, and nothing names this block's asset; put "
                    "its name above it"
                )
        notes += (note for note in said if not note.text.startswith("One asset"))
        tables.append(table)
        held.add(field)
    limits.check_shape(max(map(len, tables)), len(tables))
    table = pd.concat(tables, axis=1, sort=True)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(
            f"duplicate ticker: {twice} heads two blocks; put each one's name above it"
        )
    notes.tell(f"{len(tables)} blocks side by side, each with its own dates.")
    index = pd.DatetimeIndex(table.index, freq=None)
    return Piece(table.set_axis(index), held.pop() if len(held) == 1 else None)


def _read_grid(grid: Grid, stem: str, options: ReadOptions, notes: Notes) -> Piece:
    date_column = columns.find_dates(grid, options)
    grid = data_rows(grid, date_column, notes)
    stamps, spent = _read_dates(grid, date_column, options, notes)
    free = [j for j in range(len(grid.columns)) if j not in spent]
    repeats = stamps is not None and stamps.nunique() <= 0.9 * len(stamps)
    asset_column = columns.find_assets(grid, free, repeats, options)
    long = asset_column is not None
    free = columns.value_columns(grid, [j for j in free if j != asset_column], notes)
    if grid.header_width == 0:
        grid = name_columns(grid, free, options, notes)
    choice = columns.choose(grid, free, long, options, notes)

    if asset_column is None:
        assets, owner = choice.assets or [stem], np.zeros(len(grid.lines), np.intp)
    else:
        assets, owner = _read_assets(grid, asset_column, stamps, notes)
    if stamps is None and long and len(assets) > 1:
        raise InputError(
            f"found tickers but no dates; name their column with {option('date_column')}"
        )

    def place(column: int, row: int) -> str:
        when = "" if stamps is None else f" {row_name(stamps[row])}"
        return f"{grid.place(row)}: {assets[owner[row] if long else column]}{when}"

    values = _read_values(grid, choice, free, long, place, options, notes)
    if asset_column is not None and options.input != "levels":
        _apply_crsp_rules(values, grid.names[asset_column], grid.names[choice.columns[0]], notes)

    if stamps is None:
        table = pd.DataFrame(values, columns=assets, copy=False)
    else:
        stamps = _drop_idle_clock(stamps, owner, notes)
        table = _arrange(values, stamps, assets, owner if long else None, grid, notes)
    priced = choice.field in fields.PRICES and options.input in (None, "prices")
    if priced and not _are_returns(table):
        check_prices(table)
    _describe(grid, choice, asset_column, table, notes)
    return Piece(table, choice.field)


def _are_returns(table: pd.DataFrame) -> bool:
    """Saving `prices.pct_change()` leaves returns under the name Close."""
    return len(table) >= 20 and all(kind_of(column) == "returns" for column in table.to_numpy().T)


def _read_dates(
    grid: Grid, column: int | None, options: ReadOptions, notes: Notes
) -> tuple[pd.DatetimeIndex | None, list[int]]:
    """The rows' stamps, and the columns that they came from."""
    if column is None:
        if options.timezone is not None:
            raise InputError(f"{option('timezone', options.timezone)} needs dates, and found none")
        return None, []
    cells, spent = grid.text(column), [column]
    if (joined := columns.join_date_parts(grid)) and column in joined[1]:
        cells, spent = joined
    stamps = read_stamps(cells, grid.place, options, notes)
    if (clock := columns.find_clock(grid, column)) is not None:
        stamps = stamps.normalize() + read_clocks(grid.text(clock), grid.place)
        spent = [*spent, clock]
    return stamps, spent


def _read_assets(
    grid: Grid, column: int, stamps: pd.DatetimeIndex | None, notes: Notes
) -> tuple[list[str], np.ndarray]:
    """The assets in order of appearance, and each row's place among them."""
    cells = grid.columns[column].cast("string").fill_null("")
    spellings = pc.unique(cells)
    codes, names = pd.factorize(np.array([unguard(s) for s in spellings.to_pylist()], object))
    assets, owner = names.tolist(), codes[pc.index_in(cells, spellings).to_numpy()]
    if "" in assets:
        row = int((owner == assets.index("")).argmax())
        raise InputError(f"{grid.place(row)} has no {grid.names[column] or 'ticker'}")
    spellings_of: dict[str, list[int]] = {}
    for code, asset in enumerate(assets):
        spellings_of.setdefault(_essence(asset), []).append(code)
    merged = np.arange(len(assets))
    for group in spellings_of.values():
        # Two spellings on one date are two securities, as preferred shares often are.
        if len(group) > 1 and stamps is not None and stamps[np.isin(owner, group)].is_unique:
            merged[group] = max(group, key=lambda code: (owner == code).sum())
            notes.alert(f"Took {name_some(map(repr, names[group]))} for one ticker.")
    codes, kept = pd.factorize(merged)
    return names[kept].tolist(), codes[owner]


def _essence(ticker: str) -> str:
    return unicodedata.normalize("NFKC", ticker).casefold().rstrip(".")


def _read_values(
    grid: Grid,
    choice: columns.Choice,
    free: list[int],
    long: bool,
    place: Callable[[int, int], str],
    options: ReadOptions,
    notes: Notes,
) -> np.ndarray:
    witnesses = (grid.columns[j] for j in dict.fromkeys([*choice.columns, *free]))
    decimal = settle_decimal(witnesses, grid.delimiter, options, notes)
    missing = [*options.missing, *(_CRSP_LETTERS if long else [])]
    reader = NumberReader(decimal, missing, abbreviations=choice.field == "volume")
    values = np.empty((len(grid.lines), len(choice.columns)), order="F")
    for k, column in enumerate(choice.columns):
        values[:, k] = reader.read(grid.columns[column], functools.partial(place, k))
    if reader.met_per_cent:
        notes.tell("Values with a per cent sign were divided by 100.")
    if np.isinf(values).any():
        row, k = np.argwhere(np.isinf(values))[0]
        raise InputError(f"{place(k, row)} is infinite; correct it or leave it empty")
    for word in options.missing:
        with contextlib.suppress(ValueError):
            values[values == float(word.replace(decimal, "."))] = np.nan
    _blank_out(values, _MISSING_CODES, notes)
    return values


def _blank_out(values: np.ndarray, codes: list[float], notes: Notes) -> None:
    for code in codes:
        if (coded := values == code).any():
            values[coded] = np.nan
            notes.alert(f"Read {code:g} as a missing value ({count(coded.sum(), 'cell')}).")


def _apply_crsp_rules(values: np.ndarray, identifier: str, name: str, notes: Notes) -> None:
    """CRSP's codes, in a long file only. A negative 'Close' beside a ticker is a plain error."""
    field = fields.field_of(name)
    crsp = "permno" in fields.plain(identifier)
    if field == "return" and (crsp or not (np.abs(values[values > -44]) > 5).any()):
        _blank_out(values, _CRSP_RETURN_CODES, notes)  # Unless they may be losses in per cent.
    if field == "price" or (crsp and field in fields.PRICES):
        if crsp or fields.plain(name) in fields.CRSP_PRICES:
            _blank_out(values, [0.0], notes)
        if negative := int((values < 0).sum()):
            np.abs(values, out=values)
            notes.alert(
                f"Dropped the sign of {count(negative, 'negative price')}: CRSP marks a bid-ask "
                f"midpoint in this way. To keep it, pass {option('input', 'levels')}."
            )


def _drop_idle_clock(stamps: pd.DatetimeIndex, owner: np.ndarray, notes: Notes) -> pd.DatetimeIndex:
    """Daily data are dated by the day alone, so that 16:00 in one file meets 00:00 in another."""
    days = stamps.normalize()
    if days.equals(stamps):
        return days
    distinct = pd.DataFrame({"owner": owner, "day": days, "stamp": stamps}).drop_duplicates()
    # A stray second row on one day is a duplicate date, and does not make the file intraday.
    if distinct.duplicated(["owner", "day"]).mean() > 0.1:
        return stamps
    notes.tell("There is one row a day, so the time of day was dropped.")
    return days


def _arrange(
    values: np.ndarray,
    stamps: pd.DatetimeIndex,
    assets: list[str],
    owner: np.ndarray | None,
    grid: Grid,
    notes: Notes,
) -> pd.DataFrame:
    """Sort by date, spread a long file over columns, and merge repeated rows that agree."""
    rows, index = pd.factorize(stamps, sort=True)
    index = pd.DatetimeIndex(index, freq=None, name="date").as_unit("us")
    limits.check_shape(len(index), len(assets))
    if len(index) > 1 and stamps.is_monotonic_decreasing:
        notes.tell("The newest row came first.")
    keys = rows if owner is None else rows * len(assets) + owner
    repeated = np.flatnonzero(pd.Index(keys).duplicated(keep=False))
    if len(repeated):
        groups = pd.DataFrame(values[repeated]).groupby(keys[repeated])
        agreed = groups.transform("first").to_numpy()
        clashes = np.argwhere((values[repeated] != agreed) & ~np.isnan(values[repeated]))
        if len(clashes):
            row, k = repeated[clashes[0, 0]], clashes[0, 1]
            first = int(((keys == keys[row]) & ~np.isnan(values[:, k])).argmax())
            raise InputError(
                f"duplicate dates disagree: {assets[k if owner is None else owner[row]]} "
                f"{row_name(stamps[row])} is {values[first, k]} on {grid.place(first)} and "
                f"{values[row, k]} on {grid.place(row)}; "
                + _remedy(stamps, row, len(repeated), owner)
            )
        values[repeated] = agreed
        notes.tell(f"Merged {count(len(repeated) - groups.ngroups, 'repeated row')} that agreed.")
    if owner is None and stamps.equals(index):
        return pd.DataFrame(values, index=index, columns=assets, copy=False)
    table = np.full((len(index), len(assets)), np.nan)
    if owner is None:
        table[rows] = values
    else:
        table[rows, owner] = values[:, 0]
    return pd.DataFrame(table, index=index, columns=assets, copy=False)


def _remedy(stamps: pd.DatetimeIndex, row: int, repeated: int, owner: np.ndarray | None) -> str:
    if repeated > len(stamps) / 2 and repeated > 4:
        kind = "a column" if owner is None else "another column"
        return f"if {kind} names each row's asset, pass {option('asset_column')}"
    if stamps[row] != stamps[row].normalize():
        return f"remove one or, if the clocks went back then, pass {option('timezone', 'UTC')}"
    return "remove one"


def _describe(
    grid: Grid, choice: columns.Choice, asset_column: int | None, table: pd.DataFrame, notes: Notes
) -> None:
    read = name_some(dict.fromkeys(grid.names[j] for j in choice.columns), 3)
    if asset_column is not None:
        notes.tell(f"Long layout: assets from {grid.names[asset_column]}, values from {read}.")
    elif choice.assets is None:
        notes.tell(f"One asset, named after the file; values from {read or 'its only column'}.")
    elif grid.owners is not None:
        notes.tell(f"Tickers and fields in the header; values from {read}.")
    elif choice.assets != [grid.names[j] for j in choice.columns] and grid.header_width:
        notes.tell(f"Tickers and fields in the column names; values from {read}.")
    if len(empty := table.columns[table.isna().all()]) == table.shape[1]:
        raise InputError(f"every value of {name_some(empty)} is missing")
    if len(empty):
        notes.alert(f"No values at all for {name_some(empty)}.")
