"""What the forecasts of a backtest are scored against."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol import evaluation
from jaxvol.checks import one_of, probability
from jaxvol.core.derived import STANDARD_TARGETS
from jaxvol.engine.study import Study
from jaxvol.errors import InputError

FLOOR = 0.01


def floor_of(target: str, floor: Any) -> dict[str, float]:
    if target == "log_square":
        return {"floor": 0.0 if floor in (0, None) else probability("floor", floor)}
    if floor != FLOOR:
        raise InputError(f"floor={floor!r} is for the target 'log_square', not for {target!r}")
    return {}


def proxy_of(study: Study) -> str:
    return study.proxy or ("realized" if "realized" in study.data.given else "returns")


def outcomes(study: Study, target: str, floor: float = FLOOR) -> pd.DataFrame:
    floor_of(target, floor)
    one_of("the target of a score", target, STANDARD_TARGETS)
    data = study.data
    needed = {"variance": proxy_of(study), "log_realized": "realized"}.get(target, "returns")
    if needed not in data.given:
        raise InputError(f"the outcome for {target!r} needs {needed}=, which was not given")
    if needed == "realized":
        realized = data.table(data.panel.series["realized"])
        return realized if target == "variance" else np.log(realized.where(realized > 0))
    returns = data.table(data.panel.returns)
    if target == "log_square":
        return evaluation.log_square(returns, floor, window=study.schedule.window)
    return returns**2 if target == "variance" else returns
