"""Sum daily values over weeks or months."""

from typing import Literal

import numpy as np
import pandas as pd

from jaxvol.checks import older_name
from jaxvol.data.bars import first_marked
from jaxvol.data.labels import dated
from jaxvol.data.tables import Table, TableLike, as_table, like_input
from jaxvol.errors import InputError

# A week runs from Saturday to Friday, which also keeps the weeks of Gulf markets whole.
_PERIODS = {"week": "W-FRI", "month": "M"}


@older_name("min_days", "min_observations")
def aggregate(
    daily: TableLike,
    period: Literal["week", "month"],
    *,
    min_observations: int = 1,
    min_days: int = 1,
) -> Table:
    """Sum daily variances, or log returns, over each week or month.

    Each sum is dated by its period's last calendar day (Friday, for a week), so it never precedes
    its data. An asset with fewer than `min_observations` values in a period is empty there: use
    that to drop the part periods at the ends of a sample.

    Args:
        daily: Dates x assets, or one series.
        period: "week" or "month".
        min_observations: The fewest values that make a sum.
        min_days: An older name of `min_observations`.
    """
    if period not in _PERIODS:
        raise InputError(f"period must be 'week' or 'month', not {period!r}")
    if not isinstance(min_observations, int | np.integer) or min_observations < 1:
        name = "min_days" if min_days is min_observations else "min_observations"
        raise InputError(f"{name} must be a whole number, 1 or more, not {min_observations!r}")
    table = dated(as_table(daily, "daily values"))
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError("aggregate needs values with dates as their index")
    if (infinite := np.isinf(table)).any(axis=None):
        raise InputError(f"the value of {first_marked(infinite)} is infinite")
    sums = table.groupby(table.index.tz_localize(None).to_period(_PERIODS[period])).sum(
        min_count=min_observations
    )
    ends = sums.index.end_time.normalize().as_unit(table.index.unit)
    return like_input(sums.set_axis(pd.DatetimeIndex(ends, freq=None, name="date")), daily)
