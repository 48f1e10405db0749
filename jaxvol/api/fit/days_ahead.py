"""What a user supplies for the days after a fit: regressors, and standardised shocks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.portfolio import variance_target
from jaxvol.core.model import Model
from jaxvol.data.containers import as_pandas
from jaxvol.data.names import printable
from jaxvol.data.tables import as_table, finite_table, like_input, reject_cells
from jaxvol.engine.inputs import Dataset, regressor_array, regressor_tables
from jaxvol.engine.resampling import simulate
from jaxvol.engine.run import Estimates
from jaxvol.errors import InputError, name_some


def future_regressors(
    model: Model, data: Dataset, steps: int, **regressors: Any
) -> dict[str, np.ndarray]:
    """Checked against those of the fit, and laid out by lane."""
    panel, ahead = data.panel, {}
    like = pd.DataFrame(0.0, pd.RangeIndex(steps), data.assets)
    for name, given in regressors.items():
        if given is None and (name not in panel.series or name in model.lagged_inputs):
            continue
        if given is None or name not in panel.series:
            need = f"needs {steps} rows of" if given is None else "was made without"
            raise InputError(f"this fit {need} {name}=")
        values, labels = regressor_array(_by_step(given, steps, name), like, name)
        expected = panel.columns[name]
        if set(labels) == set(expected):
            values = values[..., [labels.index(label) for label in expected]]
        elif labels != tuple(str(i + 1) for i in range(len(expected))):
            raise InputError(f"{name} must have the columns {expected}; got {labels}")
        ahead[name] = values[None] if model.joint else np.moveaxis(values, 1, 0)
    return ahead


def _by_step(regressors: Any, steps: int, what: str) -> Any:
    """Future rows are put in order of date, and then matched by position."""
    regressors = regressor_tables(regressors, what)
    if isinstance(regressors, dict):
        return {name: _by_step(x, steps, what) for name, x in regressors.items()}
    table = as_table(regressors, what).reset_index(drop=True)
    if len(table) != steps:
        raise InputError(f"{what} has {len(table)} rows, and {steps} are needed")
    return like_input(table, regressors)


def checked_shocks(
    shocks: Any, assets: pd.Index, n: int | None
) -> tuple[np.ndarray, pd.Index | None]:
    """(days, assets, paths), and the labels of the days unless several paths were given."""
    shocks, labels = as_pandas(shocks, "shocks"), None
    if shocks.ndim == 3:
        values = np.asarray(shocks, float)
        if not np.isfinite(values).all():
            raise InputError("shocks must be finite")
    else:
        table = finite_table(shocks, "shocks")
        if isinstance(shocks, pd.DataFrame):
            if strangers := sorted(map(printable, set(table.columns) ^ set(assets))):
                raise InputError(
                    f"shocks must have the fit's assets; they differ in {name_some(strangers)}"
                )
            table = table[assets]
        reject_cells(table.isna().to_numpy(), table, "the shock", "is missing; 0 is a calm day")
        values, labels = table.to_numpy()[..., None], table.index
    if not values.size or values.shape[1] != len(assets) or n not in (None, len(values)):
        raise InputError(
            f"shocks must have {n or 'some'} rows and {len(assets)} columns; got {np.shape(shocks)}"
        )
    return values, labels


def following_shocks(
    estimates: Estimates, shocks: np.ndarray, regressors: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Returns after the last row, shaped like the (days, assets, paths) `shocks`."""
    variance_target(estimates.job.model)
    days, assets, paths = shocks.shape
    pool = np.moveaxis(shocks, 2, 0).reshape(paths * days, assets)
    draws, horizons = np.arange(paths * days).reshape(paths, days), tuple(range(1, days + 1))
    joint = estimates.lanes.joint
    found = simulate(estimates, pool[None] if joint else pool.T, draws, horizons, False, regressors)
    return np.moveaxis(found[0], 0, 2) if joint else found.transpose(2, 0, 1)
