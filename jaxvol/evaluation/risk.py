"""Value at risk and expected shortfall from variance forecasts, as positive numbers for a loss.

Shared arguments:
    mean: The forecast of the return: a number, a Series by asset or a table like `variance`.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, tail_level, whole_number
from jaxvol.core.tails import SHAPES, lower_tail
from jaxvol.errors import InputError, name_some, warn

from ._tables import Table, align, known_at_origin, labelled, origin_rows, reject, shaped_like
from .losses import require_positive


class TailRisk(NamedTuple):
    """The pair that the "fz0" loss scores.

    Args:
        value_at_risk, expected_shortfall: Both are positive for a loss.
    """

    value_at_risk: pd.DataFrame | pd.Series
    expected_shortfall: pd.DataFrame | pd.Series


def parametric_risk(
    variance: Table,
    level: float,
    *,
    mean: float | Table = 0.0,
    dist: str = "normal",
    nu: float | Table | None = None,
    skew: float | Table | None = None,
) -> TailRisk:
    """The tail of mean + sqrt(variance) z, for z of mean 0 and variance 1.

    `level` is the tail's probability. `dist` is "normal", "t", "skewt" (Fernandez-Steel; `skew`
    = 1 is symmetric), "hansen" (`skew` = 0 is symmetric) or "ged". `mean`, `nu` and `skew` are each
    a number, a Series by asset or a table like `variance`.
    """
    level = tail_level(level)
    one_of("dist", dist, SHAPES)
    (table,), _ = align({"variance": variance})
    require_positive(table, "variance")
    shape = {}
    for name, value in (("nu", nu), ("skew", skew)):
        if (value is None) == (name in SHAPES[dist]):
            raise InputError(f"dist {dist!r} {'needs' if value is None else 'takes no'} {name}")
        if value is not None:
            shape[name] = _spread(value, name, variance, table)
            least = 2 if name == "nu" and dist != "ged" else 0
            full = labelled(np.broadcast_to(shape[name], table.shape), table)
            if (dist, name) == ("hansen", "skew"):
                reject(full.abs().to_numpy() >= 1, full, "skew is not between -1 and 1")
            else:
                reject(full.to_numpy() <= least, full, f"{name} is not above {least}")
    centre, scale = _spread(mean, "mean", variance, table), np.sqrt(table)
    return TailRisk(
        *(shaped_like(variance, -(centre + scale * z)) for z in lower_tail(dist, level, **shape))
    )


def filtered_historical_risk(
    variance: Table,
    returns: Table,
    level: float,
    *,
    mean: float | Table = 0.0,
    window: int | None = None,
    min_observations: int | None = None,
    horizon: int = 1,
) -> TailRisk:
    """Filtered historical simulation: z follows the standardised residuals known at the origin.

    The residuals are (return - mean) / sqrt(variance) on the latest `window` days, or on all.
    Rows with fewer than `min_observations` of them are NaN; the default, 1 / level, is the least
    that reaches the tail. Begin `variance` with in-sample values to have no such rows. The
    quantile is taken at rank (n + 1) level, which a new draw falls below with probability level.
    """
    level, horizon = tail_level(level), whole_number("horizon", horizon)
    needed = math.ceil(1 / level - 1e-9)
    if min_observations is not None:
        needed = whole_number(f"min_observations at level {level}", min_observations, needed)
    if window is not None:
        whole_number(f"window at level {level}", window, needed)
    (table, actual), dates = align({"variance": variance}, {"returns": returns})
    require_positive(table, "variance")
    centre, scale = _spread(mean, "mean", variance, table), np.sqrt(table)
    tails = known_at_origin(
        ((actual - centre) / scale).to_numpy(),
        origin_rows(actual.notna().to_numpy(), horizon),
        lambda z: _running_tail(z.to_numpy(), level, window or len(z), needed),
    )
    at_risk, shortfall = (-(centre + scale * z).loc[dates] for z in tails)
    if len(short := at_risk.columns[at_risk.isna().all()]):
        warn(f"the risk is NaN for {name_some(short)}: it needs {needed} earlier residuals")
    return TailRisk(shaped_like(variance, at_risk), shaped_like(variance, shortfall))


def _spread(value: Any, name: str, variance: Table, grid: pd.DataFrame) -> np.ndarray:
    """A number, a Series by asset or a table, as an array that broadcasts against `grid`."""
    if isinstance(value, Real):
        if not math.isfinite(value):
            raise InputError(f"{name} must be finite, got {value}")
        return np.asarray(value, dtype=float)
    forecast_dates = grid.index[grid.notna().any(axis=1)]
    if isinstance(value, pd.Series) and not (
        grid.shape[1] == 1 and forecast_dates.isin(value.index).all()
    ):
        if len(lacking := grid.columns[~grid.columns.isin(value.index)]):
            raise InputError(
                f"{name} has no value for {name_some(lacking)}; a Series goes by asset, or by "
                "date if there is one asset"
            )
        return value.loc[grid.columns].to_numpy(dtype=float)
    (_, table), _ = align({"variance": shaped_like(variance, grid)}, {name: value})
    values = table.loc[grid.index].to_numpy()
    reject(np.isnan(values) & grid.notna().to_numpy(), grid, f"{name} is missing beside a variance")
    return values


def _running_tail(z: np.ndarray, level: float, window: int, needed: int) -> np.ndarray:
    """The lower quantile and tail mean of the `window` rows up to each row: [2, rows, assets].

    Neighbouring windows share most rows, and only the few lowest of those matter. They are found
    once for a batch of windows, and then sorted together with each window's remaining rows.
    """
    result = np.full((2, *z.shape), np.nan)
    series = np.ascontiguousarray(z.T)  # NaN lies after an asset's last day and sorts last
    batch = min(32, window)
    for first in range(needed - 1, len(z), batch):
        last = np.arange(first, min(first + batch, len(z)))
        start = np.maximum(last + 1 - window, 0)
        count = last + 1 - start
        depth = int((count[-1] + 1) * level) + 1

        shared = series[:, start[-1] : first + 1]
        if shared.shape[1] > depth:
            shared = np.partition(shared, depth, axis=1)[:, :depth]
        edge = np.r_[start[0] : start[-1], first + 1 : last[-1] + 1]
        inside = (edge >= start[:, None]) & (edge <= last[:, None])
        own = np.where(inside, series[:, None, edge], np.inf)
        shared = np.broadcast_to(shared[:, None], (*own.shape[:2], shared.shape[1]))
        lowest = np.sort(np.concatenate([shared, own], axis=-1), axis=-1)[..., :depth]
        lowest = np.where(np.isfinite(lowest), lowest, 0)  # such ranks have no weight below

        ranks, mass = np.arange(1, depth + 1), count[:, None] * level
        quantile_weights = np.maximum(1 - np.abs(ranks - (mass + level)), 0)
        tail_weights = np.clip(mass - ranks + 1, 0, 1) / mass
        result[:, last] = np.einsum("atr,str->sta", lowest, [quantile_weights, tail_weights])
    return result
