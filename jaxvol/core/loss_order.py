"""Which argument of a user's loss is the forecast, told by their names and by its values."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# How surely a word in an argument's name means the forecast (above 0) or the outcome (below).
_WORDS = {
    word: weight
    for weight, words in {
        2: "forecast prediction predicted pred fitted estimate estimated hat yhat",
        1: "variance var covariance cov sigma h f",
        -1: "y p r squared square product",
        -2: "proxy proxies outcome actual observed obs realized realised rv true truth target",
    }.items()
    for word in words.split()
}
_OFF_THE_TRUTH = (0.5, 0.9, 1.1, 2.0)


@dataclass(frozen=True)
class Reversed:
    """A loss written as (forecast, outcome), called as fitting calls one."""

    function: Callable[..., Any]

    def __call__(self, proxy: Any, variance: Any) -> Any:
        return self.function(variance, proxy)


def forecast_comes_first(loss: Callable[..., Any]) -> bool | None:
    """What the names of the first two arguments say; None if they do not settle it."""
    try:
        parameters = list(inspect.signature(loss).parameters.values())[:2]
    except (TypeError, ValueError):
        return None
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(names) < 2:
        return None
    first, second = map(_leaning, names)
    # A word such as "variance" could name either, so it needs the other name to agree.
    settled = abs(first - second) >= 2 or (first != second and 2 in (abs(first), abs(second)))
    return first > second if settled else None


def _leaning(name: str) -> int:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower())
    weights = [_WORDS.get(word) or _WORDS.get(word.removesuffix("s"), 0) for word in words]
    # On a tie the forecast wins: "predicted_rv".
    return max(weights, key=lambda weight: (abs(weight), weight), default=0)


def for_fitting(loss: Any) -> Any:
    """A function as one of (proxy, variance). A loss's name is returned as it is."""
    return Reversed(loss) if callable(loss) and forecast_comes_first(loss) else loss


def favours_a_wrong_forecast(at: Callable[[float], Any]) -> bool:
    """Whether `at(k)`, the losses of forecasts k times their outcomes, are lower off k = 1."""
    with np.errstate(all="ignore"):
        right, *wrong = values = np.array([at(k) for k in (1.0, *_OFF_THE_TRUTH)], float)
    known = np.isfinite(values).all(axis=0)
    rounding = 1e-6 * np.abs(right[known]).sum()
    return any(x[known].sum() < right[known].sum() - rounding for x in wrong)


def not_least_at_the_truth(order: str) -> str:
    return (
        "the loss function is not least where the forecast equals the outcome, so it favours wrong "
        f"forecasts. Its arguments are taken as {order} unless their names say otherwise"
    )
