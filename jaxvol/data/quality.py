"""Look for what spoils a volatility estimate: gaps, stale prices, splits and changes of unit."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol import stale
from jaxvol.data.labels import dates_of, row_name

_RATIOS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)
_SPLITS = [(3, 2), *((n, 1) for n in _RATIOS), *((1, n) for n in _RATIOS)]
_SPLIT_MOVES = np.log([old / new for new, old in _SPLITS])
# The price also moves on the day of a split. Real falls of a third are common, so allow less there.
_SPLIT_TOLERANCES = np.array([0.02 if split == (3, 2) else 0.06 for split in _SPLITS])
_SMALLEST_JUMP = 0.38
_SMALLEST_SIMPLE_JUMP = 0.3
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
    """`kind` is "prices", "returns", "levels", "changes", or None to check for gaps only."""
    findings: list[Finding] = []
    calendar = Calendar(table.index)
    for asset, column in zip(table.columns, np.ascontiguousarray(table.to_numpy().T), strict=True):
        rows = np.flatnonzero(column > 0 if kind == "prices" else ~np.isnan(column))
        series = _Series(asset, column[rows], rows, calendar.labels)
        if gaps:
            findings += _gaps(series, calendar)
        if kind is None or len(rows) < 2:
            continue
        if kind in ("prices", "levels"):
            levels = np.log(series.values) if kind == "prices" else series.values
            series = series._replace(values=np.diff(levels), rows=rows[1:])
        findings += _stale(series)
        if kind == "prices":
            findings += _jumps(series)
        elif kind == "returns":
            findings += list(_unit_change(series)) or _jumps_in_returns(series)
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


def _jumps_in_returns(series: _Series) -> Iterator[Finding]:
    """The usual move tells decimals from per cent. In other units a split cannot be told."""
    sizes = np.abs(series.values)
    if sizes.max() <= _SMALLEST_SIMPLE_JUMP:
        return
    moves = sizes[sizes > 0]
    usual = np.sort(moves[:: len(moves) // 200 + 1])
    unit = 1 if (middle := usual[len(usual) // 2]) < 0.05 else 100
    if middle < 5:
        yield from _jumps(series._replace(values=series.values / unit), may_be_simple=True)


def _jumps(series: _Series, may_be_simple: bool = False) -> Iterator[Finding]:
    values = series.values
    least = _SMALLEST_SIMPLE_JUMP if may_be_simple else _SMALLEST_JUMP
    undone = -1
    for at in np.flatnonzero(np.abs(values) > least).tolist():
        around = np.delete(values[max(0, at - 20) : at + 21], min(at, 20))
        # In a crash, or in monthly data, a halving is no surprise.
        if at == undone or (len(around) and abs(values[at]) < 10 * np.median(np.abs(around))):
            continue
        move = values[at]
        readings = [move, np.log1p(move)] if may_be_simple and move > -1 else [move]
        misses = np.abs(np.subtract.outer(readings, _SPLIT_MOVES)) / _SPLIT_TOLERANCES
        reading, split = np.unravel_index(misses.argmin(), misses.shape)
        matched = misses.min() < 1
        change = np.expm1(readings[reading]) if matched or not may_be_simple else move
        text = f"{change:+.1%} {series.when(at)}"
        # A real crash is no fault, unless the estimate or the forecast rests on it alone.
        decisive = at >= len(values) - RECENT_ROWS or move**2 > np.square(values).sum() / 4
        if at + 1 < len(values) and _undoes(move, values[at + 1], may_be_simple):
            undone = at + 1
            text += ", undone in the next row: a bad price?"
            yield series.finding("jump", text, undone, True)
        elif matched:
            new, old = _SPLITS[split]
            text += f", like a {new}-for-{old} split"
            yield series.finding("split", text, at, decisive or abs(move) > _SMALLEST_JUMP)
        else:
            yield series.finding("jump", text, at, decisive)


def _undoes(move: float, following: float, may_be_simple: bool) -> bool:
    pairs = [(move, following)]
    if may_be_simple and min(move, following) > -1:
        pairs.append((np.log1p(move), np.log1p(following)))
    return any(abs(first + second) < 0.2 * abs(first) for first, second in pairs)
