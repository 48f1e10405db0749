"""Tests of equal accuracy between two forecasts.

Shared arguments:
    lags: Of the standard error; at least horizon - 1. By default the larger of ceil(n^(1/3)) and 3
        (horizon - 1).
    by_asset: Test each asset; False tests the daily average over assets.
    average: An older spelling: `average=True` is `by_asset=False`.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxvol.checks import older_name, one_of, probability, whole_number
from jaxvol.errors import InputError

from ._tables import (
    ROUNDING,
    Models,
    Table,
    align,
    column_means,
    common_cells,
    describe_models,
    labelled,
    pack,
    warn_untested,
)


@older_name("average", "by_asset", opposite=True)
def diebold_mariano(
    losses: Table,
    benchmark_losses: Table,
    *,
    horizon: int = 1,
    lags: int | None = None,
    alternative: str = "two-sided",
    by_asset: bool = True,
    average: bool = False,
) -> pd.DataFrame:
    """Diebold-Mariano test on two tables of daily losses. Negative means `losses` is lower.

    The mean difference is divided by its Bartlett (Newey-West) standard error, corrected as by
    Harvey, Leybourne and Newbold, and referred to Student's t. Gaps are closed up.

    Args:
        losses, benchmark_losses: The daily losses of the two models, dates x assets.
        alternative: "two-sided", "less" (the model beats the benchmark) or "greater".

    Returns one row an asset: `difference`, `std_error`, `statistic`, `pvalue`, `lags` and
    `observations`.
    """
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    tables = common_losses({"the model": losses, "the benchmark": benchmark_losses})
    return _mean_test(_difference(*tables.values()), horizon, lags, alternative, by_asset)


@older_name("average", "by_asset", opposite=True)
def clark_west(
    forecast: Table,
    nested_forecast: Table,
    outcome: Table,
    *,
    horizon: int = 1,
    lags: int | None = None,
    by_asset: bool = True,
    average: bool = False,
) -> pd.DataFrame:
    """Clark-West test that `forecast` has a lower squared error than a model nested in it.

    It is `diebold_mariano`, one-sided, on e0² - e1² + (f0 - f1)², where 0 is the nested model.
    Positive favours the larger model.

    Args:
        forecast, nested_forecast: Those of the larger and of the smaller model, dates x assets.
    """
    (large, small, actual), _ = align(
        {"forecast": forecast, "nested_forecast": nested_forecast}, {"outcome": outcome}
    )
    present = {
        "forecast": (large + actual).notna().to_numpy(),
        "nested_forecast": (small + actual).notna().to_numpy(),
    }
    common_cells(present, actual.columns)
    # The same quantity as in the docstring, factored so that nothing cancels.
    adjusted = 2 * (actual - small) * _difference(large, small)
    return _mean_test(adjusted, horizon, lags, "greater", by_asset)


def compare(
    losses: Models,
    benchmark: Hashable,
    *,
    horizon: int = 1,
    lags: int | None = None,
    size: float = 0.05,
) -> pd.DataFrame:
    """Every model against the one named `benchmark`, from a dict of daily losses.

    One row for each other model. `difference`, `statistic` and `pvalue` are the Diebold-Mariano
    test on the daily average over assets; negative beats the benchmark. `share_won` is the share
    of assets with a lower mean loss. `significant_wins` and `significant_losses` are the shares
    of those wins, and of the losses, that the asset's own two-sided test rejects at `size`.

    Args:
        losses: A dict, model name -> daily losses.
        benchmark: One of those names.
        size: The significance level of each asset's test.
    """
    size = probability("size", size)
    tables = common_losses(losses, least=2)
    one_of("benchmark", benchmark, tables)
    reference = tables.pop(benchmark)
    rows = {}
    for name, table in tables.items():
        difference = _difference(table, reference)
        overall = _mean_test(difference, horizon, lags, "two-sided", by_asset=False).iloc[0]
        each = _mean_test(difference, horizon, lags, "two-sided", by_asset=True)
        each = each[each["observations"] > 0]
        significant = each["pvalue"] < size
        rows[name] = {
            **overall[["difference", "statistic", "pvalue"]],
            "share_won": (each["difference"] < 0).mean(),
            "significant_wins": significant[each["difference"] < 0].mean(),
            "significant_losses": significant[each["difference"] > 0].mean(),
        }
    return pd.DataFrame(list(rows.values()), index=list(rows))


def common_losses(losses: Models, least: int = 1) -> dict[Any, pd.DataFrame]:
    """The models' daily losses on one grid, NaN wherever any model has none."""
    tables, _ = align(describe_models(losses, "losses", least))
    present = {name: table.notna().to_numpy() for name, table in zip(losses, tables, strict=True)}
    common, _ = common_cells(present, tables[0].columns, "loss")
    return {
        name: labelled(np.where(common, table, np.nan), table)
        for name, table in zip(losses, tables, strict=True)
    }


def dependence_span(observations: Any, horizon: int) -> np.ndarray:
    """The default number of Bartlett lags, and the default bootstrap block length."""
    # Overlapping errors reach horizon - 1 lags, but Bartlett weights that stop there miss a third
    # of their long-run variance.
    return np.maximum(np.ceil(np.cbrt(observations) - 1e-9), 3 * (horizon - 1)).astype(int)


def _difference(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """first - second, and exactly 0 where that is rounding, which a test would take for signal."""
    a, b = first.to_numpy(), second.to_numpy()
    difference = a - b
    same = ~(np.abs(difference) > ROUNDING * column_means(np.abs(a))).any(axis=0)
    return labelled(difference * ~same, first)


def _mean_test(
    differences: pd.DataFrame, horizon: int, lags: int | None, alternative: str, by_asset: bool
) -> pd.DataFrame:
    horizon = whole_number("horizon", horizon)
    if lags is not None and whole_number("lags", lags, 0) < horizon - 1:
        raise InputError(f"lags must be at least horizon - 1 = {horizon - 1}, got {lags}")
    values, assets = differences.to_numpy(), differences.columns
    if not by_asset:
        values, assets = column_means(values, axis=1)[:, None], pd.Index(["average"])
    count = (~np.isnan(values)).sum(axis=0)
    span = dependence_span(count, horizon) if lags is None else np.full(len(count), lags)
    n = np.where(count > np.maximum(span + 1, horizon), count, np.nan)

    mean = column_means(values)
    centred = np.nan_to_num(pack(values) - mean)
    long_run = np.einsum("ta,ta->a", centred, centred)
    for lag in range(1, min(span.max() + 1, len(centred))):
        weight = np.maximum(1 - lag / (span + 1), 0)
        long_run += 2 * weight * np.einsum("ta,ta->a", centred[lag:], centred[:-lag])
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    std_error = np.sqrt(np.maximum(long_run, 0) / correction) / n
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where((mean == 0) & (std_error == 0), 0, mean / std_error)
    if alternative == "two-sided":
        pvalue = 2 * special.stdtr(n - 1, -np.abs(statistic))
    else:
        pvalue = special.stdtr(n - 1, statistic if alternative == "less" else -statistic)
    result = pd.DataFrame(
        {
            "difference": mean,
            "std_error": std_error,
            "statistic": statistic,
            "pvalue": pvalue,
            "lags": span,
            "observations": count,
        },
        index=assets,
    )
    warn_untested(result, "the test of equal accuracy", "more days than lags + 1 and the horizon")
    return result
