"""The arithmetic of a book's scenarios, in NumPy: their shocks, their tails and their stand-ins."""

import numpy as np
from scipy import special

from jaxvol.core.tails import lower_tail

FEWEST_RESIDUALS = 60
"""An asset with fewer cannot show how it moves with the others, and gets a stand-in."""

_MOST_FACTORS = 5
_DATES_FOR_A_FACTOR = 30
_DONOR_TRIES = 16
_STAND_IN_QUANTILE = 0.9
STAND_IN_DAYS = 250
_DEGREES = 2 + np.geomspace(0.5, 500, 49)


def filled(residuals: np.ndarray, seed: int) -> np.ndarray:
    """Fill the gaps of (dates, assets) residuals from each asset's relation to the others.

    An asset is regressed on the others' leading principal components. A gap gets the fitted value
    and the regression's error on another date, without which the asset would seem too calm.
    """
    known = np.isfinite(residuals)
    if known.all():
        return residuals
    z, rng = np.where(known, residuals, 0), np.random.default_rng(seed)
    dates, counts = len(z), known.sum(axis=0)
    # Late listings are explained by the assets that were there all along.
    explains = counts >= 0.8 * counts.max()
    loadings = np.zeros((z.shape[1], min(_MOST_FACTORS, explains.sum())))
    loadings[explains] = _leading_directions(z[:, explains], loadings.shape[1], rng)
    factors, presence = z @ loadings, known @ loadings**2
    # Assets try the same dates in the same order, so that their errors stay correlated.
    donors, fallback = rng.integers(dates, size=(dates, _DONOR_TRIES)), rng.random(dates)
    result = np.where(known, residuals, np.nan)
    for j in np.flatnonzero((counts < dates) & (counts > 0)):
        own, gaps = np.flatnonzero(known[:, j]), np.flatnonzero(~known[:, j])
        others = factors - np.outer(z[:, j], loadings[j])
        share = presence - np.outer(known[:, j], loadings[j] ** 2)
        # Scale up the factors of a date on which some of the others are missing too.
        others = others / np.maximum(share, 0.5 * share.max(axis=0) + 1e-6)
        others = others[:, : max(len(own) // _DATES_FOR_A_FACTOR, 1)]
        others = np.where(np.abs(others).max(axis=0) > 1e-6, others, 0)
        fitted = others @ np.linalg.lstsq(others[own], z[own, j], rcond=1e-6)[0]
        usable = known[donors[gaps], j]
        donor = donors[gaps, usable.argmax(axis=1)]
        donor = np.where(usable.any(axis=1), donor, own[(fallback[gaps] * len(own)).astype(int)])
        result[gaps, j] = fitted[gaps] + z[donor, j] - fitted[donor]
    return result


def _leading_directions(z: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Subspace iteration. It starts from the dates' side, so the assets' order does not matter."""
    scores = rng.standard_normal((len(z), count))
    for _ in range(4):
        directions = np.linalg.qr(z.T @ scores)[0]
        scores = z @ directions
    return directions @ np.linalg.svd(scores, full_matrices=False)[2].T


def drawn_dates(dates: int, paths: int, days: int, seed: tuple[int, ...]) -> np.ndarray:
    """(paths, days) row numbers. On each day all dates come up equally often, in random order.

    A day's draws do not depend on how many days follow it.
    """
    columns = []
    for day in range(days):
        rng = np.random.default_rng([day, *seed])
        rounds = np.resize(rng.permutation(dates), paths)
        columns.append(rng.permutation(rounds))
    return np.stack(columns, axis=1)


def value_at_risk(losses: np.ndarray, level: float) -> float:
    """At rank (n + 1) level from the worst, which a new draw exceeds with just that probability."""
    return float(np.quantile(losses, 1 - level, method="weibull"))


def tail_shares(losses: np.ndarray, level: float) -> np.ndarray:
    """Each scenario's weight in the mean of the worst `level` of them. They sum to 1."""
    mass, shares = len(losses) * level, np.zeros(len(losses))
    worst = np.argsort(-losses, kind="stable")[: int(mass) + 1]
    shares[worst] = np.clip(mass - np.arange(len(worst)), 0, 1) / mass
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
    return (gains - gains.mean()) / gains.std()
