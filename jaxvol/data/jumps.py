"""Tell an unadjusted split or a bad price from a real crash."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_RATIOS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)
_SPLITS = [(3, 2), *((n, 1) for n in _RATIOS), *((1, n) for n in _RATIOS)]
_SPLIT_MOVES = np.log([old / new for new, old in _SPLITS])
# The price also moves on the day of a split. Real falls of a third are common, so allow less there.
_SPLIT_TOLERANCES = np.array([0.02 if split == (3, 2) else 0.06 for split in _SPLITS])
_SMALLEST_JUMP = 0.38
SMALLEST_SIMPLE_JUMP = 0.3
_NEARBY, _HISTORY, _NEXT_ROWS, _PEERS = 20, 120, 5, 5
# A crash is shared if similar assets explain this much of it.
_SHARED = 0.3
# After a crash the moves grow by this much at least, and their size times their growth is this
# share of the crash. A split leaves them as they were.
_WILDER, _AFTERSHOCK = 1.3, 1 / 12


class Jump(NamedTuple):
    at: int
    last: int  # The last value concerned.
    size: str  # As a simple return.
    cause: str
    is_split: bool = False
    is_fault: bool = False  # Whether it is likely to be one, however little it sways a fit.


def find_jumps(
    values: np.ndarray, rows: np.ndarray, table: np.ndarray, unit: int, may_be_simple: bool
) -> Iterator[Jump]:
    """`values` are one asset's returns, on those `rows` of the `table`. Per cent has `unit` 100."""
    values = values / unit
    may_be_simple = may_be_simple and values.min() > -1
    least = SMALLEST_SIMPLE_JUMP if may_be_simple else _SMALLEST_JUMP
    undone = -1
    for at in np.flatnonzero(np.abs(values) > least).tolist():
        move = values[at]
        around = np.delete(values[max(0, at - _NEARBY) : at + _NEARBY + 1], min(at, _NEARBY))
        # In a crash, or in monthly data, a halving is no surprise.
        if at == undone or (len(around) and abs(move) < 10 * np.median(np.abs(around))):
            continue
        readings = np.array([move, np.log1p(move)] if may_be_simple else [move])
        size = _simple(move) + f" ({move:+.1%} if the returns are simple)" * bool(may_be_simple)
        if at + 1 < len(values) and _undoes(move, values[at + 1], may_be_simple):
            undone = at + 1
            yield Jump(at, undone, size, ", undone in the next row: a bad price?", is_fault=True)
            continue
        near = slice(max(at - _HISTORY, 0), at + _NEARBY + 1)
        others, place = table[rows[near]] / unit, at - near.start
        implied = _implied_by_peers(values[near], others, place)
        # On a wild day a split comes on top of the market's move, which is itself a guess.
        market = implied[place] if _is_wild(others, place) else 0
        misses = np.abs(np.subtract.outer(readings - market, _SPLIT_MOVES))
        misses /= _SPLIT_TOLERANCES + 0.5 * abs(market)
        reading, split = np.unravel_index(misses.argmin(), misses.shape)
        if implied[place] / move > _SHARED:
            yield Jump(at, at, size, ", along with similar assets")
        elif _has_aftershocks(values[near], implied, place):
            yield Jump(at, at, size, ", followed by more large moves")
        elif misses.min() < 1:
            cause = ", like a {}-for-{} split".format(*_SPLITS[split])
            yield Jump(at, at, _simple(readings[reading]), cause, True, abs(move) > _SMALLEST_JUMP)
        else:
            yield Jump(at, at, size, "")


def _simple(log_return: float) -> str:
    with np.errstate(over="ignore"):
        return f"{np.expm1(log_return):+.1%}"


def _undoes(move: float, following: float, may_be_simple: bool) -> bool:
    pairs = [(move, following)]
    if may_be_simple:
        pairs.append((np.log1p(move), np.log1p(following)))
    return any(abs(first + second) < 0.2 * abs(first) for first, second in pairs)


def _is_wild(table: np.ndarray, at: int) -> bool:
    """Whether the median asset moved over twice as far as usual in that row."""
    sizes = np.abs(table)
    return bool(np.nanmedian(sizes[at]) > 2 * np.nanmedian(sizes[::4]))


def _has_aftershocks(values: np.ndarray, implied: np.ndarray, at: int) -> bool:
    if at < _NEXT_ROWS or at + 1 == len(values):
        return False
    before, after = slice(max(at - _NEARBY, 0), at), slice(at + 1, at + 1 + _NEXT_ROWS)
    own, market, crash = np.abs(values - implied), np.abs(implied), abs(values[at])
    # One more large move, which may be another fault, makes no wild week.
    size, usual = np.minimum(own[after], crash / 5).sum() / _NEXT_ROWS, own[before].mean()
    if market[before].any():  # In a wild market every asset's own moves grow too, if less.
        usual *= np.sqrt(max(market[after].mean() / market[before].mean(), 1))
    return bool(size > _WILDER * usual > 0 and size * size / usual > _AFTERSHOCK * crash)


def _implied_by_peers(values: np.ndarray, others: np.ndarray, at: int) -> np.ndarray:
    """Each row's return as fitted from the assets that are most like this one on the other rows."""
    own, table = values.copy(), np.nan_to_num(others, posinf=0, neginf=0)
    own[at] = 0
    sizes = np.sqrt(np.square(np.delete(table, at, axis=0)).sum(axis=0))
    # The asset itself is no witness, nor is another class of its shares, which splits with it.
    witnesses = (sizes > 0) & (np.abs(others[at] - values[at]) > 0.05 * abs(values[at]))
    if len(values) < _NEARBY or not witnesses.any():
        return np.zeros(len(values))
    table = table[:, witnesses] / sizes[witnesses]
    common = np.median(table[:, np.argsort(-own @ table)[:_PEERS]], axis=1)
    spread = np.square(np.delete(common, at)).sum()
    return common * max(common @ own / spread, 0) if spread else np.zeros(len(values))
