"""Match the rows of two tables whose stamps are in different time zones, or only one in any."""

import numpy as np
import pandas as pd

from jaxvol.errors import InputError


def comparable(
    stamps: pd.DatetimeIndex, others: pd.DatetimeIndex, both: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The two indexes, in a form in which the same row has the same label. `both` names them."""
    zoned = stamps.tz is not None, others.tz is not None
    if not any(zoned) or (all(zoned) and stamps.isin(others).any()):
        return stamps, others
    clocks = stamps.tz_localize(None), others.tz_localize(None)
    if clocks[0].equals(clocks[1]) and clocks[0].is_unique:
        return clocks
    days = clocks[0].normalize(), clocks[1].normalize()
    are_dates = [day.equals(clock) for day, clock in zip(days, clocks, strict=True)]
    # A time of day may be another zone's midnight, and then its date may be a day out.
    daily = all(day.is_unique for day in days)
    if daily and (all(are_dates) or (any(are_dates) and _share_a_calendar(*days))):
        return days
    if all(zoned):
        return stamps, others
    raise InputError(
        f"only one of {both} has a time zone ({stamps.tz or others.tz}), and the stamps do not "
        "show which rows belong together; convert it to the market's zone with tz_convert, and "
        "give both the same labels, as with tz_localize(None).normalize() for daily rows"
    )


def _share_a_calendar(days: pd.DatetimeIndex, others: pd.DatetimeIndex) -> bool:
    """Whether weekends and holidays agree better as they are than a day earlier or later."""
    day = pd.Timedelta(days=1)
    inner = days[(days > others.min()) & (days < others.max())]
    shared = [np.count_nonzero((inner + shift * day).isin(others)) for shift in (0, -1, 1)]
    return bool(shared[0] > max(shared[1:]))
