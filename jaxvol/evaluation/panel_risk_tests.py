"""Backtests of a whole panel's value at risk, which allow for assets that are breached together.

Counting the assets that a test rejects would treat one crash as many pieces of evidence. Here the
unit is the date: every null distribution comes from drawing or shuffling whole rows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .risk_tests import mean_above_zero, simulated_pvalues

DRAWS = 999
_SHUFFLED_TOGETHER = 250


class PanelPvalues(NamedTuple):
    overall_rate: float
    equal_rates: float
    independence: float
    expected_shortfall: float

    @property
    def rate(self) -> float:
        """Of the right rate on every asset: Bonferroni's bound over its two parts."""
        return min(2 * min(self.overall_rate, self.equal_rates), 1.0)


def panel_pvalues(
    value_at_risk: pd.DataFrame,
    expected_shortfall: pd.DataFrame,
    returns: pd.DataFrame,
    level: float,
    draws: int = DRAWS,
) -> PanelPvalues:
    """The three tables have the same dates and assets, and the shortfall is at the same level."""
    at_risk, shortfall, loss = (x.to_numpy() for x in (value_at_risk, expected_shortfall, -returns))
    used = ~np.isnan(at_risk + loss)
    cells = np.ix_(used.any(axis=1), used.any(axis=0))
    at_risk, shortfall, loss, used = (x[cells] for x in (at_risk, shortfall, loss, used))
    breached, rng = loss > at_risk, np.random.default_rng(0)
    surprises = breached - level * used
    with np.errstate(divide="ignore", invalid="ignore"):
        nearness = (loss - at_risk) / np.abs(at_risk)
        in_tail = breached & (shortfall > 0)
        beyond = np.where(in_tail, loss / shortfall - 1, 0).sum(axis=1)[in_tail.any(axis=1)]
    return PanelPvalues(
        *_rates(surprises, _surprises_if_right(nearness, used, level), used, rng, draws),
        _independence(surprises, rng, draws),
        mean_above_zero(beyond[None], draws, 0)[1].item(),
    )


def _surprises_if_right(nearness: np.ndarray, used: np.ndarray, level: float) -> np.ndarray:
    """Move each asset's limit until its rate is right, which keeps the days that assets share."""
    days = used.sum(axis=0)
    ranks = np.argsort(np.argsort(-nearness, axis=0), axis=0)
    counts = np.maximum(np.round(level * days), 1)
    rate = counts / days
    # A count is whole, so the rate is only nearly right. This makes the variance exact.
    scale = np.sqrt(level * (1 - level) / np.maximum(rate * (1 - rate), level / 2))
    return used * scale * ((ranks < counts) - rate)


def _rates(
    surprises: np.ndarray,
    if_right: np.ndarray,
    used: np.ndarray,
    rng: np.random.Generator,
    draws: int,
) -> tuple[float, float]:
    """The p-values of the number of all breaches, and of the spread of the assets' rates."""
    dates, days = len(used), used.sum(axis=0)
    times_drawn = [np.bincount(rng.integers(dates, size=dates), None, dates) for _ in range(draws)]
    excess = np.vstack([surprises.sum(axis=0), np.array(times_drawn, float) @ if_right])
    total = excess.sum(axis=1, keepdims=True)
    spread = ((excess - total * days / days.sum()) ** 2 / days).sum(axis=1, keepdims=True)
    high, low, uneven = (simulated_pvalues(x[0], x[1:]).item() for x in (total, -total, spread))
    return min(2 * min(high, low), 1.0), uneven


def _independence(surprises: np.ndarray, rng: np.random.Generator, draws: int) -> float:
    """How often a breach follows one of the same asset, against the dates in a random order."""
    pairs = np.zeros((1 + draws, 1))
    # Dates are shuffled only among their neighbours, which list much the same assets.
    for part in np.array_split(surprises, -(-len(surprises) // _SHUFFLED_TOGETHER)):
        orders = np.tile(np.arange(len(part)), (1 + draws, 1))
        orders[1:] = rng.permuted(orders[1:], axis=1)
        pairs += (part @ part.T)[orders[:, :-1], orders[:, 1:]].sum(axis=1, keepdims=True)
    return simulated_pvalues(pairs[0], pairs[1:]).item()
