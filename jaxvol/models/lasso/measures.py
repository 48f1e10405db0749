"""The regressors that other realized measures add to a HAR. They work in NumPy and in JAX."""

from typing import Any

import numpy as np

from jaxvol.core.panel import Panel
from jaxvol.errors import InputError

SLOPES = {"quarticity": "quarticity", "bipower": "jump", "downside": "downside"}
"""For each measure, the name of its regressor's slope."""
POWERS = {"quarticity": 4, "bipower": 2, "downside": 2}
"""And the power of the returns' unit that it has."""


def regressor(name: str, measure: Any, realized: Any, centred_log: Any = None) -> Any:
    """One day's value. Given ln RV - mu it is that of the model in logs, which has no units."""
    if name == "quarticity":
        root = (measure + (measure == 0).astype(measure.dtype)) ** 0.5
        root = root * (measure != 0).astype(measure.dtype)  # With a finite derivative at zero.
        return root * realized if centred_log is None else root / realized * centred_log
    part = (realized - measure).clip(0) if name == "bipower" else measure
    return part if centred_log is None else part / realized


def check_measure(name: str, panel: Panel) -> None:
    """It must be known on each day that has a realized variance, and be in the same units."""
    measure, realized = panel.series[name], panel.series["realized"]
    problems = {"is missing; fill it, or drop that realized variance": np.isnan(measure)}
    if name == "downside":
        problems["exceeds the realized variance, of which it is a part"] = measure > 1.01 * realized
    for problem, cells in problems.items():
        for cell in np.argwhere(cells & ~np.isnan(realized))[:1]:
            raise InputError(f"the measure {name!r} of {panel.place(*cell)} {problem}")
    both = (measure > 0) & (realized > 0)
    if name != "downside" and both.any():
        power = 2 if name == "quarticity" else 1
        ratio = np.median(measure[both] / realized[both] ** power)
        if not 0.02 < ratio < 50:
            like = "square of the realized variance" if power == 2 else "realized variance"
            raise InputError(
                f"the measure {name!r} is typically {ratio:.2g} times the {like}, and should be "
                "near it; compute both from returns in the same units"
            )
