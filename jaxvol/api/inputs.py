"""From the tables that a user passes to one checked, aligned panel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.names import printable
from jaxvol.data.returns import looks_like_prices
from jaxvol.data.tables import finite_table, reject_cells, row_name
from jaxvol.errors import InputError, name_some, warn
from jaxvol.models.panel import Panel
from jaxvol.models.protocol import Model
from jaxvol.solvers.minimize import Loss

REGRESSORS = ("x_mean", "x_variance")


@dataclass(frozen=True, eq=False)
class Dataset:
    """A panel with the pandas labels that its results carry."""

    panel: Panel
    index: pd.Index
    assets: pd.Index

    @classmethod
    def of(
        cls,
        index: pd.Index,
        assets: pd.Index,
        returns: np.ndarray,
        series: Mapping[str, np.ndarray],
        columns: Mapping[str, tuple[str, ...]],
    ) -> "Dataset":
        dates = index
        if isinstance(index, pd.PeriodIndex):
            dates = index.to_timestamp()
        elif isinstance(index, pd.DatetimeIndex):
            dates = index.tz_localize(None)
        return cls(Panel(returns, tuple(assets), np.asarray(dates), series, columns), index, assets)

    @property
    def given(self) -> set[str]:
        has_returns = "realized" not in self.panel.series or not np.isnan(self.panel.returns).all()
        return {*self.panel.series, *(["returns"] if has_returns else [])}

    def table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.index, self.assets)

    def panel_for(self, model: Model, loss: Loss) -> Panel:
        """The panel without the inputs that this model does not use."""
        if missing := [name for name in model.requires if name not in self.given]:
            raise InputError(f"{type(model).__name__} needs {missing[0]}=, which was not given")
        used = used_inputs(model, loss)
        series = {name: x for name, x in self.panel.series.items() if name in used}
        return self.panel.replace(series=series)

    def extended(self, returns: Any, **others: Any) -> "Dataset":
        """With new rows at the end."""
        passed = {name for name, x in {"returns": returns, **others}.items() if x is not None}
        if passed != self.given:
            raise InputError(
                f"the fit was made with {', '.join(sorted(self.given))}, so update needs new rows "
                f"of just those; got {', '.join(sorted(passed)) or 'none'}"
            )
        main = "returns" if returns is not None else "realized"
        tables = {"returns": returns, **others}
        tables[main] = self._continued(tables[main], main)
        new = build_dataset(**tables, check_kind=False)
        if new.panel.columns != self.panel.columns:
            raise InputError(f"expected the columns {self.panel.columns}; got {new.panel.columns}")
        old = self.panel
        return Dataset.of(
            self.index.append(new.index),
            self.assets,
            np.concatenate([old.returns, new.panel.returns]),
            {name: np.concatenate([x, new.panel.series[name]]) for name, x in old.series.items()},
            old.columns,
        )

    def _continued(self, rows: Any, what: str) -> pd.DataFrame:
        if isinstance(rows, pd.Series) and set(rows.index) == set(self.assets):
            rows = rows.to_frame().T
        table = finite_table(rows, what)
        if not isinstance(rows, pd.DataFrame) and table.shape[1] == len(self.assets):
            table.columns = self.assets
        if strangers := set(table.columns) ^ set(self.assets):
            raise InputError(
                f"the new {what} must have the fit's assets; they differ in {name_some(strangers)}"
            )
        numbered = self.index.dtype.kind in "iu"
        if numbered and table.index.equals(pd.RangeIndex(len(table))):
            table.index = table.index + self.index[-1] + 1
        try:
            later = len(table) == 0 or table.index[0] > self.index[-1]
        except TypeError:
            later = False
        if not later or numbered != (table.index.dtype.kind in "iu"):
            raise InputError(
                f"the new {what} start {row_name(table.index[0])}, but must follow the fit's last "
                f"row, {row_name(self.index[-1])}"
            )
        return table[self.assets]


def used_inputs(model: Model, loss: Loss) -> set[str]:
    return {*model.requires, *model.accepts(loss)}


def build_dataset(
    returns: Any = None,
    realized: Any = None,
    x_mean: Any = None,
    x_variance: Any = None,
    memberships: Any = None,
    check_kind: bool = True,
) -> Dataset:
    if returns is None and realized is None:
        raise InputError("give returns, or realized= for a model that needs only that")
    main = finite_table(*((realized, "realized") if returns is None else (returns, "returns")))
    if main.empty:
        raise InputError(f"there are no data: {len(main)} rows of {main.shape[1]} assets")
    prices = looks_like_prices(main) if returns is not None and check_kind else []
    if prices := [asset for asset in prices if main[asset].nunique() > 1]:
        warn(
            f"the returns of {name_some(map(printable, prices))} look like prices; "
            "jv.log_returns turns prices into returns"
        )
    values = np.full(main.shape, np.nan) if returns is None else main.to_numpy(copy=True)
    series, columns = {}, {}
    if realized is not None:
        series["realized"] = _by_asset(realized, main, "realized")
        reject_cells(
            series["realized"] < 0, main, "the realized variance", "is negative; it is never a log"
        )
    for name, regressors in zip(REGRESSORS, (x_mean, x_variance), strict=True):
        if regressors is not None:
            series[name], columns[name] = regressor_array(regressors, main, name)
    if memberships is not None:
        series["memberships"] = _memberships(memberships, main)
    return Dataset.of(main.index, main.columns, values, series, columns)


def regressor_array(
    regressors: Any, like: pd.DataFrame, what: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """(rows, assets, k) from a table shared by all assets, or a dict of tables by asset."""
    if isinstance(regressors, Mapping):
        labels = list(regressors)
        array = np.stack(
            [_by_asset(regressors[k], like, f"{what} {k!r}", True) for k in labels], -1
        )
    else:
        table = _on_rows(regressors, like, what)
        numbered = table.columns.equals(pd.RangeIndex(table.shape[1]))
        labels = list(table.columns + 1 if numbered else table.columns)
        array = np.broadcast_to(table.to_numpy()[:, None], (*like.shape, len(labels)))
    for k, label in enumerate(labels):
        gaps = np.isnan(array[..., k]) & like.notna().to_numpy()
        reject_cells(gaps, like, f"{what} {label!r}", "is missing; fill it or drop that row")
    return array, tuple(map(str, labels))


def _memberships(memberships: Any, like: pd.DataFrame) -> np.ndarray:
    """(rows, assets) labels, or (rows, assets, states) weights from a dict or a 3-D array."""
    if isinstance(memberships, Mapping):
        layers = [memberships[state] for state in sorted(memberships)]
    elif np.ndim(memberships) == 3:
        layers = list(np.moveaxis(np.asarray(memberships), -1, 0))
    else:
        return _by_asset(memberships, like, "memberships")
    return np.stack([_by_asset(layer, like, "memberships") for layer in layers], -1)


def _on_rows(data: Any, like: pd.DataFrame, what: str) -> pd.DataFrame:
    """Labelled rows are matched by label, and rows without labels by position."""
    table = finite_table(data, what)
    if table.index.equals(like.index):
        return table
    unlabelled = not isinstance(data, pd.DataFrame | pd.Series)
    if unlabelled or (table.index.equals(pd.RangeIndex(len(table))) and len(table) == len(like)):
        if len(table) != len(like):
            raise InputError(f"{what} has {len(table)} rows, and {len(like)} are needed")
        return table.set_axis(like.index)
    shared = table.index.isin(like.index)
    if not shared.any():
        raise InputError(
            f"{what} shares no date with the returns: it starts {row_name(table.index[0])}, and "
            f"they start {row_name(like.index[0])}"
        )
    between = np.flatnonzero(shared)[[0, -1]]
    lost = table.iloc[between[0] : between[1]][~shared[between[0] : between[1]]].dropna(how="all")
    if len(lost) and not what.startswith(REGRESSORS):
        warn(
            f"{what} has {len(lost)} rows that the returns lack, the first "
            f"{row_name(lost.index[0])}; they are not used"
        )
    return table.reindex(like.index)


def _by_asset(data: Any, like: pd.DataFrame, what: str, may_share: bool = False) -> np.ndarray:
    table = _on_rows(data, like, what)
    one_column = table.shape[1] == 1 and (not isinstance(data, pd.DataFrame) or like.shape[1] == 1)
    if one_column and (may_share or like.shape[1] == 1):
        return np.broadcast_to(table.to_numpy(copy=True), like.shape)
    if not isinstance(data, pd.DataFrame | pd.Series):
        if table.shape != like.shape:
            raise InputError(f"{what} has shape {table.shape}, and {like.shape} is needed")
        return table.to_numpy(copy=True)
    if absent := [asset for asset in like.columns if asset not in table.columns]:
        raise InputError(f"{what} has no column for {name_some(map(printable, absent))}")
    return table[like.columns].to_numpy(copy=True)
