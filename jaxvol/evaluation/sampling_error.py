"""How far a book's figures would move with another history, and whether one date decides them."""

import numpy as np

from jaxvol.evaluation.paths import CANDIDATES, RUN
from jaxvol.evaluation.scenarios import tail

_RESAMPLES = 400
_DECISIVE_FALL = 0.3


def standard_errors(
    losses: np.ndarray, rows: np.ndarray, level: float, es_level: float, seed: int
) -> np.ndarray:
    """Of the value at risk and the expected shortfall, by a bootstrap of the dates.

    `rows` is (scenarios, days). A scenario counts as often as the product of its runs' counts.
    """
    rng, order = np.random.default_rng(seed), np.argsort(-losses, kind="stable")
    losses, rows, several = losses[order], rows[order], rows.shape[1] > 1
    places = np.unique(rows, return_inverse=True)[1].reshape(rows.shape)[:, ::RUN]
    # Runs that overlap share their dates, so they are resampled together.
    size = 4 * RUN if several else 1
    found = np.zeros((_RESAMPLES, 2))
    for figures in found:
        blocks = (places + rng.integers(size)) // size
        counts = rng.exponential(size=blocks.max() + 1)[blocks]
        if several:
            # To first order the runs' effects add up; a product of many would be all noise.
            weights = counts.prod(axis=1) if counts.shape[1] <= 2 else _first_order(counts)
            weights = weights * rng.gamma(CANDIDATES, size=len(losses))
        else:
            weights = counts[:, 0]
        weights = weights / weights.sum()
        reached = np.cumsum(weights)
        in_tail = np.clip(es_level - (reached - weights), 0, weights)
        figures[:] = np.interp(level, reached - weights / 2, losses), in_tail @ losses / es_level
        if several:  # Paths are centred, whatever the history's drift.
            figures -= weights @ losses
    return found.std(axis=0, ddof=1)


def _first_order(counts: np.ndarray) -> np.ndarray:
    return np.maximum(1 + (counts - counts.mean()).sum(axis=1), 0)


def error_of_spread(shocks: np.ndarray) -> float:
    """The relative standard error of a standard deviation, from standardised shocks."""
    return float(np.sqrt(np.var(shocks**2) / (4 * len(shocks))))


def without_date(
    losses: np.ndarray, replays: np.ndarray, level: float, es_level: float
) -> tuple[float, float] | None:
    """The figures without the scenarios that a date `replays` in, if either is then far lower."""
    if replays.mean() > 0.5:
        return None
    whole, rest = (np.array(tail(x, level, es_level)) for x in (losses, losses[~replays]))
    return (
        (rest[0], rest[1]) if ((whole > 0) & (rest < (1 - _DECISIVE_FALL) * whole)).any() else None
    )
