"""Look for what spoils a volatility estimate: gaps, stale prices, splits and changes of unit."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol import stale
from jaxvol.data.jumps import SMALLEST_SIMPLE_JUMP, find_jumps
from jaxvol.data.labels import dates_of, row_name

_STALE_SHARE = 2 * stale.HARMLESS_SHARE
# A month without a trade moves an estimate wherever it lies, and a week only at the end.
_LONG_HALT = 20
RECENT_ROWS = 20
# Per cent beside decimals is 100. A broken peg or a takeover changes volatility up to 20 times.
_UNIT_CHANGE = 35
_BLOCK = 20


class Finding(NamedTuple):
    kind: str  # "split", "jump", "units", "stale" or "gap"
    asset: Hashable
    text: str
    row: int  # The last row concerned.
    grave: bool  # Whether it is likely to be a fault that changes a fit's answer.


class _Series(NamedTuple):
    """One asset's values without its empty rows."""

    asset: Hashable
    values: np.ndarray
    rows: np.ndarray
    labels: pd.Index  # Of the whole table.

    def when(self, at: int) -> str:
        return row_name(self.labels[self.rows[at]])

    def finding(self, kind: str, text: str, at: int, grave: bool | np.bool_) -> Finding:
        return Finding(kind, self.asset, text, int(self.rows[at]), bool(grave))


class Calendar:
    """The time between a table's rows: in days, or in rows if it has no dates."""

    def __init__(self, index: pd.Index) -> None:
        dates = dates_of(index)
        self.labels = index if dates is None else dates
        self.unit = "rows" if dates is None else "days"
        self.times = np.arange(len(index), dtype=float)
        if dates is not None and len(dates):
            self.times = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
        # The longest regular holidays, in China and Japan, leave 11 days between two closes.
        self.holiday = 5 if dates is None else 11

    def longest_wait(self, rows: np.ndarray) -> float:
        """A longer time without a value is a gap in a series that has these rows."""
        steps = np.diff(self.times[rows])
        return max(self.holiday, 1.8 * np.median(steps)) if len(steps) else self.holiday


def spans(table: pd.DataFrame) -> pd.DataFrame:
    """Each asset's first and last row, its count of values, and the empty rows between them."""
    rows = {}
    for asset, column in table.items():
        seen = np.flatnonzero(column.notna())
        ends = table.index[seen[[0, -1]]] if len(seen) else (None, None)
        rows[asset] = (*ends, len(seen), np.ptp(seen) + 1 - len(seen) if len(seen) else 0)
    columns = ["first", "last", "values", "empty"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=object)


def find_faults(table: pd.DataFrame, kind: str | None, gaps: bool = True) -> list[Finding]:
    """Every asset's findings.

    `kind` is "prices", "levels", their "log returns" or "changes", "returns" that may be simple
    ones, or None to check for gaps only.
    """
    findings: list[Finding] = []
    calendar, from_levels = Calendar(table.index), kind in ("prices", "levels")
    table = np.log(table.where(table > 0)) if kind == "prices" else table
    moves = (table - table.ffill().shift() if from_levels else table).to_numpy()
    by_asset = zip(table.columns, table.notna().to_numpy().T, moves.T, strict=True)
    for asset, seen, column in by_asset:
        rows = np.flatnonzero(seen)
        series = _Series(asset, column[rows], rows, calendar.labels)
        if gaps:
            findings += _gaps(series, calendar)
        if kind is None or len(rows) < 2:
            continue
        if from_levels:
            series = series._replace(values=series.values[1:], rows=rows[1:])
        findings += _stale(series)
        if kind == "prices":
            findings += _jumps(series, moves, 1, may_be_simple=False)
        elif kind in ("returns", "log returns"):
            changed = list(_unit_change(series))
            findings += changed or _jumps(series, moves, _unit(series.values), kind == "returns")
    return findings


def _gaps(series: _Series, calendar: Calendar) -> Iterator[Finding]:
    if len(series.rows) < 3:
        return
    steps = np.diff(calendar.times[series.rows])
    if (long := steps > calendar.longest_wait(series.rows)).any():
        at = int(steps.argmax())
        others = f" (the longest of {long.sum()} gaps)" if long.sum() > 1 else ""
        text = f"no value for {steps[at] - 1:.0f} {calendar.unit} after the one {series.when(at)}"
        yield series.finding("gap", text + others, at + 1, False)


def _stale(series: _Series) -> Iterator[Finding]:
    places, size = np.flatnonzero(stale.stale_cells(series.values)), len(series.values)
    count = len(places)
    often = size >= 20 and count > _STALE_SHARE * size
    if not often and not (places[stale.RUN - 1 :] - places[: 1 - stale.RUN] < stale.RUN).any():
        return
    firsts = np.flatnonzero(np.diff(places, prepend=-2) > 1)
    starts, lengths = places[firsts], np.diff(firsts, append=count)
    recent = (lengths >= stale.RUN) & (starts + lengths > size - stale.RUN)
    run = np.flatnonzero(recent)[-1] if recent.any() else lengths.argmax()
    text = (
        f"unchanged in {count / size:.1%} of rows; the "
        f"{'longest' if lengths[run] == lengths.max() else 'latest'} run is {lengths[run]}, "
        f"starting {series.when(starts[run])}"
    )
    # A constant series has a status of its own.
    grave = np.ptp(series.values) > 0 and (often or recent.any() or lengths[run] >= _LONG_HALT)
    yield series.finding("stale", text, starts[run] + lengths[run] - 1, grave)


def _unit_change(series: _Series) -> Iterator[Finding]:
    """Compares each block of rows with the next but one, as the change may fall inside a block."""
    places = np.flatnonzero(series.values)
    places = places[len(places) % _BLOCK :]
    logs = np.log(np.abs(series.values[places]))
    levels = logs.reshape(-1, _BLOCK).mean(axis=1)
    steps = np.abs(levels[2:] - levels[:-2])
    if steps.max(initial=0) < np.log(_UNIT_CHANGE):
        return
    block = int(steps.argmax())
    before, after = logs[: (block + 1) * _BLOCK][-100:], logs[(block + 2) * _BLOCK :][:100]
    if abs(step := np.median(after) - np.median(before)) > np.log(_UNIT_CHANGE):
        near = logs[block * _BLOCK : (block + 3) * _BLOCK]
        at = places[block * _BLOCK + np.abs(np.cumsum(near - near.mean())[:-1]).argmax() + 1]
        size = f"{np.exp(abs(step)):.0f} times {'larger' if step > 0 else 'smaller'}"
        yield series.finding("units", f"moves become {size} {series.when(at)}", at, True)


def _unit(returns: np.ndarray) -> int | None:
    """The usual move tells decimals from per cent. In other units a split cannot be told."""
    sizes = np.abs(returns)
    if sizes.max() <= SMALLEST_SIMPLE_JUMP:
        return 1
    moves = sizes[sizes > 0]
    usual = np.sort(moves[:: len(moves) // 200 + 1])
    middle = usual[len(usual) // 2]
    return 1 if middle < 0.05 else 100 if middle < 5 else None


def _jumps(
    series: _Series, moves: np.ndarray, unit: int | None, may_be_simple: bool
) -> Iterator[Finding]:
    if unit is None:
        return
    values = series.values
    for jump in find_jumps(values, series.rows, moves, unit, may_be_simple):
        # A real crash is no fault, unless the estimate or the forecast rests on it alone.
        recent = jump.at >= len(values) - RECENT_ROWS
        grave = jump.is_fault or recent or values[jump.at] ** 2 > np.square(values).sum() / 4
        text = f"{jump.size} {series.when(jump.at)}{jump.cause}"
        yield series.finding("split" if jump.is_split else "jump", text, jump.last, grave)
