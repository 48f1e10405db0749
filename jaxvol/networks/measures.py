"""Distances between return series. A pair that the data cannot measure is NaN."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxvol.errors import InputError

# Cross products leave this much relative noise where two series are the same.
_NOISE = 1e-13
_MONTH = 21
# Fewer shared days than this (or than half of a short sample) give a distance that is mostly luck.
_FEWEST_DAYS = 20


def measure(
    name: str, returns: np.ndarray, assets: Sequence[Hashable], dates: np.ndarray | None
) -> np.ndarray:
    """The named distance between the columns of `returns`, each pair on the days it shares."""
    if dates is not None and len(dates) != len(returns):
        raise InputError(f"there are {len(dates)} dates for {len(returns)} rows of returns")
    if len(returns) < 2:
        raise InputError(f"a distance needs at least 2 rows of returns, got {len(returns)}")
    for row, column in np.argwhere(np.isinf(returns))[:1]:
        when = f"row {row}" if dates is None else str(dates[row])[:10]
        raise InputError(f"the return of {assets[column]} on {when} is infinite")
    distances = MEASURES[name](returns, dates)
    np.fill_diagonal(distances, 0)
    return distances


def _fewest(returns: np.ndarray) -> int:
    return max(2, min(_FEWEST_DAYS, len(returns) // 2))


def _pair_sums(values: np.ndarray, fewest: int) -> tuple[np.ndarray, ...]:
    """Over the days that i and j share: their number (NaN if too few), Σx_i, Σx_i² and Σx_i x_j."""
    seen, x = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    if seen.all():
        seen = seen[:, :1]  # every pair shares every day, so one column broadcasts
    count = seen.T @ seen
    return np.where(count >= fewest, count, np.nan), x.T @ seen, (x * x).T @ seen, x.T @ x


def _euclidean(returns: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    count, _, squares, products = _pair_sums(returns, _fewest(returns))
    size = squares + squares.T
    gap = size - 2 * products
    # Scaled to the full length, or an asset with few days would be close to everything.
    return np.sqrt(np.where(gap > _NOISE * size, gap, 0) * len(returns) / count)


def _correlations(returns: np.ndarray, fewest: int) -> np.ndarray:
    seen = np.maximum((~np.isnan(returns)).sum(axis=0), 1)
    count, sums, squares, products = _pair_sums(returns - np.nansum(returns, axis=0) / seen, fewest)
    spread = squares - sums**2 / count
    spread = np.sqrt(np.where(spread > 1e-10 * squares, spread, np.nan))
    correlation = (products - sums * sums.T / count) / (spread * spread.T)
    return np.where(np.abs(correlation) > 1 - _NOISE, np.sign(correlation), correlation)


def _correlation(returns: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    return np.sqrt(2 * (1 - _correlations(returns, _fewest(returns))))


def _absolute_correlation(returns: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    return 1 - np.abs(_correlations(returns, _fewest(returns)))


def _monthly_correlation(returns: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    if dates is None:
        month = np.arange(len(returns)) // _MONTH
    elif np.asarray(dates).dtype.kind == "M":
        month = np.asarray(dates).astype("datetime64[M]")
    else:
        raise InputError(f"dates must be datetime64 or None, got {np.asarray(dates).dtype}")
    blocks = [block for label in np.unique(month) if len(block := returns[month == label]) >= 2]
    if not blocks:
        raise InputError(
            "the monthly correlation needs a month with at least 2 rows; for data that are not "
            "daily use distance='correlation'"
        )
    # Zhou drops a month in which any asset is constant. One stale asset could so cost everybody
    # most of the sample; then only its own pairs miss those months.
    clean = [block for block in blocks if not _has_constant_column(block)]
    total, months = np.zeros((2, returns.shape[1], returns.shape[1]))
    for block in clean if 2 * len(clean) >= len(blocks) else blocks:
        strength = np.abs(_correlations(block, max(2, len(block) // 2)))
        total += np.nan_to_num(strength)
        months += ~np.isnan(strength)
    return 1 - total / np.where(months > 0, months, np.nan)


def _has_constant_column(block: np.ndarray) -> bool:
    flat = np.fmax.reduce(block) == np.fmin.reduce(block)
    return bool((flat & ((~np.isnan(block)).sum(axis=0) >= 2)).any())


def _volatility(returns: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    from scipy.spatial.distance import pdist, squareform

    coefficients = np.full((returns.shape[1], _longest_order(len(returns))), np.nan)
    for row, column in zip(coefficients, returns.T, strict=True):
        squares = column[~np.isnan(column)] ** 2
        if len(squares) >= _fewest(returns) and squares.any():
            x = np.log(np.maximum(squares, squares[squares > 0].min()))
            if np.ptp(x) > 0:
                found = autoregression(x)
                row[:] = np.pad(found, (0, len(row) - len(found)))
    distances = squareform(pdist(coefficients), checks=False)
    return np.where(distances < 1e-10, 0, distances)


def _longest_order(days: int) -> int:
    return min(int(10 * np.log10(days)), days - 1)


def autoregression(x: np.ndarray) -> np.ndarray:
    """Yule-Walker coefficients, by Levinson's recursion, at the order with the least AIC.

    If that is 0, order 1 is taken.
    """
    days, x = len(x), x - x.mean()
    covariances = np.array([x[lag:] @ x[: days - lag] for lag in range(_longest_order(days) + 1)])
    fits, noise = [np.empty(0)], [covariances[0]]
    for order in range(1, len(covariances)):
        last = (covariances[order] - fits[-1] @ covariances[order - 1 : 0 : -1]) / noise[-1]
        fits.append(np.append(fits[-1] - last * fits[-1][::-1], last))
        noise.append(noise[-1] * (1 - last**2))
    aic = days * np.log(noise) + 2 * np.arange(len(noise))
    return fits[max(int(aic.argmin()), 1)]


MEASURES: dict[str, Callable[[np.ndarray, np.ndarray | None], np.ndarray]] = {
    "euclidean": _euclidean,
    "correlation": _correlation,
    "absolute_correlation": _absolute_correlation,
    "monthly_correlation": _monthly_correlation,
    "volatility": _volatility,
}
