"""From the tables that a user passes to one checked, aligned panel."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol.core.model import Model
from jaxvol.core.panel import Panel
from jaxvol.core.windows import BY_AGE
from jaxvol.data import notices
from jaxvol.data.containers import as_pandas, is_stacked, unpacked
from jaxvol.data.labels import dated, dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import kind_of_returns
from jaxvol.data.tables import finite_table, reject_cells
from jaxvol.data.zones import comparable
from jaxvol.engine import weights
from jaxvol.errors import InputError, name_some, warn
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
        constants: Mapping[str, np.ndarray] | None = None,
    ) -> "Dataset":
        dates = dates_of(index)
        dates = index if dates is None else dates.tz_localize(None)
        panel = Panel(returns, tuple(assets), np.asarray(dates), series, columns, constants or {})
        return cls(panel, index, assets)

    @property
    def given(self) -> set[str]:
        has_returns = "realized" not in self.panel.series or not np.isnan(self.panel.returns).all()
        by_age = ["sample_weight"] * (BY_AGE in self.panel.constants)
        return {*self.panel.series, *by_age, *(["returns"] if has_returns else [])}

    def table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.index, self.assets)

    def panel_for(self, model: Model, loss: Loss) -> Panel:
        """The panel without the inputs that this model does not use."""
        used = used_inputs(model, loss)
        series = {name: x for name, x in self.panel.series.items() if name in used}
        return self.panel.replace(series=series)

    @functools.cached_property
    def digest(self) -> str:
        labels = repr([list(map(str, x)) for x in (self.index, self.assets)]).encode()
        constants = map(np.ndarray.tobytes, self.panel.constants.values())
        return self.panel.digest(b"".join([labels, *constants]))

    def last_observed(self, observed: np.ndarray) -> pd.Series:
        """For each asset the date, or else the label, of its last row among the `observed`."""
        dates = None if isinstance(self.index, pd.PeriodIndex) else dates_of(self.index)
        labels = self.index.to_flat_index() if dates is None else dates
        last = labels[len(labels) - 1 - observed[::-1].argmax(axis=0)]
        return pd.Series(last, self.assets, name="as_of").where(observed.any(axis=0))


def used_inputs(model: Model, loss: Loss) -> set[str]:
    return {*model.requires, *model.accepts(loss)}


def build_dataset(
    returns: Any = None,
    realized: Any = None,
    x_mean: Any = None,
    x_variance: Any = None,
    *,
    sample_weight: Any = None,
    longest_window: int | None = None,
    **others: Any,
) -> Dataset:
    """The aligned data, with one warning of all in them that looks wrong."""
    dated_weight = None if callable(sample_weight) else sample_weight
    data = aligned(returns, realized, x_mean, x_variance, dated_weight, **others)
    if callable(sample_weight):
        data = weighted_by_age(data, sample_weight, longest_window)
    if returns is not None:
        table, measured = data.table(data.panel.returns), data.panel.series.get("realized")
        say(notices.about_sample(table, measured, kind_of_returns(returns)))
    return data


def weighted_by_age(data: Dataset, function: Any, longest_window: int | None) -> Dataset:
    with jax.enable_x64(True):
        table = weights.by_age(function, longest_window or len(data.index))
    return Dataset(data.panel.replace(constants={BY_AGE: table}), data.index, data.assets)


def say(lines: list[str]) -> None:
    if lines:
        warn("\n".join(map(printable, lines)))


def aligned(
    returns: Any = None,
    realized: Any = None,
    x_mean: Any = None,
    x_variance: Any = None,
    sample_weight: Any = None,
    measures: Any = None,
    **others: Any,
) -> Dataset:
    """`measures` holds tables that cannot be negative. Each of the `others` may have layers."""
    if returns is None and realized is None:
        raise InputError("give returns, or realized= for a model that needs only that")
    what = "realized" if returns is None else "returns"
    given = as_pandas(realized if returns is None else returns, what)
    ordered = finite_table(given, what)
    if ordered.empty:
        raise InputError(f"there are no data: {len(ordered)} rows of {ordered.shape[1]} assets")
    # Inputs without labels run beside the rows as they were given, so all are sorted afterwards.
    in_order = isinstance(given, np.ndarray) or given.index.equals(ordered.index)
    main = ordered if in_order else ordered.reindex(given.index)
    values = np.full(main.shape, np.nan) if returns is None else main.to_numpy(copy=True)
    series, columns = {}, {}
    if realized is not None:
        series["realized"] = _by_asset(realized, main, "realized")
        reject_cells(
            series["realized"] < 0, main, "the realized variance", "is negative; it is never a log"
        )
    if measures is not None and not isinstance(measures, Mapping):
        raise InputError(
            f"measures must be a dict of tables by name; got {type(measures).__name__}"
        )
    for name, table in (measures or {}).items():
        if name in ("returns", "realized", "mask", "sample_weight", *REGRESSORS, *others):
            raise InputError(f"{name!r} cannot be a name in measures")
        series[name] = _by_asset(table, main, f"measures[{name!r}]")
        reject_cells(series[name] < 0, main, f"measures[{name!r}]", "is negative")
    for name, regressors in zip(REGRESSORS, (x_mean, x_variance), strict=True):
        if regressors is not None:
            series[name], columns[name] = regressor_array(regressors, main, name)
    series |= {name: _layered(x, main, name) for name, x in others.items() if x is not None}
    if sample_weight is not None:
        by_cell = _by_asset(sample_weight, main, "sample_weight", may_share=True)
        series["sample_weight"] = weights.check_dated(by_cell, main)
    if not in_order:
        rows = main.index.get_indexer(ordered.index)
        values, series = values[rows], {name: x[rows] for name, x in series.items()}
    return Dataset.of(ordered.index, main.columns, values, series, columns)


def regressor_tables(regressors: Any, what: str) -> Any:
    """One table for all assets, or a dict of tables by name, which a stacked panel also gives."""
    if not isinstance(regressors, Mapping):
        regressors = unpacked(regressors, what)
        if not is_stacked(regressors):
            return regressors
        unnamed = regressors.ndim == 1 and regressors.name is None
        regressors = {1: regressors} if unnamed else dict(pd.DataFrame(regressors).items())
    return {name: as_pandas(x, f"{what} {name!r}") for name, x in regressors.items()}


def regressor_array(
    regressors: Any, like: pd.DataFrame, what: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """(rows, assets, k) from a table shared by all assets, or a dict of tables by asset."""
    regressors = regressor_tables(regressors, what)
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


def _layered(data: Any, like: pd.DataFrame, what: str) -> np.ndarray:
    """(rows, assets) from a table, or (rows, assets, layers) from a dict or a 3-D array."""
    if isinstance(data, Mapping):
        layers = [data[key] for key in sorted(data)]
    elif (data := as_pandas(data, what)).ndim == 3:
        layers = list(np.moveaxis(data, -1, 0))
    else:
        return _by_asset(data, like, what)
    return np.stack([_by_asset(layer, like, what) for layer in layers], -1)


def _on_rows(data: Any, like: pd.DataFrame, what: str) -> pd.DataFrame:
    """Labelled rows are matched by date or label, and rows without labels by position."""
    table = finite_table(data, what)
    if table.index.dtype == like.index.dtype and table.index.equals(like.index):
        return table
    unlabelled = not isinstance(data, pd.DataFrame | pd.Series)
    if unlabelled or (table.index.equals(pd.RangeIndex(len(table))) and len(table) == len(like)):
        if len(table) != len(like):
            raise InputError(f"{what} has {len(table)} rows, and {len(like)} are needed")
        return table.set_axis(like.index)
    rows = like.index
    if (dates := dates_of(rows)) is not None:
        table, rows = dated(table, what), dates
        if isinstance(table.index, pd.DatetimeIndex):
            own, rows = comparable(table.index, dates, f"{what} and the returns")
            table = table.set_axis(own)
    shared = table.index.isin(rows)
    if not shared.any():
        raise InputError(
            f"{what} shares no date with the returns: it starts {row_name(table.index[0])}, and "
            f"they start {row_name(rows[0])}"
        )
    between = np.flatnonzero(shared)[[0, -1]]
    lost = table.iloc[between[0] : between[1]][~shared[between[0] : between[1]]].dropna(how="all")
    if len(lost) and not what.startswith((*REGRESSORS, "sample_weight")):
        warn(
            f"{what} has {len(lost)} rows that the returns lack, the first "
            f"{row_name(lost.index[0])}; they are not used"
        )
    return table.reindex(rows).set_axis(like.index)


def _by_asset(data: Any, like: pd.DataFrame, what: str, may_share: bool = False) -> np.ndarray:
    data = as_pandas(data, what)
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
