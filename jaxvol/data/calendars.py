"""How many observations each asset has in a year."""

import numpy as np
import pandas as pd

from jaxvol.data.labels import dates_of
from jaxvol.data.names import printable
from jaxvol.errors import InputError, name_some, warn

_YEAR = 365.25
_YEARS_COUNTED = 5  # Calendars change, and old data have more holes.
_CONVENTIONS = np.array([365, 252, 52, 26, 12, 4, 2, 1])
# The longest regular holidays, in China and Japan, leave 11 days between two closes.
_LONGEST_HOLIDAY = 11
_FEWEST_DAYS = 14


def observations_per_year(observed: pd.DataFrame) -> pd.Series:
    """From a table of dates x assets that is True where an asset has a value."""
    dates = dates_of(observed.index)
    if dates is None:
        raise InputError(
            "a yearly figure needs dates, and these rows have none; index the returns by date, or "
            "multiply the volatility by the square root of the rows in a year"
        )
    days = dates.tz_localize(None).to_numpy().astype("M8[D]").astype(int)
    seen, counts = observed.to_numpy(), np.full(observed.shape[1], np.nan)
    longest_first = np.argsort(-seen.sum(axis=0), kind="stable")
    for k in longest_first[seen.any(axis=0)[longest_first]]:
        rows, alike = np.flatnonzero(seen[:, k]), counts[:0]
        if days[rows[-1]] - days[rows[0]] < _YEAR:
            # A new listing has the calendar of the older assets that trade on just its days.
            since = seen[rows[0] : rows[-1] + 1]
            alike = counts[(since == since[:, [k]]).all(axis=0) & ~np.isnan(counts)]
        # Until its first weekend, it is as like a coin as a stock.
        told = len(alike) and alike.max() < 1.1 * alike.min()
        counts[k] = np.median(alike).round() if told else _count(days[rows])
    if len(unknown := observed.columns[np.isnan(counts) & seen.any(axis=0)]):
        warn(
            f"{name_some(map(printable, unknown))}: too few dates to tell the calendar, so the "
            "yearly figures are empty"
        )
    return pd.Series(counts, observed.columns, name="observations_per_year")


def _count(days: np.ndarray) -> float:
    dates, rows = np.unique(days[days >= days[-1] - _YEARS_COUNTED * _YEAR], return_counts=True)
    if dates[-1] - dates[0] < _FEWEST_DAYS:
        return np.nan
    steps = np.diff(dates)
    steps = steps[steps <= max(_LONGEST_HOLIDAY, 1.8 * np.median(steps))]  # Holes do not count.
    count = _YEAR / steps.mean()
    # A count varies with the holidays that the sample happens to hold, and more so in a short one.
    misses = np.abs(count / _CONVENTIONS - 1)
    tolerance = 0.01 if steps.sum() > _YEAR and count > 100 else 0.05 + 2 / steps.sum()
    count = _CONVENTIONS[misses.argmin()] if misses.min() < tolerance else round(count, 0) or count
    return float(count * np.median(rows))
