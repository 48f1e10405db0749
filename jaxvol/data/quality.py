"""Look for what spoils a volatility estimate: gaps, stale prices and unadjusted splits."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.tables import row_name

_RATIOS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)
_SPLITS = [(3, 2), *((n, 1) for n in _RATIOS), *((1, n) for n in _RATIOS)]
_SPLIT_MOVES = np.log([old / new for new, old in _SPLITS])
# The price also moves on the day of a split. Real falls of a third are common, so allow less there.
_SPLIT_TOLERANCES = np.array([0.02 if split == (3, 2) else 0.06 for split in _SPLITS])
_SMALLEST_JUMP = 0.38
_STALE_RUN = 5
_STALE_SHARE = 0.2


class Finding(NamedTuple):
    kind: str  # "split", "jump", "stale" or "gap"
    asset: Hashable
    text: str


def spans(table: pd.DataFrame) -> pd.DataFrame:
    """Each asset's first and last row, its count of values, and the empty rows between them."""
    rows = {}
    for asset, column in table.items():
        seen = np.flatnonzero(column.notna())
        ends = table.index[seen[[0, -1]]] if len(seen) else (None, None)
        rows[asset] = (*ends, len(seen), np.ptp(seen) + 1 - len(seen) if len(seen) else 0)
    columns = ["first", "last", "values", "empty"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=object)


def find_faults(table: pd.DataFrame, kind: str | None) -> list[Finding]:
    """`kind` is "prices", "returns", or None for other values, which are checked for gaps only."""
    findings: list[Finding] = []
    for asset, column in table.items():
        values = column.dropna()
        if kind == "prices":
            values = values[values > 0]
        findings += (Finding("gap", asset, text) for text in _gaps(values.index))
        if kind is None or len(values) < 2:
            continue
        moves = np.log(values).diff().iloc[1:] if kind == "prices" else values
        findings += (Finding("stale", asset, text) for text in _stale(moves))
        if kind == "prices":
            findings += _jumps(asset, moves)
        elif moves[moves != 0].abs().median() < 0.05:  # Decimal, not per cent.
            findings += _jumps(asset, moves, may_be_simple=True)
    return findings


def _gaps(index: pd.Index) -> Iterator[str]:
    if len(index) < 3:
        return
    dated = isinstance(index, pd.DatetimeIndex)
    steps = np.asarray((index[1:] - index[:-1]) / (pd.Timedelta(days=1) if dated else 1))
    # The longest regular holidays, in China and Japan, leave 11 days between two closes.
    long = steps > max(11 if dated else 5, 1.8 * np.median(steps))
    if long.any():
        at = int(steps.argmax())
        others = f" (the longest of {long.sum()} gaps)" if long.sum() > 1 else ""
        yield (
            f"no value for {steps[at] - 1:.0f} {'days' if dated else 'rows'} after the one "
            f"{row_name(index[at])}{others}"
        )


def _stale(moves: pd.Series) -> Iterator[str]:
    still = moves.to_numpy() == 0
    edges = np.flatnonzero(np.diff(np.r_[False, still, False]))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    if lengths.max(initial=0) >= _STALE_RUN or (len(still) >= 20 and still.mean() > _STALE_SHARE):
        yield (
            f"unchanged in {still.mean():.1%} of rows; the longest run is {lengths.max()}, "
            f"starting {row_name(moves.index[starts[lengths.argmax()]])}"
        )


def _jumps(asset: Hashable, moves: pd.Series, may_be_simple: bool = False) -> Iterator[Finding]:
    values = moves.to_numpy()
    least = 0.3 if may_be_simple else _SMALLEST_JUMP
    undone = -1
    for at in np.flatnonzero(np.abs(values) > least).tolist():
        around = np.delete(values[max(0, at - 20) : at + 21], min(at, 20))
        # In a crash, or in monthly data, a halving is no surprise.
        if at == undone or (len(around) and abs(values[at]) < 10 * np.median(np.abs(around))):
            continue
        move = values[at]
        text = f"{move if may_be_simple else np.expm1(move):+.1%} {row_name(moves.index[at])}"
        readings = [move, np.log1p(move)] if may_be_simple and move > -1 else [move]
        misses = np.abs(np.subtract.outer(readings, _SPLIT_MOVES)).min(axis=0) / _SPLIT_TOLERANCES
        if at + 1 < len(values) and abs(move + values[at + 1]) < 0.2 * abs(move):
            undone = at + 1
            yield Finding("jump", asset, f"{text}, undone in the next row: a bad price?")
        elif misses.min() < 1:
            new, old = _SPLITS[misses.argmin()]
            yield Finding("split", asset, f"{text}, like a {new}-for-{old} split")
        else:
            yield Finding("jump", asset, text)
