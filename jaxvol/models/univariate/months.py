"""A monthly series, and the values of it that are known on each day of a panel."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.panel import Panel
from jaxvol.data.labels import dates_of
from jaxvol.data.tables import finite_table
from jaxvol.errors import InputError

Months = tuple[tuple[str, float], ...]
"""Such as (("2024-01", 0.3), ("2024-02", -0.1)), in order. A model can hold and save that."""


def as_months(series: Any) -> Months:
    if isinstance(series, tuple):
        return tuple((str(month), float(value)) for month, value in series)
    table = finite_table(series, "monthly series").dropna(how="all")
    dates = dates_of(table.index, "monthly series")
    if dates is None or table.shape[1] != 1 or table.empty:
        raise InputError(
            "on must be 'returns', 'realized' or one series of monthly values, indexed by dates"
        )
    months = np.asarray(dates.tz_localize(None)).astype("datetime64[M]")
    if len(repeated := months[pd.Index(months.astype(int)).duplicated()]):
        raise InputError(
            f"the monthly series has more than one value in {repeated[0]}; reduce it to one a "
            "month, as jv.data.aggregate does"
        )
    return tuple(sorted(zip(map(str, months), map(float, table.iloc[:, 0]), strict=True)))


def by_day(series: Months, panel: Panel, lags: int, delay: int) -> dict[str, np.ndarray]:
    """Each day's `lags` latest values, newest first, and the value that joins them the day after.

    The latter is NaN except on the last trading day of a month, as far as that day can tell.
    """
    if panel.dates.dtype.kind != "M":
        raise InputError("GARCHMIDAS on a monthly series needs returns that are indexed by dates")
    days = panel.dates.astype("datetime64[D]")
    months, observed = days.astype("datetime64[M]"), ~np.isnan(panel.returns)
    known = np.array([month for month, _ in series], "datetime64[M]")
    wanted = months[:, None] - (delay + np.arange(lags + 1)).astype("timedelta64[M]")
    places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    values = np.where(known[places] == wanted, np.array([x for _, x in series])[places], np.nan)

    lacking = np.isnan(values[:, 1:])
    if len(cells := np.argwhere(observed & lacking.any(axis=1, keepdims=True))):
        row, asset = cells[0]
        raise InputError(
            f"the monthly series has no value for {wanted[row, 1:][lacking[row]][-1]}. It runs "
            f"from {known[0]} to {known[-1]}, and with lags={lags} and delay={delay}, "
            f"{panel.place(row, asset)} needs {wanted[row, -1]} to {wanted[row, 1]}; extend the "
            "series or shorten the returns"
        )
    on_weekends = np.logical_or.accumulate(observed & ~np.is_busday(days)[:, None])
    weekday = np.busday_offset(days, 1, roll="backward")
    following = np.where(on_weekends, (days + np.timedelta64(1, "D"))[:, None], weekday[:, None])
    closes_month = following.astype("datetime64[M]") > months[:, None]
    return {
        "monthly": np.broadcast_to(values[:, None, 1:], (*observed.shape, lags)),
        "next_monthly": np.where(closes_month, values[:, :1], np.nan),
    }
