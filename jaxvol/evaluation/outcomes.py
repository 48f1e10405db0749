"""What forecasts are scored against: the variance proxy and the floored log square."""

from numbers import Real

import numpy as np
import pandas as pd

from jaxvol.checks import whole_number
from jaxvol.errors import InputError, name_some, warn

from ._tables import (
    Table,
    align,
    checked_table,
    known_at_origin,
    labelled,
    origin_rows,
    pack,
    reject,
    shaped_like,
)


def variance_proxy(
    returns: Table | None = None, realized: Table | None = None
) -> pd.DataFrame | pd.Series:
    """The outcome for variance forecasts: the realized variance when given, else r².

    The two are never mixed: a day without a realized variance has no outcome.
    """
    if realized is not None:
        table = checked_table(realized, "realized")
        reject(table.to_numpy() < 0, table, "realized is negative", "Give a variance, not its log")
        return shaped_like(realized, table)
    if returns is None:
        raise InputError("a variance proxy needs returns or realized")
    return shaped_like(returns, checked_table(returns, "returns") ** 2)


def log_square(
    returns: Table, floor: float = 0.01, *, window: int | None = None
) -> pd.DataFrame | pd.Series:
    """ln r², with r² raised to the `floor`-quantile of the asset's earlier non-zero squares.

    `floor=0` replaces exact zeros only, by the smallest earlier non-zero square. With `window`
    the floor is set once, on the asset's first `window` observations, and held for every row; a
    backtest's targets all come after those. A zero with nothing to set its floor gives NaN.
    """
    if isinstance(floor, bool) or not isinstance(floor, Real) or not 0 <= floor < 1:
        raise InputError(f"floor must be a quantile from 0 up to 1, got {floor!r}")
    table = checked_table(returns, "returns")
    squares = table.to_numpy() ** 2
    non_zero = np.where(squares > 0, squares, np.nan)
    if window is None:
        earlier = pd.DataFrame(non_zero).shift().expanding()
        lowest = (earlier.quantile(floor) if floor else earlier.min()).to_numpy()
    else:
        first = pd.DataFrame(pack(squares)[: whole_number("window", window)])
        lowest = first.where(first > 0).quantile(floor).to_numpy()
    floored = np.fmax(non_zero, lowest) if floor else np.where(squares == 0, lowest, non_zero)
    floored = np.where(np.isnan(squares), np.nan, floored)
    if (lost := (squares == 0) & np.isnan(floored)).any():
        warn(
            f"{lost.sum()} zero returns have no log square, as no non-zero return sets their floor "
            f"(assets: {name_some(table.columns[lost.any(axis=0)])})"
        )
    return shaped_like(returns, labelled(np.log(floored), table))


def log_square_forecast(
    variance: Table, log_squares: Table, *, window: int, horizon: int = 1
) -> pd.DataFrame | pd.Series:
    """A variance model's forecast of ln r²: ln h plus the mean of ln r² - ln h before the origin.

    The mean runs over the last `window` days that have both, so `variance` should begin with the
    in-sample variances. Rows with fewer such days are NaN.

    Args:
        log_squares: The result of `log_square`.
    """
    window, horizon = whole_number("window", window), whole_number("horizon", horizon)
    (forecast, outcome), dates = align({"variance": variance}, {"log_squares": log_squares})
    reject(forecast.to_numpy() <= 0, forecast, "variance is not positive")
    log_variance, x = np.log(forecast.to_numpy()), outcome.to_numpy()
    shift = known_at_origin(
        x - log_variance, origin_rows(~np.isnan(x), horizon), lambda gap: gap.rolling(window).mean()
    )
    return shaped_like(variance, labelled(log_variance + shift, forecast).loc[dates])
