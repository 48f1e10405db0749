"""Simulate a fit on standardised shocks that the user supplies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.fit.book import variance_target
from jaxvol.data.containers import as_pandas
from jaxvol.data.names import printable
from jaxvol.data.tables import finite_table, reject_cells
from jaxvol.engine.run import Estimates
from jaxvol.engine.resampling import simulate
from jaxvol.errors import InputError, name_some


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
    found = simulate(
        estimates, pool[None] if joint else pool.T, draws, horizons, False, None, regressors
    )
    return np.moveaxis(found[0], 0, 2) if joint else found.transpose(2, 0, 1)
