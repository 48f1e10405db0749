"""Value at risk and expected shortfall on every date of a backtest."""

from typing import Any

import numpy as np

from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.backtest.rolling_book import RollingBook
from jaxvol.api.portfolio import RISK_METHODS, Weights
from jaxvol.checks import one_of, tail_level
from jaxvol.core.derived import HISTORICAL_RISK
from jaxvol.errors import InputError
from jaxvol.evaluation.scenarios import shock_tail


def risk_forecasts(
    run: Rolled,
    level: float,
    horizon: int,
    method: str,
    weights: Weights = None,
    cumulative: bool = False,
) -> list[Any]:
    """The two tables of every asset, or with `weights` the two series of that portfolio."""
    if weights is not None:
        return RollingBook(run, weights, horizon, cumulative).risk(level, method)
    level, method = tail_level(level), one_of("method", method, RISK_METHODS)
    if method == "t" or (cumulative and horizon != 1):
        raise InputError(
            f"{'method=' + repr(method) if method == 't' else 'the risk of several days'} is "
            "for a portfolio; pass weights=, which may hold one asset"
        )
    if method == "historical":
        found = run.compute(HISTORICAL_RISK, level=level)
        return [run.by_target_date(found[target], horizon) for target in HISTORICAL_RISK]
    mean, variance = run.outputs.get("mean", 0), run.compute(("variance",))["variance"]
    shocks = shock_tail(level, None)
    if method == "parametric":
        shocks = run.model.tail(run.solution.params, level)  # type: ignore[assignment]
    # A shock is one number, one for each lane, or one for each asset of each lane.
    shaped = (np.expand_dims(x, (1, 2)) if np.ndim(x) else np.asarray(x) for x in shocks)
    shaped = (x[..., None] if 0 < x.ndim < variance.ndim else x for x in shaped)
    return [run.by_target_date(-(mean + np.sqrt(variance) * x), horizon) for x in shaped]
