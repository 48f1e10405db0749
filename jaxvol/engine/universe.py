"""Assets that join, leave or come back between one table and the next."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxvol import stale
from jaxvol.backends.programs import is_built_in
from jaxvol.core.model import Model
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.engine.inputs import Dataset
from jaxvol.errors import InputError, name_some

_HOST_HOOKS = ("prepare", "on_host", "window_inputs")


def is_separable(model: Model) -> bool:
    """Whether an asset's results depend on its own data alone. A user's hooks may read any."""
    own_hooks = not all(is_built_in(getattr(type(model), name)) for name in _HOST_HOOKS)
    return not (model.joint or model._reads_others or own_hooks)


def all_assets(old: Dataset, new: pd.Index, what: str, owner: str) -> pd.Index:
    """New ones go last, so that the others keep their places."""
    if not new.isin(old.assets).any():
        raise InputError(
            f"the new {what} have none of the {owner}'s assets: they have {_named(new)}, and it "
            f"has {_named(old.assets)}"
        )
    joining = new[~new.isin(old.assets)]
    return old.assets.append(joining).set_names(old.assets.names) if len(joining) else old.assets


def arrays_of(data: Dataset, assets: pd.Index) -> dict[str, np.ndarray]:
    """Copies of the returns and the series on these assets, with NaN for any that it lacks."""
    columns, found = data.assets.get_indexer(assets), {}
    for name, values in {"returns": data.panel.returns, **data.panel.series}.items():
        found[name] = values[:, columns]
        found[name][:, columns < 0] = np.nan
        if name == "sample_weight":  # Weights by date alone hold for any asset.
            found[name][:, columns < 0] = values[:, :1] * (values == values[:, :1]).all()
    return found


def alters_no_forecast(saved: np.ndarray, models: Iterable[Model]) -> np.ndarray:
    """The cells that could gain a value without changing a forecast that these models made.

    `saved` marks the (rows, assets) that have a value.
    """
    free = ~np.maximum.accumulate(saved[::-1], axis=0)[::-1]
    if not all(map(is_separable, models)):
        free[:-1] = False
    return free


def about_universe(
    old: Dataset, assets: pd.Index, saved: np.ndarray, absent: np.ndarray, owner: str
) -> list[str]:
    """An asset that is `absent` from the new table is named until its last value is old news."""
    joining, leaving = assets[len(old.assets) :], assets[absent & saved[-stale.RUN :].any(axis=0)]
    lines = [f"added to the {owner}: {_named(joining)}"] * bool(len(joining))
    if len(leaving):
        lines.append(f"the new data have nothing for {_named(leaving)}; the saved rows are kept")
    return lines


def cells_by_asset(cells: np.ndarray, labels: pd.Index, assets: pd.Index) -> str:
    """'AAPL (3, the first on 2020-03-16)', for each asset with marked cells."""
    return name_some(
        f"{printable(assets[j])} ({cells[:, j].sum():,}, the first "
        f"{row_name(labels[cells[:, j].argmax()])})"
        for j in np.flatnonzero(cells.any(axis=0))
    )


def _named(assets: pd.Index) -> str:
    return name_some(map(printable, assets))
