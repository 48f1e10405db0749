"""A portfolio's weights, and what its risk needs of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.core.derived import ITERATED, SUMMED
from jaxvol.core.model import Model
from jaxvol.data.names import printable
from jaxvol.engine.resampling import check_can_simulate
from jaxvol.engine.run import Estimates
from jaxvol.errors import InputError, name_some

Weights: TypeAlias = Mapping | pd.Series | Sequence[float] | np.ndarray | None
RISK_METHODS = ("parametric", "historical", "normal", "t")
STAND_IN = (
    "a stand-in, which is at least as volatile as nine in ten of the other assets and loses "
    "whenever the rest of the book does"
)


def portfolio_weights(weights: Any, assets: pd.Index, what: str = "weights") -> np.ndarray:
    """Weights by label, with 0 for an asset that is not named, or else in column order."""
    if isinstance(weights, Mapping | pd.Series):
        weights = weights if isinstance(weights, pd.Series) else pd.Series(dict(weights))
        if unknown := [printable(asset) for asset in weights.index if asset not in assets]:
            raise InputError(f"{what} names assets that are not in the data: {name_some(unknown)}")
        if len(repeated := weights.index[weights.index.duplicated()].unique()):
            raise InputError(f"{what} names more than once: {name_some(map(printable, repeated))}")
        weights = weights.reindex(assets, fill_value=0.0)
    expected = f"{what} must be {len(assets)} finite numbers, one for each asset"
    try:
        weights = np.asarray(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}; {error}") from None
    if weights.shape != (len(assets),):
        raise InputError(expected)
    if len(lacking := assets[~np.isfinite(weights)]):
        raise InputError(f"{expected}; there is none for {name_some(map(printable, lacking))}")
    return weights


def variance_target(model: Model) -> str:
    for target in ("variance", "residual_variance"):
        if target in model.targets:
            return target
    raise InputError(f"{type(model).__name__} forecasts no variance, so it cannot measure risk")


def check_covariances(model: Model, name: str | None = None) -> None:
    if "covariance" not in model.targets:
        raise InputError(
            f"{name or type(model).__name__} does not forecast 'covariance', so a portfolio's risk "
            "needs method='historical', or else a model of covariances"
        )


def moments_of_sums(estimates: Estimates, horizon: int) -> tuple[str, ...]:
    """The targets that give the mean and the covariance of the next `horizon` days' sum."""
    fitted = estimates.job.options.horizons
    if not estimates.job.model.direct or {*range(1, horizon + 1)} <= {*fitted}:
        return SUMMED
    check_can_simulate(estimates)
    return ITERATED


def for_portfolio(shock: Any, weights: np.ndarray) -> np.ndarray:
    """A figure of a joint model's `tail` by lane. One for each asset is averaged by the weights."""
    shock = np.atleast_1d(shock)
    if shock.ndim == 1:
        return shock
    sizes = np.abs(weights) * np.isfinite(shock)
    sizes = np.where(sizes.any(axis=1, keepdims=True), sizes, np.isfinite(shock))
    return np.nansum(shock * sizes, axis=1) / np.maximum(sizes.sum(axis=1), np.finfo(float).tiny)
