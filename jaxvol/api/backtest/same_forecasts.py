"""Find the models of a backtest that are one model under two names, as far as a loss can tell."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

# Two searches for the same optimum leave losses that differ by this share of their own spread.
_ALIKE = 1e-4
# Daily losses are compared only where every asset's score is this near.
_NEAR = 1e-3


def stand_ins(
    scores: pd.DataFrame, losses: Callable[[], Mapping[str, pd.DataFrame]]
) -> dict[str, str]:
    """For each model, the first that has the same daily losses. That may be the model itself."""
    found: dict[str, str] = {}
    for name in scores.columns:
        same = (
            other
            for other in dict.fromkeys(found.values())
            if np.allclose(scores[name], scores[other], _NEAR, _NEAR, equal_nan=True)
            and _are_alike(losses()[name], losses()[other])
        )
        found[name] = next(same, name)
    return found


def _are_alike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    spread = (first - first.mean()).abs().mean()
    return not ((first - second).abs().mean() > _ALIKE * spread).any()
