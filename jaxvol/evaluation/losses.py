"""The losses that can be asked for by name."""

import contextlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, probability, tail_level, whole_number
from jaxvol.core import loss_order
from jaxvol.errors import InputError, name_some, warn

from ._tables import known_at_origin, origin_rows, reject

DailyLoss = Callable[..., np.ndarray]

_ORDER = "(forecast, outcome)"


@dataclass(frozen=True)
class Loss:
    """How a named loss is computed and what it is meant for.

    `prepare(outcome, horizon, **options)` does the work that all models share and returns
    `daily(*forecast_parts)`, which is NaN on the days that the loss does not score.
    """

    prepare: Callable[..., DailyLoss]
    target: str  # what it scores unless told otherwise
    root: bool = False  # the score is the square root of the mean
    options: tuple[str, ...] = ()
    parts: int = 1  # the number of tables in one model's forecast
    check: Callable[[pd.DataFrame, str], None] | None = None  # run on each of those tables


def require_positive(forecast: pd.DataFrame, what: str) -> None:
    """Reject a variance or an expected shortfall that is zero or negative."""
    reject(forecast.to_numpy() <= 0, forecast, f"{what} is not positive")


def require_loss_sign(risk: pd.DataFrame, what: str) -> None:
    """Catch return quantiles, or the returns themselves, given in place of a value at risk."""
    # A high mean can make the odd value negative, so single values prove nothing.
    values = risk.to_numpy()
    if (values < 0).sum() > (~np.isnan(values)).sum() / 3:
        reject(values < 0, risk, f"{what} is negative", "Give a loss as a positive number")


def _qlike(outcome: pd.DataFrame, horizon: int) -> DailyLoss:
    proxy = outcome.to_numpy()
    hint = "QLIKE needs squared returns or a realized variance"
    reject(proxy < 0, outcome, "outcome is negative", hint)
    return lambda variance: np.log(variance) + proxy / variance


def _squared(outcome: pd.DataFrame, horizon: int) -> DailyLoss:
    return lambda forecast: (outcome.to_numpy() - forecast) ** 2


def _absolute(outcome: pd.DataFrame, horizon: int) -> DailyLoss:
    return lambda forecast: np.abs(outcome.to_numpy() - forecast)


def _scaled_absolute(outcome: pd.DataFrame, horizon: int) -> DailyLoss:
    y = outcome.to_numpy()
    scale = known_at_origin(y, origin_rows(~np.isnan(y), horizon), lambda v: v.expanding().std())
    return lambda forecast: np.abs(y - forecast) / np.where(scale > 0, scale, np.nan)


def _tail_squared(
    outcome: pd.DataFrame, horizon: int, tail: float = 0.05, window: int = 250
) -> DailyLoss:
    tail, window = probability("tail", tail, 0.5), whole_number("window", window, 2)
    y = outcome.to_numpy()
    low, high = known_at_origin(
        y,
        origin_rows(~np.isnan(y), horizon),
        lambda past: [past.rolling(window).quantile(q) for q in (tail, 1 - tail)],
    )
    return lambda forecast: np.where((y < low) | (y > high), (y - forecast) ** 2, np.nan)


def _quantile(outcome: pd.DataFrame, horizon: int, level: float | None = None) -> DailyLoss:
    share, returns = tail_level(level), outcome.to_numpy()
    return lambda at_risk: (share - (returns < -at_risk)) * (returns + at_risk)


def _fz0(outcome: pd.DataFrame, horizon: int, level: float | None = None) -> DailyLoss:
    share, returns = tail_level(level), outcome.to_numpy()

    def daily(at_risk: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
        excess = np.maximum(-returns - at_risk, 0)
        return (excess / share + at_risk) / shortfall + np.log(shortfall) - 1

    return daily


LOSSES: Mapping[str, Loss] = MappingProxyType(
    {
        "qlike": Loss(_qlike, "variance", check=require_positive),
        "mse": Loss(_squared, "variance"),
        "rmse": Loss(_squared, "variance", root=True),
        "mae": Loss(_absolute, "variance"),
        "rmsfe": Loss(_squared, "log_square", root=True),
        "mafe": Loss(_absolute, "log_square"),
        "scaled_mafe": Loss(_scaled_absolute, "log_realized"),
        "pmse": Loss(_tail_squared, "mean", options=("tail", "window")),
        "quantile": Loss(_quantile, "value_at_risk", options=("level",), check=require_loss_sign),
        "fz0": Loss(_fz0, "tail_risk", options=("level",), parts=2),
    }
)


def find_loss(loss: str | DailyLoss, options: Mapping[str, Any]) -> Loss:
    """The named loss, or a user's `loss(forecast, outcome, **options)` wrapped as one."""
    if callable(loss):
        return Loss(_wrap(loss), "variance")
    one_of("loss", loss, LOSSES)
    found = LOSSES[loss]
    if unknown := [option for option in options if option not in found.options]:
        takes = name_some(found.options) or "none"
        raise InputError(f"loss {loss!r} has no option {name_some(unknown)}; it takes {takes}")
    return found


def _wrap(function: DailyLoss) -> Callable[..., DailyLoss]:
    outcome_first = loss_order.forecast_comes_first(function) is False

    def prepare(outcome: pd.DataFrame, horizon: int, /, **options: Any) -> DailyLoss:
        actual = outcome.to_numpy()

        def call(forecast: np.ndarray) -> np.ndarray:
            pair = (actual, forecast) if outcome_first else (forecast, actual)
            # A loss that also serves for fitting is written in JAX, which is then imported.
            jax = sys.modules.get("jax")
            with jax.enable_x64(True) if jax else contextlib.nullcontext():
                values = np.asarray(function(*pair, **options), dtype=float)
            if values.shape != forecast.shape:
                raise InputError(
                    "a loss function must return one value for each date and asset, shape "
                    f"{forecast.shape}, got shape {values.shape}"
                )
            return values

        def daily(forecast: np.ndarray) -> np.ndarray:
            values = call(forecast)
            bad = ~np.isnan(forecast + actual) & ~np.isfinite(values)
            hint = f"Its arguments are taken as {_ORDER} unless their names say otherwise"
            reject(bad, outcome, "the loss function is not finite at the outcome", hint)
            return values

        # Signed outcomes are left alone: a value at risk is scored against returns that it is not
        # meant to equal.
        if not (actual < 0).any() and loss_order.favours_a_wrong_forecast(
            lambda k: call(k * actual)
        ):
            warn(loss_order.not_least_at_the_truth(_ORDER))
        return daily

    return prepare
