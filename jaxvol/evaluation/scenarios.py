"""The arithmetic of a book's scenarios, in NumPy: their tails, their laws and their stand-ins."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxvol.core.tails import lower_tail

FEWEST_RESIDUALS = 60
"""An asset with fewer cannot show how it moves with the others, and gets a stand-in."""

LARGEST_FEEDBACK = 5.0
"""A simulated shock moves the later days' volatility as if it were at most this large."""

_STAND_IN_QUANTILE = 0.9
STAND_IN_DAYS = 250
_DEGREES = 2 + np.geomspace(0.5, 500, 49)


def tail(losses: np.ndarray, level: float, es_level: float) -> tuple[Any, Any]:
    """The value at risk and the expected shortfall of scenarios along the last axis.

    The first is at rank (n + 1) `level` from the worst, which a new draw exceeds with just that
    probability. The second is the mean of the worst n `es_level`.
    """
    worst, count = np.sort(losses)[..., ::-1], losses.shape[-1]
    rank = min(max((count + 1) * level - 1, 0), count - 1)
    above, below = worst[..., math.floor(rank)], worst[..., math.ceil(rank)]
    shares = _shares(count, es_level)
    return above + rank % 1 * (below - above), worst[..., : len(shares)] @ shares


def _shares(count: int, level: float) -> np.ndarray:
    mass = count * level
    return np.minimum(mass - np.arange(math.ceil(mass)), 1) / mass


def tail_shares(losses: np.ndarray, level: float) -> np.ndarray:
    """Each scenario's weight in the mean of the worst `level` of them. They sum to 1."""
    own, shares = _shares(len(losses), level), np.zeros(len(losses))
    shares[np.argsort(-losses, kind="stable")[: len(own)]] = own
    return shares


def degrees_of_freedom(sample: np.ndarray) -> float:
    """Of the unit-variance Student's t that best fits the standardised sample, from 2.5 to 502."""
    squares = (sample - sample.mean()) ** 2 / max(sample.var(), np.finfo(float).tiny)
    nu = _DEGREES
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu - 2) / 2
    fit = constant - (nu + 1) / 2 * np.log1p(squares / (nu[:, None] - 2)).mean(axis=1)
    return float(nu[np.argmax(fit)])


def shock_tail(level: float, nu: np.ndarray | float | None) -> tuple[np.ndarray, np.ndarray]:
    """The quantile and the tail mean of a normal shock, or with `nu` of a unit-variance t."""
    return lower_tail("normal", level) if nu is None else lower_tail("t", level, nu=nu)


def elliptical(
    covariance: np.ndarray, weights: np.ndarray, paths: int, nu: float | None, seed: int
) -> np.ndarray:
    """(paths, assets) draws of a normal law, or of a t with `nu` degrees, around zero.

    The weighted sum is placed on its exact quantiles, and only the rest is random. A book is
    nearly that sum, so its tail has almost no sampling error.
    """
    rng = np.random.default_rng(seed)
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    direction = root @ weights
    direction /= np.linalg.norm(direction) or 1
    rest = rng.standard_normal((paths, len(weights)))
    rest -= np.outer(rest @ direction, direction)
    levels = (np.arange(paths) + 0.5) / paths
    if nu is None:
        along = special.ndtri(levels)
    else:
        along = special.stdtrit(nu, levels) * np.sqrt(1 - 2 / nu)
        rest *= np.sqrt((nu - 2 + along**2) / rng.chisquare(nu + 1, paths))[:, None]
    return (rest + np.outer(along, direction)) @ root


def stand_in_volatility(past: np.ndarray, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The highest of an asset's recent moves, its `own` variance, and a high one of the `others`.

    `past` is (dates, assets) returns up to the origin. NaN if none of the three is known.
    """
    squares = np.nan_to_num(past[-STAND_IN_DAYS:]) ** 2
    moves = np.count_nonzero(squares, axis=0)
    recent = np.where(moves > 0, squares.sum(axis=0) / np.maximum(moves, 1), np.nan)
    others = others[np.isfinite(others)]
    high = np.quantile(others, _STAND_IN_QUANTILE) if len(others) else np.nan
    return np.sqrt(np.fmax(np.fmax(recent, np.where(np.isfinite(own), own, np.nan)), high))


def adverse(gains: np.ndarray, market: np.ndarray) -> np.ndarray:
    """A stand-in's shocks: it loses just when the rest of the book does, so it hedges nothing.

    Where the rest has no risk, the `market`'s gains in the same scenarios take its place.
    """
    gains = gains if np.ptp(gains) > 0 else market
    return (gains - gains.mean()) / (gains.std() or 1)
