"""Checking and aligning the dates x assets tables that every evaluation function takes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.containers import as_pandas
from jaxvol.data.labels import dates_of
from jaxvol.data.tables import Table as Table
from jaxvol.data.tables import finite_table
from jaxvol.errors import InputError, name_some, warn

Models = Mapping[Any, Table]

# Two losses closer than this, relative to their size, differ by rounding alone.
ROUNDING = 1e-12


def checked_table(data: Table, what: str) -> pd.DataFrame:
    """A `finite_table` that can be aligned: it has rows, each once, and numbered ones in order."""
    table = finite_table(data, what)
    if table.empty:
        raise InputError(f"{what} is empty")
    if table.index.has_duplicates:
        repeats = table.index[table.index.duplicated()].unique()
        raise InputError(f"{what} repeats these rows: {name_some(repeats)}")
    if table.index.dtype.kind in "iuf":
        table = table.sort_index()
    return labelled(table.to_numpy(), table)


def labelled(values: np.ndarray, like: pd.DataFrame) -> pd.DataFrame:
    """`values` with the dates and assets of `like`."""
    return pd.DataFrame(values, index=like.index, columns=like.columns, copy=False)


def shaped_like(given: Any, table: pd.DataFrame) -> pd.DataFrame | pd.Series:
    """A Series if the caller gave one series, else the table."""
    return table.iloc[:, 0] if as_pandas(given).ndim == 1 else table


def reject(bad: np.ndarray, table: pd.DataFrame, problem: str, hint: str = "") -> None:
    """Raise an error that names the first cell of `table` where `bad` holds, if there is one."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        place = f"for asset {table.columns[column]} on {_label(table.index[row])}"
        count = f"value {table.iat[row, column]:g}; {bad.sum()} in all"
        raise InputError(f"{problem} {place} ({count})" + (f". {hint}" if hint else ""))


def _label(label: Hashable) -> str:
    is_day = isinstance(label, pd.Timestamp) and label == label.normalize()
    return f"{label:%Y-%m-%d}" if is_day else str(label)


def align(
    tables: Mapping[str, Table], references: Mapping[str, Table] | None = None
) -> tuple[list[pd.DataFrame], pd.Index]:
    """Put `tables`, then `references`, on one grid by label; the keys name them in messages.

    The grid has every date, because a reference's earlier rows are its history, and the assets of
    `tables`, all of which each reference must have. Also returns the dates of `tables` alone.
    """
    references = references or {}
    given = {what: as_pandas(data, what) for what, data in {**tables, **references}.items()}
    frames = {what: checked_table(data, what) for what, data in given.items()}
    if all(frame.shape[1] == 1 for frame in frames.values()):
        # A Series' name is as often a model's as an asset's, so it never decides a match.
        named = [frames[what] for what in given if isinstance(given[what], pd.DataFrame)]
        asset = (named or list(frames.values()))[-1].columns
        for what in given:
            if not isinstance(given[what], pd.DataFrame):
                frames[what] = frames[what].set_axis(asset, axis=1)

    frames, spelled = _by_date(frames)
    first_name, first = next(iter(frames.items()))
    assets, own_dates, dates = first.columns, first.index, first.index
    for what, frame in frames.items():
        _require_overlap(first_name, first, what, frame, dates)
        dates = dates if dates.equals(frame.index) else dates.union(frame.index)
        if what in tables:
            assets, own_dates = assets.append(frame.columns[~_among(frame.columns, assets)]), dates
        elif len(unknown := assets[~_among(assets, frame.columns)]):
            raise InputError(
                f"{what} has no column for {name_some(unknown)}; it has {name_some(frame.columns)}."
                " Columns are assets: give several models as a dict, name -> table"
            )
    aligned = [frame.reindex(index=dates, columns=assets) for frame in frames.values()]
    return [frame.set_axis(spelled(dates)) for frame in aligned], spelled(own_dates)


def _among(labels: pd.Index, others: pd.Index) -> np.ndarray:
    """`isin`, which is slow for text, and needless in the usual case."""
    return np.ones(len(labels), bool) if labels.equals(others) else labels.isin(others)


def _by_date(
    frames: dict[str, pd.DataFrame],
) -> tuple[dict[str, pd.DataFrame], Callable[[pd.Index], pd.Index]]:
    """The frames indexed by their dates, and a way back to the labels if all spell them alike."""
    indexes = [frame.index for frame in frames.values()]
    native = all(isinstance(index, pd.DatetimeIndex) for index in indexes)
    dates: list[Any] = [] if native else [dates_of(index) for index in indexes]
    if native or any(x is None for x in dates) or len({x.tz is None for x in dates}) > 1:
        return frames, lambda index: index
    frames = {what: x.set_axis(d) for (what, x), d in zip(frames.items(), dates, strict=True)}
    if len({index.dtype for index in indexes}) > 1:
        return frames, lambda index: index
    labels, known = indexes[0].append(indexes[1:]), dates[0].append(dates[1:])
    first = ~known.duplicated()
    return frames, lambda index: labels[first][known[first].get_indexer(index)]


def _require_overlap(
    first_name: str, first: pd.DataFrame, what: str, frame: pd.DataFrame, dates: pd.Index
) -> None:
    zoned = {getattr(index, "tz", None) is not None for index in (dates, frame.index)}
    if len(zoned) > 1:
        raise InputError(f"only one of {first_name} and {what} has a time zone on its dates")
    if not _among(frame.index, dates).any():
        raise InputError(
            f"{first_name} (from {first.index[0]!r}) and {what} (from {frame.index[0]!r}) "
            "have no date in common"
        )
    if not _among(frame.columns, first.columns).any():
        raise InputError(
            f"{first_name} ({name_some(first.columns)}) and {what} ({name_some(frame.columns)}) "
            "have no asset in common. Columns are assets: give several models as a dict, "
            "name -> table"
        )


def describe_models(models: Models, what: str, least: int = 1) -> dict[str, Table]:
    """The models' tables, keyed by the words that messages use for them."""
    if not isinstance(models, Mapping):
        raise InputError(f"{what} must be a dict, model name -> table, got {type(models).__name__}")
    if len(models) < least:
        raise InputError(f"{what} must hold at least {least} model(s), got {len(models)}")
    return {f"{what}[{name!r}]": table for name, table in models.items()}


def common_cells(
    present: Mapping[Any, np.ndarray], assets: pd.Index, what: str = "forecast"
) -> tuple[np.ndarray, int]:
    """The cells that every model has, and how many others some model has; warns of the latter."""
    stacked = np.stack(list(present.values()))
    common, some = stacked.all(axis=0), stacked.any(axis=0)
    lacking = name_some(name for name, has in present.items() if (some & ~has).any())
    if not common.any():
        cause = f" (missing for {lacking})" if lacking else ""
        raise InputError(f"there is no date and asset on which every model has a {what}{cause}")
    left_out = some & ~common
    if left_out.any():
        warn(
            f"{left_out.sum()} of {some.sum()} asset-days are left out of the comparison, because "
            f"{lacking} had no {what} there (assets: {name_some(assets[left_out.any(axis=0)])})"
        )
    return np.asarray(common), int(left_out.sum())


def pack(values: np.ndarray) -> np.ndarray:
    """Move each column's observations to the top, in order, so that row k is its k-th own day."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return np.take_along_axis(values, np.argsort(missing, axis=0, kind="stable"), axis=0)


def column_means(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Means that skip NaN, and are NaN without a warning where nothing is left."""
    count = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def origin_rows(observed: np.ndarray, horizon: int) -> np.ndarray:
    """For each target cell the row of its origin, `horizon` own observations earlier; else -1."""
    rows = pack(np.where(observed, np.arange(len(observed))[:, None], np.nan))
    position = observed.cumsum(axis=0) - observed - horizon
    origins = np.take_along_axis(rows, np.maximum(position, 0), axis=0)
    return np.where(position >= 0, origins, -1).astype(int)


def known_at_origin(
    values: np.ndarray, origins: np.ndarray, running: Callable[[pd.DataFrame], Any]
) -> np.ndarray:
    """A running statistic of each column's own observations, as it stood at each cell's origin.

    `running` gets the packed columns; its row k must depend on rows 0..k only. It may stack
    several statistics on a leading axis.
    """
    statistic = np.asarray(running(pd.DataFrame(pack(values))), dtype=float)
    seen = np.take_along_axis((~np.isnan(values)).cumsum(axis=0), np.maximum(origins, 0), axis=0)
    latest = statistic[..., np.maximum(seen - 1, 0), np.arange(values.shape[1])]
    return np.where((origins >= 0) & (seen > 0), latest, np.nan)


def warn_untested(result: pd.DataFrame, test: str, needs: str, column: str = "pvalue") -> None:
    """Name the assets for which a test could not be computed."""
    if len(untested := result.index[result[column].isna()]):
        warn(f"{test} is NaN for {name_some(untested)}: it needs {needs}")
