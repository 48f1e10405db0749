"""Read prices and returns from the files that people download and save."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.labels import row_name
from jaxvol.data.layout import Piece, read_file
from jaxvol.data.names import printable
from jaxvol.data.reader import fields, limits
from jaxvol.data.reader.request import Note, Notes, ReadOptions, count, option
from jaxvol.data.reader.sources import Source, blame, open_files
from jaxvol.data.returns import LEVELS_ADVICE, differences, is_dummy, kinds_of, log_returns
from jaxvol.docstrings import explained
from jaxvol.errors import InputError, name_some, warn

Input = Literal["prices", "returns", "levels"]
_ACTIONS = {
    "prices": "took log returns",
    "returns": "used as they are",
    "levels": "took differences",
}


class Contents(NamedTuple):
    """What a source holds, and how it was read."""

    table: pd.DataFrame
    fields: dict[str, str | None]  # What each asset's column is known to hold.
    notes: Notes


def read_table(
    source: Source,
    *,
    field: str | None = None,
    date_column: str | None = None,
    asset_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    input: Input | None = None,
) -> pd.DataFrame:
    """Read a file, a folder or a list of them as float64 dates x assets, oldest first.

    CSV, TSV, Parquet and xlsx are read, packed or not, in wide, long and per-ticker layouts.
    A file with no dates gets row numbers. The options are needed only where a file is ambiguous,
    and the error then names the one to use.

    Args:
        source: The path of a file or a folder, or a list of paths.
        field: The column to read, such as "open". By default the adjusted close, then the close.
        date_column: The column of dates.
        asset_column: The column that names each row's asset in a long file.
        dayfirst: Whether 01/02/2024 is 1 February.
        decimal: The decimal mark.
        delimiter: The character between cells.
        encoding: The text encoding of a file that has no byte-order mark.
        missing: More spellings of a missing value.
        sheet: The sheet of a workbook.
        timezone: Convert stamps that have a UTC offset to this zone. By default they keep the
            local time as written.
        input: What the values are. "levels" lets a price below zero through; `read_returns` also
            takes the differences.

    Raises:
        InputError: The file cannot be read with certainty; the message names the place.

    >>> import tempfile
    >>> import jaxvol as jv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jv.data.write_csv(jv.data.simulated_prices(assets=4, days=251), f"{folder}/prices.csv")
    ...     prices = jv.read_table(f"{folder}/prices.csv")
    >>> prices.shape
    (251, 4)
    """
    options = make_options(
        field=field,
        date_column=date_column,
        asset_column=asset_column,
        dayfirst=dayfirst,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        missing=missing,
        sheet=sheet,
        timezone=timezone,
        input=input,
    )
    contents = read_contents(source, options)
    for note in contents.notes:
        if note.urgent:
            warn(printable(note.text))
    return contents.table


@explained(read_table)
def read_returns(
    source: Source, *, input: Input | None = None, **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Read prices or returns, and give returns with notes on what was read and chosen.

    Prices become decimal log returns; returns are kept as they are. The values tell which they
    are, unless `input` does; with "levels", such as rates and spreads, the differences are taken.
    The notes are safe to print, and include what `read_table` would have warned of.

    Args:
        input: "prices", "returns" or "levels"; by default the values decide.
        options: The other keywords of `read_table`.
    """
    return read_market(source, input=input, **options)[:2]


def read_market(
    source: Source, *, input: Input | None = None, **options: Any
) -> tuple[pd.DataFrame, list[str], pd.DataFrame | None]:
    """`read_returns`, and also the prices if the source holds those."""
    contents = read_contents(source, make_options(input=input, returns_wanted=True, **options))
    table, kind = settle_input(contents, input)
    if kind != "returns" and len(table) < 2:
        raise InputError(f"a return needs two {kind}, and there is only one row")
    returns = (
        table if kind == "returns" else (log_returns if kind == "prices" else differences)(table)
    )
    notes = [printable(note.text) for note in contents.notes]
    return returns, notes, table if kind == "prices" else None


def make_options(missing: Any = None, delimiter: str | None = None, **others: Any) -> ReadOptions:
    known = {field.name for field in dataclasses.fields(ReadOptions)}
    if unknown := sorted(set(others) - known):
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}; see read_table for the options"
        )
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [] if missing is None else [missing]
    # A tab is hard to type in a shell.
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    return ReadOptions(missing=tuple(map(str, missing)), delimiter=delimiter, **others)


def read_contents(source: Source, options: ReadOptions) -> Contents:
    notes = Notes()
    pieces: list[tuple[str, str, Piece]] = []
    said: dict[Note, list[str]] = {}
    cells = 0
    for file in open_files(source, notes):
        own = Notes()
        with blame(file.name):
            piece = read_file(file, options, own)
        pieces.append((file.name, file.stem, piece))
        limits.check(cells := cells + piece.table.size, limits.MAX_CELLS, "cells")
        for note in dict.fromkeys(own):
            said.setdefault(note, []).append(file.name)
    # A folder of 500 downloads gets each note once.
    for note, names in said.items():
        everywhere = len(names) == len(pieces) > 1
        subject = "Every file" if everywhere else name_some(names, 2)
        notes.append(note._replace(text=f"{subject}: {note.text}"))

    tables = []
    held: dict[str, str | None] = {}
    for name, stem, (table, field) in pieces:
        heading = table.columns[0]
        if len(pieces) > 1 and table.shape[1] == 1 and _names_no_asset(heading):
            table = table.set_axis([stem], axis=1)
        tables.append((name, table))
        held |= dict.fromkeys(table.columns, field)
    table = tables[0][1] if len(tables) == 1 else _join(tables, notes)
    if {"adj close", "close"} <= set(held.values()):
        unadjusted = [asset for asset, field in held.items() if field == "close"]
        notes.tell(f"No adjusted close for {name_some(unadjusted)}; read the close.")
    notes.insert(0, Note(_summary(table, [name for name, _ in tables]), urgent=False))
    return Contents(table, held, notes)


def _names_no_asset(heading: str) -> bool:
    return fields.field_of(heading) == "return" or fields.plain(heading) in ("value", "rv", "rv5")


def is_intraday(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and not index.is_normalized


def _summary(table: pd.DataFrame, names: list[str]) -> str:
    index = table.index
    if is_intraday(index):
        span = f"{count(len(index), 'intraday stamp')}, {index[0]} to {index[-1]}"
    elif isinstance(index, pd.DatetimeIndex):
        span = f"{count(len(index), 'date')}, {index[0].date()} to {index[-1].date()}"
    else:
        span = f"{count(len(index), 'row')} with no dates"
    origin = names[0] if len(names) == 1 else count(len(names), "file")
    return f"Read {origin}: {count(table.shape[1], 'asset')}, {span}."


def _join(tables: list[tuple[str, pd.DataFrame]], notes: Notes) -> pd.DataFrame:
    """Put files side by side. An asset may run on from one file to the next, but not overlap."""
    for what, has in (
        ("dates", lambda index: isinstance(index, pd.DatetimeIndex)),
        ("intraday stamps", is_intraday),
    ):
        sides = {has(table.index): name for name, table in tables}
        if len(sides) > 1:
            raise InputError(
                printable(f"{sides[True]} has {what} and {sides[False]} has none; read them apart")
            )
    index = tables[0][1].index.append([table.index for _, table in tables[1:]])
    index = index.unique().sort_values()
    if isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index, freq=None)
    else:
        index = pd.RangeIndex(len(index))
        if len({len(table) for _, table in tables}) > 1:
            notes.alert(
                "The files have no dates and differ in length; their first rows were aligned."
            )
    assets = pd.Index(list(dict.fromkeys(asset for _, table in tables for asset in table.columns)))
    limits.check_shape(len(index), len(assets))
    values = np.full((len(index), len(assets)), np.nan)
    for name, table in tables:
        block = np.ix_(index.get_indexer(table.index), assets.get_indexer(table.columns))
        old, new = values[block], table.to_numpy()
        if (overlap := ~np.isnan(old) & ~np.isnan(new)).any():
            row, column = np.argwhere(overlap)[0]
            asset, when = table.columns[column], table.index[row]
            other = next(n for n, t in tables if asset in t and pd.notna(t[asset].get(when)))
            raise InputError(
                printable(
                    f"duplicate ticker: {asset} has a value {row_name(when)} in both {other} and "
                    f"{name}; remove or rename one"
                )
            )
        values[block] = np.where(np.isnan(new), old, new)
    if sum(table.shape[1] for _, table in tables) > len(assets):
        notes.tell("Joined assets that run on from one file to the next.")
    return pd.DataFrame(values, index=index, columns=assets, copy=False)


def settle_input(contents: Contents, input: str | None) -> tuple[pd.DataFrame, str]:
    """The table of assets, and what kind of input it is; the choice joins the notes."""
    table, held, notes = contents
    values = dict(zip(table.columns, table.to_numpy().T, strict=True))
    dummies = [asset for asset, column in values.items() if is_dummy(column)]
    if 0 < len(dummies) < len(values):
        notes.tell(f"Left out what holds only 0 and 1: {name_some(dummies)}.")
        table = table.drop(columns=dummies)
    kind = input or _tell_input({asset: values[asset] for asset in table.columns}, held)
    action = _ACTIONS[kind]
    if input is not None:
        notes.tell(f"The values are {kind}, as given; {action}.")
    else:
        other = option("input", "returns" if kind == "prices" else "prices")
        notes.tell(f"The values look like {kind}; {action}. To override, pass {other}.")
    return table, kind


def _tell_input(values: dict[str, np.ndarray], held: dict[str, str | None]) -> str:
    votes: dict[str, list[str]] = {"prices": [], "returns": [], "levels": [], "unclear": []}
    # The interest rate among French's factors is as smooth and as positive as a price.
    factors = "mktrf" in map(fields.plain, values)
    for asset, kind in zip(values, kinds_of(list(values.values())), strict=True):
        if held[asset] == "return" or (factors and fields.plain(asset) == "rf"):
            kind = "returns"
        elif kind == "unclear" and held[asset] in fields.PRICES:
            kind = "prices"
        votes[kind].append(asset)
    prices, returns, levels, unclear = votes.values()
    if levels:
        raise InputError(
            printable(
                f"the values of {name_some(levels, 3)} go below zero, yet move by small steps, so "
                f"they are neither prices nor returns; {LEVELS_ADVICE}, and "
                f"{option('input', 'returns')} uses them as they are"
            )
        )
    remedy = f"pass {option('input', 'prices')} or {option('input', 'returns')}"
    if prices and returns:
        raise InputError(
            printable(
                f"some columns look like prices ({name_some(prices, 3)}) and others like returns "
                f"({name_some(returns, 3)}); read them apart, pick one with {option('field')}, or "
                f"{remedy}"
            )
        )
    # One smooth series among many realized variances does not make them prices.
    filled = sum(not np.isnan(values[asset]).all() for asset in unclear)
    if not returns and len(prices) < max(1, filled):
        raise InputError(
            printable(
                f"cannot tell whether {name_some(unclear, 3)} holds prices or returns: the values "
                f"are seldom negative, yet do not move like prices; {remedy}, or "
                f"{option('input', 'levels')} for their differences"
            )
        )
    return "prices" if prices else "returns"
