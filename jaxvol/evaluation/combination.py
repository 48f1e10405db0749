"""Forecast combinations whose weights use only the errors known at each origin."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.checks import older_name, one_of, whole_number
from jaxvol.errors import InputError, name_some, warn

from ._tables import (
    Models,
    Table,
    align,
    common_cells,
    describe_models,
    labelled,
    origin_rows,
    reject,
    shaped_like,
)

# A combined variance this far below its smallest member is an artefact of negative weights. Merely
# keeping it above zero would let one day dominate QLIKE.
_LOWEST_SHARE = 0.1


@dataclass(frozen=True)
class Combination:
    """`forecast` = `constant` + the sum over models of `weights[name]` x that model's forecast.

    Args:
        forecast: The combined forecast.
        weights: Each model's weight on each date and asset.
        constant: The mean error that "cols" adds; 0 under the other methods.
    """

    forecast: pd.DataFrame | pd.Series
    weights: dict[Hashable, pd.DataFrame | pd.Series]
    constant: pd.DataFrame | pd.Series


@older_name("pooled", "by_asset", opposite=True)
def combine(
    forecasts: Models,
    outcome: Table | None = None,
    method: str = "equal",
    *,
    target: str = "variance",
    horizon: int = 1,
    window: int | None = None,
    min_observations: int | None = None,
    by_asset: bool = True,
    pooled: bool = False,
    in_sample_weights: bool = False,
) -> Combination:
    """Combine a dict of forecasts with weights that sum to 1.

    Args:
        forecasts: a dict, model name -> table indexed by the target date.
        outcome: what was forecast; "equal" does without it.
        method: "equal"; "minimum_variance", w = Z⁻¹1 / 1'Z⁻¹1 with Z = E'E for the errors E; or
            "cols" (constrained least squares), the same with Z = cov(E), plus a constant. If Z is
            singular, the best weights nearest to equal are taken.
        target: what the forecasts are of. A "variance" is kept positive: where the combination
            falls under a tenth of its smallest member, that day gets equal weights.
        horizon: errors are known once they are `horizon` of the asset's observations old.
        window: use only that many of the latest known days, in place of all.
        min_observations: weights are equal until so many days are known. By default 5 a model and
            at least 30, or `window` if that is smaller.
        by_asset: each asset has its own weights; False takes one set from the errors of all.
        pooled: an older spelling: `pooled=True` is `by_asset=False`.
        in_sample_weights: fit the weights on the very days they combine. This looks ahead, and
            is only for replicating studies that did so.
    """
    one_of("method", method, ("equal", "minimum_variance", "cols"))
    one_of("target", target, ("variance", "mean", "log_square", "log_realized"))
    horizon = whole_number("horizon", horizon)
    members = describe_models(forecasts, "forecasts", least=2)
    pooled = not by_asset
    needed = _days_needed(method, len(members), window, min_observations, pooled, in_sample_weights)
    if outcome is None and method != "equal":
        raise InputError(f"method {method!r} needs the outcome, to find each model's errors")
    tables, dates = align(members, None if outcome is None else {"outcome": outcome})
    grid = tables[0]
    if target == "variance":
        hint = "Say target='log_square', 'log_realized' or 'mean' if it is not a variance"
        for what, table in zip(members, tables, strict=False):
            reject(table.to_numpy() <= 0, table, f"{what} is not positive", hint)
    stacked = np.stack([table.to_numpy() for table in tables[: len(members)]], axis=-1)
    present = {name: ~np.isnan(stacked[..., k]) for k, name in enumerate(forecasts)}
    common, _ = common_cells(present, grid.columns)

    weights, constant = np.full(stacked.shape, 1 / len(members)), np.zeros(grid.shape)
    if method != "equal":
        actual = tables[-1].to_numpy()
        if target == "variance":
            reject(actual < 0, tables[-1], "outcome is negative", "Give squared returns")
        origins = origin_rows(~np.isnan(actual), horizon)
        if in_sample_weights:
            origins = np.full(grid.shape, len(grid) - 1)
        errors = actual[..., None] - stacked
        groups = [slice(None)] if pooled else [slice(j, j + 1) for j in range(grid.shape[1])]
        for group in groups:
            weights[:, group], constant[:, group] = _estimate(
                errors[:, group], origins[:, group], method == "cols", window, needed
            )
    combined = constant + np.einsum("tak,tak->ta", weights, stacked)
    if target == "variance" and (low := combined < _LOWEST_SHARE * stacked.min(axis=-1)).any():
        weights[low], constant[low] = 1 / len(members), 0
        combined[low] = stacked[low].mean(axis=-1)
        warn(
            f"{low.sum()} of {common.sum()} combined variances were negative or near zero and got "
            f"equal weights (assets: {name_some(grid.columns[low.any(axis=0)])})"
        )

    def present_as_given(values: np.ndarray) -> pd.DataFrame | pd.Series:
        table = labelled(np.where(common, values, np.nan), grid).loc[dates]
        return shaped_like(next(iter(forecasts.values())), table)

    return Combination(
        present_as_given(combined),
        {name: present_as_given(weights[..., k]) for k, name in enumerate(forecasts)},
        present_as_given(constant),
    )


def _days_needed(
    method: str,
    models: int,
    window: int | None,
    min_observations: int | None,
    pooled: bool,
    in_sample: bool,
) -> int:
    rolling = window is not None or min_observations is not None
    if method == "equal" and (rolling or pooled or in_sample):
        raise InputError(
            "method 'equal' estimates nothing, so window, min_observations, by_asset=False "
            "(pooled) and in_sample_weights do not apply"
        )
    if in_sample:
        if rolling:
            raise InputError("in_sample_weights uses every day: drop window and min_observations")
        return 2
    most = np.inf if window is None else whole_number("window", window, 2)
    if min_observations is None:
        return int(min(max(30, 5 * models), most))
    if whole_number("min_observations", min_observations, 2) > most:
        raise InputError(f"min_observations ({min_observations}) exceeds window ({window})")
    return min_observations


def _estimate(
    errors: np.ndarray, origins: np.ndarray, intercept: bool, window: int | None, needed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and constants for the cells of `origins`, from errors [dates, assets, models].

    Writing w = 1/K + N v, with N spanning the vectors that sum to 0, makes this a free regression
    of the average error on the contrasts E N. That stays well posed when Z is singular.
    """
    from scipy import linalg

    models = errors.shape[-1]
    basis = linalg.helmert(models).T
    known = ~np.isnan(errors).any(axis=-1)
    days = known.any(axis=1)
    errors = np.where(known[..., None], errors, 0)[days]
    average = errors.mean(axis=-1, keepdims=True)
    columns = np.concatenate([(errors - average) @ basis, average, known[days, :, None]], axis=-1)
    moments = np.einsum("tai,taj->tij", columns, columns).cumsum(axis=0)
    if window is not None:
        moments[window:] = moments[window:] - moments[:-window]

    seen = np.where(origins >= 0, days.cumsum()[origins], 0)
    ready = seen >= needed
    used, position = np.unique(seen[ready] - 1, return_inverse=True)
    moments = moments[used]
    products, sums, count = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1:]
    size = np.einsum("tii->ti", products)
    ridge = 1e-10 * size[:, :-1].sum(axis=1) + 1e-12 * size[:, -1] + np.finfo(float).tiny
    means = sums / count * intercept
    products = products - sums[:, :, None] * means[:, None, :]
    gram = products[:, :-1, :-1] + ridge[:, None, None] * np.eye(models - 1)
    tilt = -np.linalg.solve(gram, products[:, :-1, -1:])[..., 0]

    weights, constant = np.full((*origins.shape, models), 1 / models), np.zeros(origins.shape)
    weights[ready] += (tilt @ basis.T)[position]
    constant[ready] = (means[:, -1] + (means[:, :-1] * tilt).sum(axis=1))[position]
    return weights, constant
