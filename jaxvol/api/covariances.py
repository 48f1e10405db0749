"""Covariance and portfolio scores of a backtest. No matrix outlives its block."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol.api.arguments import JOINT
from jaxvol.api.forecast import portfolio_weights
from jaxvol.api.rolled import Rolled
from jaxvol.evaluation.comparison import common_losses
from jaxvol.evaluation.covariance import COVARIANCE_LOSSES, PortfolioMoments, covariance_losses

LOSSES = COVARIANCE_LOSSES


def _targets(run: Rolled) -> tuple[str, ...]:
    return ("covariance", "mean") if "mean" in run.model.targets else ("covariance",)


def daily_losses(runs: Sequence[Rolled], loss: str, horizon: int) -> dict[str, pd.DataFrame]:
    """A model without covariances is scored as forecasting a diagonal matrix."""
    losses = {}
    for run in runs:
        if "covariance" in run.model.targets:
            daily = run.by_target_date(run.compute(_targets(run), covariance_losses)[loss], horizon)
        else:
            daily = _diagonal_losses(run, loss, horizon)
        losses[run.name] = daily.to_frame(JOINT)
    return common_losses(losses)


def _diagonal_losses(run: Rolled, loss: str, horizon: int) -> pd.Series:
    variance = run.forecasts("variance", horizon)
    errors = run.study.data.table(run.study.data.panel.returns).loc[variance.index]
    observed = errors.notna().to_numpy()
    if "mean" in run.model.targets:
        errors = errors - run.forecasts("mean", horizon)

    def one_day(day: tuple[jax.Array, ...]) -> jax.Array:
        return covariance_losses({"covariance": jnp.diag(day[0])}, day[1], day[2])[loss]

    with jax.enable_x64(True):
        values = jax.lax.map(one_day, (variance.to_numpy(), errors.to_numpy(), observed))
    return pd.Series(np.asarray(values), variance.index).where(observed.any(axis=1))


def portfolio_moments(run: Rolled, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    scorer = PortfolioMoments(tuple(portfolio_weights(weights, run.study.data.assets).tolist()))
    moments = run.compute(_targets(run), scorer)
    return moments["mean"], moments["variance"]


def portfolio_returns(returns: pd.DataFrame, weights: Any) -> pd.Series:
    weighted = returns * portfolio_weights(weights, returns.columns)
    return weighted.sum(axis=1, min_count=1).rename("portfolio")
