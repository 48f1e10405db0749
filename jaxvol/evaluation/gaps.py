"""The empty cells of a book's history: which are holidays, and how the others are filled."""

from collections.abc import Mapping, Sequence

import numpy as np

LONGEST_HOLIDAY = 15
"""A longer run of dates without a price is a gap in the asset's history."""

_MOST_RELATIVES = 3
_DATES_FOR_A_RELATIVE = 40
_FEWEST_SHARED_DATES = 20
_LARGEST_IN_REGRESSION = 6.0
_LARGEST_IN_MEAN = 20.0
_DONOR_TRIES = 16


def is_busy(traded: np.ndarray, listed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether over half of a book's listed assets traded, by the `sizes` of their positions."""
    return np.asarray(traded @ sizes > (0.5 + 1e-9) * (listed @ sizes))


def long_gaps(missing: np.ndarray) -> np.ndarray:
    """Those of the (dates, assets) `missing` cells that are no holiday."""
    found = missing & missing.all(axis=0)
    # A long run covers a whole block of half its length, which clears most assets quickly.
    size = (LONGEST_HOLIDAY + 1) // 2
    blocks = missing[: len(missing) // size * size].reshape(-1, size, missing.shape[1])
    if not (some := blocks.all(axis=1).any(axis=0)).any():
        return found
    own, rows = missing[:, some], np.arange(len(missing), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(own, -1, rows))
    after = np.minimum.accumulate(np.where(own, len(own), rows)[::-1])[::-1]
    found[:, some] = after - before - 1 > LONGEST_HOLIDAY
    return found


def fill(
    tables: Sequence[np.ndarray], columns: Sequence[int], proxies: Mapping[int, int], seed: int
) -> None:
    """Fill the gaps of some columns of (dates, assets) tables, in place and in the order given.

    The first table holds standardised residuals, which choose an asset's closest relatives. A gap
    gets the fitted value of a regression on them and on the others' mean, or else on a proxy. It
    also gets that regression's error on another date, without which the asset would seem too calm.
    """
    residuals = tables[0]
    known, sizes = np.isfinite(residuals), np.abs(residuals)
    closeness = _closeness(residuals, known, columns)
    # A bad price, of the asset or of another, must decide neither the mean nor the slopes.
    in_mean, is_wild = sizes <= _LARGEST_IN_MEAN, sizes > _LARGEST_IN_REGRESSION
    counts, sums = in_mean.sum(axis=1), [np.where(in_mean, x, 0).sum(axis=1) for x in tables]
    covers = (~known[:, columns]).T.astype(np.float32) @ known.astype(np.float32)
    # Assets try the same dates in the same order, so that their errors stay correlated.
    rng, dates = np.random.default_rng(seed), len(known)
    tries, fallback = rng.integers(dates, size=(dates, _DONOR_TRIES)), rng.random(dates)
    for k, column in enumerate(columns):
        has, counted = known[:, column].copy(), in_mean[:, column]
        own, gaps = np.flatnonzero(has), np.flatnonzero(~has)
        if column in proxies:
            relatives = np.array([proxies[column]])
        else:
            # An asset that has been filled can explain a later listing.
            usable = covers[k] >= 0.8 * len(gaps)
            usable[columns[:k]] = True
            count = min(max(len(own) // _DATES_FOR_A_RELATIVE, 1), _MOST_RELATIVES)
            relatives = np.argsort(-closeness[k] * usable)[:count]
            relatives = relatives[(closeness[k] * usable)[relatives] > 0]
        tried = has[tries[gaps]]
        donors = tries[gaps, tried.argmax(axis=1)]
        donors = np.where(has[donors], donors, own[(fallback[gaps] * len(own)).astype(int)])
        calm = has & ~is_wild[:, [column, *relatives]].any(axis=1)
        for table, total in zip(tables, sums, strict=True):
            y, x = table[:, column].copy(), table.T[relatives]
            if column not in proxies:
                others = (total - np.where(counted, y, 0)) / np.maximum(counts - counted, 1)
                x = np.vstack([x, others])
            x[np.isnan(x)] = 0
            seen = x * calm
            slopes = np.linalg.lstsq(seen @ x.T, seen @ np.where(calm, y, 0), rcond=1e-10)[0]
            fitted = slopes @ x
            guess = fitted[gaps] + y[donors] - fitted[donors]
            table[gaps, column] = np.where(np.isnan(y[gaps]), guess, y[gaps])


def _closeness(residuals: np.ndarray, known: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """(columns, assets): the size of each correlation, or 0 where too few dates are shared."""
    z = np.where(known, np.clip(residuals, -_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION), 0)
    present, squares = known.astype(float), z * z
    own = present[:, columns].T
    spread = np.sqrt((squares[:, columns].T @ present) * (own @ squares))
    found = np.abs(z[:, columns].T @ z) / np.where(spread > 0, spread, np.inf)
    found[own @ present < _FEWEST_SHARED_DATES] = 0
    found[np.arange(len(found)), columns] = 0
    return found
