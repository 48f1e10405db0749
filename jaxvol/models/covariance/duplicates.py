"""Assets whose returns repeat others', which leaves a covariance matrix all but singular."""

import numpy as np

from jaxvol.core.criteria import FEWEST_OBSERVATIONS
from jaxvol.core.panel import Panel
from jaxvol.errors import name_some

# The share of a variance that is left unexplained. Two share classes of a company leave over 0.2%.
_UNEXPLAINED = 5e-4
# A renamed stock may repeat another for only a part of the panel.
_STRETCH = 250


def duplicate_notices(panel: Panel) -> list[str]:
    """Lines of a warning that name the copies, and the exact combinations of other assets."""
    returns = panel.returns
    pairs: dict[tuple[int, int], str] = {}
    for rows in np.array_split(np.arange(len(returns)), max(len(returns) // _STRETCH, 1)):
        place = panel.place(rows[-1], 0).removeprefix(str(panel.assets[0]))
        pairs |= dict.fromkeys(_copies(returns[rows]), f" (in a stretch that ends{place})")
    pairs |= dict.fromkeys(_copies(returns), "")
    lines = []
    if pairs:
        names = name_some(
            f"{panel.assets[i]} and {panel.assets[j]}{when}"
            for (i, j), when in sorted(pairs.items())
        )
        lines.append(
            f"the same returns under two names, which distorts a joint fit (keep one): {names}"
        )
    others = np.setdiff1d(np.arange(returns.shape[1]), [j for _, j in pairs])
    if len(tied := others[_combinations(returns[:, others])]):
        lines.append(
            "each is a combination of the others, which distorts a joint fit (drop one): "
            + name_some(panel.assets[i] for i in tied)
        )
    return lines


def _copies(returns: np.ndarray) -> list[tuple[int, int]]:
    """The pairs that are proportional on their shared days."""
    x = np.nan_to_num(returns)
    moved = (x != 0).astype(float)
    squares = (x * x).T @ ~np.isnan(returns)
    same = (x.T @ x) ** 2 > (1 - _UNEXPLAINED) * squares * squares.T
    same &= moved.T @ moved >= FEWEST_OBSERVATIONS
    varies = np.fmax.reduce(returns, axis=0) > np.fmin.reduce(returns, axis=0)
    return [(int(i), int(j)) for i, j in np.argwhere(np.triu(same & np.outer(varies, varies), 1))]


def _combinations(returns: np.ndarray) -> np.ndarray:
    """The columns that the others explain, among those observed on most days."""
    seen = ~np.isnan(returns)
    kept = np.flatnonzero(seen.sum(axis=0) > seen.any(axis=1).sum() / 2)
    x = returns[seen[:, kept].all(axis=1)][:, kept]
    if len(x) < 2 * len(kept) + FEWEST_OBSERVATIONS:
        return kept[:0]
    varies = np.ptp(x, axis=0) > 0
    x = x[:, varies] / np.linalg.norm(x[:, varies], axis=0)
    precision = np.linalg.inv(x.T @ x + 1e-10 * np.eye(x.shape[1]))
    return kept[varies][np.diag(precision) > 1 / _UNEXPLAINED]
