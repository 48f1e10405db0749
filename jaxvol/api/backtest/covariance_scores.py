"""Covariance scores of a backtest. No matrix outlives its block."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.labels import JOINT
from jaxvol.engine.kernels import Task
from jaxvol.engine.run import rolling_forecasts
from jaxvol.errors import InputError, name_some, warn
from jaxvol.evaluation.comparison import common_losses
from jaxvol.evaluation.covariance import covariance_losses


def _targets(run: Rolled) -> tuple[str, ...]:
    return ("covariance", "mean") if "mean" in run.model.targets else ("covariance",)


def scoring_tasks(run: Rolled) -> list[Task]:
    """What `daily_losses` will run on the device."""
    if "covariance" not in run.model.targets:
        return []
    return [rolling_forecasts(run.job, run.request(_targets(run)), covariance_losses)]


def daily_losses(
    runs: Sequence[Rolled], loss: str, horizon: int, **options: Any
) -> dict[str, pd.DataFrame]:
    """A model without covariances is scored as forecasting a diagonal matrix.

    A day's loss covers the assets that traded and that the covariance models forecast. All models
    must be scored on the same assets, so a day on which one of them lacks some is dropped.
    """
    if options:
        raise InputError(f"the loss {loss!r} takes no {next(iter(options))}=")
    data = runs[0].study.data
    traded = data.table(data.panel.returns).notna()
    known = {
        run.name: run.forecasts("variance", horizon).reindex(data.index).notna() for run in runs
    }
    joint = [known[run.name] for run in runs if "covariance" in run.model.targets]
    scored = traded & (np.any(joint, axis=0) if joint else np.all(list(known.values()), axis=0))
    losses, kept = {}, scored.any(axis=1)
    for run in runs:
        if "covariance" in run.model.targets:
            daily = run.by_target_date(run.compute(_targets(run), covariance_losses)[loss], horizon)
        else:
            daily = _diagonal_losses(run, loss, horizon, scored)
        lacking = (scored & ~known[run.name]).loc[daily.index]
        if lacking.any(axis=None):
            warn(
                f"{loss} leaves out {lacking.any(axis=1).sum()} days on which {run.name} has no "
                f"forecast for {name_some(lacking.columns[lacking.any()])}"
            )
        kept.loc[lacking.index] &= ~lacking.any(axis=1)
        losses[run.name] = daily
    return common_losses({name: x.where(kept).to_frame(JOINT) for name, x in losses.items()})


def _diagonal_losses(run: Rolled, loss: str, horizon: int, scored: pd.DataFrame) -> pd.Series:
    """`covariance_losses` in closed form."""
    h = run.forecasts("variance", horizon).where(scored)
    x = run.study.data.table(run.study.data.panel.returns).loc[h.index].where(h.notna())
    if "mean" in run.model.targets:
        x = x - run.forecasts("mean", horizon)
    if loss == "multivariate_qlike":
        return (np.log(h) + x**2 / h).sum(axis=1)
    if loss == "portfolio_variance":
        return ((x / h).sum(axis=1) / (1 / h).sum(axis=1)) ** 2
    squares = (x**2).sum(axis=1) ** 2 + (h * (h - 2 * x**2)).sum(axis=1)
    return squares / h.count(axis=1) ** 2
