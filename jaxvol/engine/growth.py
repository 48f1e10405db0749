"""Continue a dataset with new rows, or with the whole table again."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.model import Model
from jaxvol.data import notices
from jaxvol.data.containers import as_pandas
from jaxvol.data.history import changed_cells
from jaxvol.data.labels import dates_of, row_name
from jaxvol.data.names import printable
from jaxvol.data.returns import kind_of_returns
from jaxvol.data.tables import finite_table
from jaxvol.engine.inputs import REGRESSORS, Dataset, aligned, say
from jaxvol.errors import InputError, name_some, warn

_REDO = "to accept the change and redo the work from there, pass redo=True (--redo)"


class Growth(NamedTuple):
    data: Dataset
    first: int
    """The first row that is new or has changed."""


def with_rows(
    old: Dataset, tables: Mapping[str, Any], redo: bool, owner: str, models: Iterable[Model] = ()
) -> Growth:
    """`tables` holds the arguments of a call. Without a dated "sample_weight", new rows get 0."""
    tables = {name: _as_rows(old, x) for name, x in tables.items() if x is not None}
    passed = {*tables, *tables.get("measures", ())} - {"measures"}
    needed, optional = old.given - {"sample_weight"}, {"sample_weight"} & set(old.panel.series)
    if passed - optional != needed:
        raise InputError(
            f"the {owner} was made with {', '.join(sorted(needed))}, so it needs new rows of just "
            f"those; got {', '.join(sorted(passed)) or 'none'}"
        )
    main = "returns" if "returns" in tables else "realized"
    kind = kind_of_returns(tables[main])
    tables[main] = _with_own_assets(old, tables[main], main, owner)
    growth = joined(old, aligned(**tables), redo, owner)
    data, first = growth
    if first < len(data.index):
        # Rows in other units would also pass for jumps, and one cause is enough.
        table = data.table(data.panel.returns)
        powers = {"returns": 1, "realized": 2} | dict.fromkeys(tables.get("measures", ()), 2)
        powers |= {name: power for model in models for name, power in model._measures.items()}
        say(
            (_about_scale_from(data, first, powers) if first else [])
            or notices.about_returns(table, first, kind)
        )
    return growth


def joined(old: Dataset, new: Dataset, redo: bool, owner: str, whole: bool = False) -> Growth:
    """Where `new` repeats old rows, they keep their old values unless history really changed.

    `whole` says that `new` cannot be the new rows alone.
    """
    if not isinstance(redo, bool):
        raise InputError(f"redo must be True or False; got {redo!r}")
    what = "returns" if "returns" in old.given else "realized"
    _check_assets(old, new.assets, what, owner)
    if new.panel.columns != old.panel.columns:
        raise InputError(f"expected the columns {old.panel.columns}; got {new.panel.columns}")
    before, order = _arrays(old), new.assets.get_indexer(old.assets)
    after = {name: x[:, order] for name, x in _arrays(new).items()}
    labels, new_labels, start, shared = _overlap(old, new, after, what, owner, whole)

    # `cut` is the row at which the new table takes over.
    cut, arrived = start + shared, []
    changes = [] if cut == len(labels) else [_about_dates(labels, new_labels, start, shared)]
    for name, values in after.items():
        past, again = before[name][start : start + shared], values[:shared]
        changed, late = _differences(past, again, start > 0)
        if changed.any():
            cut = min(cut, start + int(np.nonzero(changed)[0][0]))
            changes.insert(0, _about_values(name, changed, past, again, labels[start:], old.assets))
        if late.any():
            before[name] = before[name].copy()
            before[name][start : start + shared][late] = again[late]
            arrived.append(start + int(np.nonzero(late)[0][0]))
    if changes and not redo:
        raise InputError(printable(f"history has changed: {'; '.join(changes)}; {_REDO}"))
    index = labels[:cut].append(new_labels[cut - start :]) if cut else new_labels
    if changes:
        warn(printable(f"history has changed, and is redone from there: {'; '.join(changes)}"))
    elif len(index) == len(labels):
        index = old.index
    if missing := set(before) - set(after):  # Weights, which rows that are only filtered lack.
        added = np.zeros((len(new_labels), len(old.assets)))
        for name in missing:
            added[:shared] = before[name][start : start + shared]
            after[name] = added
    merged = {k: np.concatenate([x[:cut], after[k][cut - start :]]) for k, x in before.items()}
    constants = {**old.panel.constants, **new.panel.constants}
    data = Dataset.of(
        index, old.assets, merged.pop("returns"), merged, old.panel.columns, constants
    )
    return Growth(data, min([cut, *arrived]))


def _arrays(data: Dataset) -> dict[str, np.ndarray]:
    return {"returns": data.panel.returns, **data.panel.series}


def _differences(old: np.ndarray, new: np.ndarray, starts_later: bool) -> tuple[np.ndarray, ...]:
    """The cells that changed, and those that have come in late, after an asset's last value."""
    changed = changed_cells(old, new)
    if not changed.any():
        return changed, changed
    if starts_later:  # An asset's first price there gives no return.
        changed &= np.maximum.accumulate(~np.isnan(new), axis=0) | np.isnan(new).all(axis=0)
    late = changed & ~np.maximum.accumulate(~np.isnan(old[::-1]), axis=0)[::-1]
    return changed & ~late, late


def _about_values(
    name: str,
    changed: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    labels: pd.Index,
    assets: pd.Index,
) -> str:
    cell = tuple(int(x[0]) for x in np.nonzero(changed))
    was, now = ("missing" if np.isnan(x[cell]) else f"{x[cell]:.6g}" for x in (old, new))
    what = "the return" if name == "returns" else name
    text = f"{what} of {assets[cell[1]]} {row_name(labels[cell[0]])} was {was} and is now {now}"
    if (count := np.count_nonzero(changed)) > 1:
        touched = assets[changed.reshape(*changed.shape[:2], -1).any(axis=(0, 2))]
        text += f" ({count:,} values differ, of {name_some(touched)})"
    return text


def _about_dates(old: pd.Index, new: pd.Index, start: int, shared: int) -> str:
    lost = old[start + shared]
    if lost in new:
        return f"there is a new row {row_name(new[shared])}"
    return f"the row {row_name(lost)} is gone"


def _overlap(
    old: Dataset, new: Dataset, after: dict[str, np.ndarray], what: str, owner: str, whole: bool
) -> tuple[pd.Index, pd.Index, int, int]:
    """Both tables' labels, the old row at which the new table starts, and the rows that agree."""
    labels, new_labels, keys, new_keys = _comparable(old.index, new.index)
    numbered = labels.dtype.kind in "iu"
    if numbered and keys is labels and new_labels.equals(pd.RangeIndex(len(new_labels))):
        # Rows without labels are the whole table only if they begin as the old ones do.
        past, again = _arrays(old)[what], after[what][: len(labels)]
        repeats = (
            len(past) == len(again) and changed_cells(past, again)[~np.isnan(past)].mean() < 0.5
        )
        new_labels = new_keys = new_labels + (labels[0] if repeats or whole else labels[-1] + 1)
    try:
        alike = numbered == (new_labels.dtype.kind in "iu")
        follows, reaches = alike and new_keys.min() > keys[-1], alike and new_keys.max() >= keys[-1]
    except TypeError:
        follows = reaches = False
    if follows and not whole:
        return labels, new_labels, len(labels), 0
    if not reaches or follows or (len(new_keys) == 1 < len(keys)):
        span = f"start {row_name(new_keys[0])} and end {row_name(new_keys[-1])}"
        need = "must repeat" if whole else "must follow"
        raise InputError(
            f"the new {what} {span}, but {need} the {owner}'s last row, {row_name(keys[-1])}"
            + ", or be the whole table again" * (not whole)
        )
    start = int(np.argmax(keys >= new_keys[0]))
    count = min(len(keys) - start, len(new_keys))
    same = np.asarray(keys[start : start + count] == new_keys[:count])
    return labels, new_labels, start, count if same.all() else int(same.argmin())


def _comparable(old: pd.Index, new: pd.Index) -> tuple[pd.Index, ...]:
    """Labels that can be joined, which are the dates if the spellings differ, and their order."""
    old_dates, new_dates = dates_of(old), dates_of(new)
    if old_dates is None or new_dates is None:
        return old, new, old if old_dates is None else old_dates, new
    if old_dates.tz is not None and new_dates.tz is not None:
        new_dates = new_dates.tz_convert(old_dates.tz)
    if old.dtype == new.dtype:
        try:  # Read together, the old rows show whether the day or the month is first.
            return old, new, old_dates, pd.DatetimeIndex(dates_of(old.append(new)))[len(old) :]
        except InputError:
            pass
    return old_dates, new_dates, old_dates, new_dates


def _as_rows(old: Dataset, rows: Any) -> Any:
    """A Series by asset, such as `table.iloc[-1]`, is one row."""
    if isinstance(rows, Mapping):
        return {name: _as_rows(old, x) for name, x in rows.items()}
    if isinstance(rows, pd.Series) and set(rows.index) == set(old.assets):
        return rows.to_frame().T
    return rows


def _check_assets(old: Dataset, assets: pd.Index, what: str, owner: str) -> None:
    if strangers := sorted(map(printable, set(assets) ^ set(old.assets))):
        raise InputError(
            f"the new {what} must have the {owner}'s assets; they differ in {name_some(strangers)}"
        )


def _with_own_assets(old: Dataset, rows: Any, what: str, owner: str) -> pd.DataFrame:
    rows = as_pandas(rows, what)
    finite_table(rows, what)  # Only to check: the rows are sorted with the other inputs.
    table = pd.DataFrame(rows)
    if not isinstance(rows, pd.DataFrame) and table.shape[1] == len(old.assets):
        table = table.set_axis(old.assets, axis=1)
    _check_assets(old, table.columns, what, owner)
    return table[old.assets]


def _about_scale_from(data: Dataset, first: int, powers: Mapping[str, int]) -> list[str]:
    lines = []
    for name, values in _arrays(data).items():
        if name in REGRESSORS:
            for k, label in enumerate(data.panel.columns[name]):
                table, what = data.table(values[..., k]), f"{name} {label!r}"
                lines += notices.about_new_scale(table, first, what, pooled=False)
        elif name in powers:
            lines += notices.about_new_scale(data.table(values), first, name, powers[name])
    return lines
