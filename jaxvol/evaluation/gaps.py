"""The empty cells of a book's history: which are holidays, and how the others are filled."""

from collections.abc import Sequence

import numpy as np

LONGEST_HOLIDAY = 15
"""A longer run of dates without a price is a gap in the asset's history."""

_MOST_RELATIVES = 3
_DATES_FOR_A_RELATIVE = 40
_FEWEST_SHARED_DATES = 20
_LARGEST_IN_REGRESSION = 6.0
_DONOR_TRIES = 16


def long_gaps(missing: np.ndarray) -> np.ndarray:
    """Those of the (dates, assets) `missing` cells that are no holiday."""
    found, some = np.zeros_like(missing), missing.any(axis=0)
    own, rows = missing[:, some], np.arange(len(missing), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(own, -1, rows))
    after = np.minimum.accumulate(np.where(own, len(own), rows)[::-1])[::-1]
    found[:, some] = (after - before - 1 > LONGEST_HOLIDAY) | own.all(axis=0)
    return found


def fill(
    column: int, tables: Sequence[np.ndarray], seed: int, relative: int | None = None
) -> list[np.ndarray]:
    """One column of each (dates, assets) table, with its gaps filled from its closest relatives.

    The first table holds standardised residuals, which choose the relatives unless one is named. A
    gap gets the fitted value of a regression on them and on the others' mean, and that regression's
    error on another date, without which the asset would seem too calm.
    """
    residuals = tables[0]
    own = np.flatnonzero(np.isfinite(residuals[:, column]))
    gaps = np.isnan(residuals[:, column])
    relatives = _closest(residuals, column, own, gaps) if relative is None else [relative]
    # Assets try the same dates in the same order, so that their errors stay correlated.
    rng = np.random.default_rng(seed)
    tries, fallback = rng.integers(len(gaps), size=(len(gaps), _DONOR_TRIES)), rng.random(len(gaps))
    usable = ~gaps[tries]
    donors = tries[np.arange(len(gaps)), usable.argmax(axis=1)]
    donors = np.where(usable.any(axis=1), donors, own[(fallback * len(own)).astype(int)])
    # A bad price, of the asset or of a relative, must not decide the slopes.
    sizes = np.nan_to_num(np.abs(residuals[np.ix_(own, [column, *relatives])]))
    calm = own[sizes.max(axis=1) <= _LARGEST_IN_REGRESSION]
    found = []
    for table in tables:
        y, x = table[:, column], np.nan_to_num(table[:, relatives])
        if relative is None:
            x = np.column_stack([x, _mean_of_others(table, residuals, column)])
        fitted = x @ np.linalg.lstsq(x[calm], y[calm], rcond=1e-6)[0]
        found.append(np.where(np.isnan(y), fitted + (y - fitted)[donors], y))
    return found


def _mean_of_others(table: np.ndarray, residuals: np.ndarray, column: int) -> np.ndarray:
    known = np.abs(residuals) <= 3 * _LARGEST_IN_REGRESSION
    known[:, column] = False
    return np.sum(table, axis=1, where=known) / np.maximum(known.sum(axis=1), 1)


def _closest(residuals: np.ndarray, column: int, own: np.ndarray, gaps: np.ndarray) -> list[int]:
    """The assets that traded through most of the gaps and are most correlated with this one."""
    covers = np.isfinite(residuals[gaps]).mean(axis=0) >= 0.8
    shared = np.clip(residuals[own], -_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION)
    known = np.isfinite(shared)
    shared[~known] = 0
    y = shared[:, column]
    spread = np.sqrt((y * y) @ known * np.einsum("ij,ij->j", shared, shared))
    usable = covers & (known.sum(axis=0) >= _FEWEST_SHARED_DATES) & (spread > 0)
    closeness = np.abs(y @ shared)[usable] / spread[usable]
    count = min(max(len(own) // _DATES_FOR_A_RELATIVE, 1), _MOST_RELATIVES)
    return np.flatnonzero(usable)[np.argsort(-closeness)[:count]].tolist()
