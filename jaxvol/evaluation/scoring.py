"""Daily losses and scores on the common sample, and their summary across assets."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.checks import whole_number
from jaxvol.docstrings import explained
from jaxvol.errors import InputError, name_some, warn

from ._tables import (
    Table,
    align,
    column_means,
    common_cells,
    describe_models,
    labelled,
    reject,
    shaped_like,
)
from .losses import DailyLoss, Loss, find_loss, require_positive

Forecast: TypeAlias = Table | tuple[Table, Table]
Forecasts: TypeAlias = Forecast | Mapping[Any, Forecast]


def scores(
    forecasts: Forecasts,
    outcome: Table,
    loss: str | DailyLoss = "qlike",
    *,
    horizon: int = 1,
    **options: Any,
) -> pd.DataFrame:
    """Mean loss, assets x models, over the days on which every model has a forecast.

    Args:
        forecasts: a dict, model name -> table indexed by the target date, or one such table.
            For "fz0" a forecast is the pair (value at risk, expected shortfall).
        outcome: the quantity that was forecast, matched by label. "scaled_mafe" and "pmse" also
            read its rows before the first forecast.
        loss: a name in `LOSSES`, or `function(forecast, outcome, **options)` on arrays. Argument
            names such as `(proxy, variance)` reverse that order.
        horizon: how many of the asset's observations the origin lies before the target.
        options: `level` for "quantile" and "fz0"; `tail` and `window` for "pmse".

    The result's `attrs["observations"]` counts the asset-days scored, and `attrs["left_out"]`
    those dropped because only some models had a forecast; a warning names those models.
    """
    rule = find_loss(loss, options)
    tables, left_out = _common_losses(forecasts, outcome, rule, horizon, options)
    first = next(iter(tables.values()))
    means = np.stack([column_means(table.to_numpy()) for table in tables.values()], axis=1)
    result = pd.DataFrame(np.sqrt(means) if rule.root else means, first.columns, list(tables))
    if len(empty := result.index[result.isna().all(axis=1)]):
        warn(f"the score is NaN for {name_some(empty)}: no day could be scored")
    result.attrs.update(observations=int(first.count().sum()), left_out=left_out)
    return result


@explained(scores)
def daily_losses(
    forecasts: Forecasts,
    outcome: Table,
    loss: str | DailyLoss = "qlike",
    *,
    horizon: int = 1,
    **options: Any,
) -> pd.DataFrame | pd.Series | dict[str, pd.DataFrame | pd.Series]:
    """The loss on each date and asset: a table for one forecast, a dict of them for a dict.

    A cell is NaN unless it has an outcome and a forecast from every model. "rmse" and "rmsfe"
    give squared errors here.

    Args:
        options: `level` for "quantile" and "fz0"; `tail` and `window` for "pmse".
    """
    tables, _ = _common_losses(forecasts, outcome, find_loss(loss, options), horizon, options)
    shaped = {name: shaped_like(outcome, table) for name, table in tables.items()}
    return shaped if isinstance(forecasts, Mapping) else shaped["forecast"]


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """One row a model, from an assets x models table of scores, over the assets that all scored.

    Columns: `mean`, `median` and `iqr` across assets; `share_best`, the share of assets on which
    the model is best (ties are split); `mean_gap` and `median_gap`, to each asset's best model.

    Args:
        scores: The result of `scores`.
    """
    if not isinstance(scores, pd.DataFrame):
        raise InputError(
            f"scores must be a DataFrame, assets x models, got {type(scores).__name__}"
        )
    complete = scores.dropna()
    if complete.empty:
        raise InputError("no asset has a score from every model")
    if len(partial := scores.dropna(how="all").index.difference(complete.index, sort=False)):
        warn(f"the summary leaves out {name_some(partial)}, which only some models scored")
    gap = complete.sub(complete.min(axis=1), axis=0)
    best = gap == 0
    summary = pd.DataFrame(
        {
            "mean": complete.mean(),
            "median": complete.median(),
            "iqr": complete.quantile(0.75) - complete.quantile(0.25),
            "share_best": best.div(best.sum(axis=1), axis=0).mean(),
            "mean_gap": gap.mean(),
            "median_gap": gap.median(),
        }
    )
    summary.attrs = {**scores.attrs, "assets": len(complete)}
    return summary


def _common_losses(
    forecasts: Forecasts, outcome: Table, loss: Loss, horizon: int, options: Mapping[str, Any]
) -> tuple[dict[Any, pd.DataFrame], int]:
    models = forecasts if isinstance(forecasts, Mapping) else {"forecast": forecasts}
    parts: dict[str, Table] = {}
    for what, forecast in describe_models(models, "forecasts").items():
        parts.update(_split(forecast, what, loss))
    (*tables, actual), dates = align(parts, {"outcome": outcome})
    for position, (what, table) in enumerate(zip(parts, tables, strict=True)):
        if loss.check is not None:
            loss.check(table, what)
        if position % loss.parts:
            require_shortfall(tables[position - 1], table, what)

    daily = loss.prepare(actual, whole_number("horizon", horizon), **options)
    observed = actual.notna().to_numpy()
    values, present = {}, {}
    for position, name in enumerate(models):
        own = [table.to_numpy() for table in tables[position * loss.parts :][: loss.parts]]
        present[name] = observed & ~np.isnan(sum(own))
        values[name] = daily(*own)
    common, left_out = common_cells(present, actual.columns)
    return {
        name: labelled(np.where(common, value, np.nan), actual).loc[dates]
        for name, value in values.items()
    }, left_out


def _split(forecast: Any, what: str, loss: Loss) -> dict[str, Table]:
    is_pair = isinstance(forecast, tuple) and len(forecast) == 2 and np.ndim(forecast[0]) > 0
    if loss.parts == 1:
        if is_pair:
            raise InputError(f"{what} is a pair of tables, but only the 'fz0' loss scores a pair")
        return {what: forecast}
    if not is_pair:
        raise InputError(f"{what} must be the pair (value at risk, expected shortfall)")
    return {
        f"the value at risk of {what}": forecast[0],
        f"the expected shortfall of {what}": forecast[1],
    }


def require_shortfall(at_risk: pd.DataFrame, shortfall: pd.DataFrame, what: str) -> None:
    """Reject an expected shortfall that is not positive or lies below its value at risk."""
    require_positive(shortfall, what)
    below = shortfall.to_numpy() < at_risk.to_numpy() * (1 - 1e-9)
    reject(below, shortfall, f"{what} is below the value at risk")
