"""The units and the calendar of a table of returns, as far as they can be told."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxvol.data.labels import dates_of

# The median size of a non-zero decimal return is 0.01 for a stock's day and 0.06 for its month.
# In per cent it is 0.2 to 0.4 for the day of a bond or a currency.
_LARGEST_USUAL_MOVE, _LARGEST_MOVE_OF_ONE = 0.12, 0.25
_FEWEST_MOVES = 20
# Rows a year -> the least and the most days from one row to the next, on average.
_CALENDARS = {365: (0.99, 1.05), 252: (1.3, 1.6), 52: (6.5, 7.5), 12: (29, 32), 4: (88, 94)}


def _usual_moves(returns: pd.DataFrame) -> pd.Series:
    sizes = returns.abs().where(returns != 0)
    enough = sizes.count() >= min(_FEWEST_MOVES, max(sizes.count().max(), 1))
    return sizes.loc[:, enough].median()


def not_decimal(returns: pd.DataFrame) -> list[Hashable]:
    """The assets whose returns are too large to be decimals."""
    moves = _usual_moves(returns)
    most = _LARGEST_USUAL_MOVE if moves.median() > _LARGEST_USUAL_MOVE else _LARGEST_MOVE_OF_ONE
    return list(moves.index[moves > most])


def units_of_log_returns(returns: np.ndarray) -> str | None:
    """Gives "decimal" or "percent", for log returns that may since have been multiplied by 100."""
    usual = _usual_moves(pd.DataFrame(returns[-500:])).median()
    if 0.002 < usual < _LARGEST_USUAL_MOVE:
        return "decimal"
    return "percent" if 0.2 < usual < 12 else None


def rows_a_year(index: pd.Index) -> int | None:
    """For daily, weekly, monthly and quarterly dates."""
    dates = dates_of(index)
    if dates is None or len(dates) < _FEWEST_MOVES:
        return None
    steps = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    # A long hole says nothing of the calendar.
    step = steps[steps <= 6 * np.median(steps)].mean()
    if np.median(steps) == 1 and 1.05 <= step < 1.3:  # Markets with different weekends.
        return 252
    return next((rows for rows, (low, high) in _CALENDARS.items() if low <= step <= high), None)
