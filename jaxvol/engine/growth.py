"""Continue a dataset with new rows, or with the whole table again."""

from collections.abc import Collection, Mapping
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
from jaxvol.data.skipped_days import skipped, too_soon
from jaxvol.data.tables import finite_table
from jaxvol.engine import universe
from jaxvol.engine.inputs import REGRESSORS, Dataset, aligned, say
from jaxvol.errors import InputError, name_some

_REDO = "to accept the change and redo the work from there, pass redo=True (--redo)"


class Growth(NamedTuple):
    data: Dataset
    first: np.ndarray
    """For each asset, the first row that is new or has changed."""
    notes: list[str]
    """What was done, for a warning."""
    is_redone: bool
    """Whether values that were saved have changed."""


class Rules(NamedTuple):
    """What may happen to a saved "fit" or "run", which is the `owner`."""

    owner: str
    models: Collection[Model] = ()
    redo: bool = False
    allow_gaps: bool = False


def with_rows(old: Dataset, tables: Mapping[str, Any], rules: Rules) -> Growth:
    """`tables` holds the arguments of a call. Without a dated "sample_weight", new rows get 0."""
    tables = {name: _as_rows(old, x) for name, x in tables.items() if x is not None}
    passed = {*tables, *tables.get("measures", ())} - {"measures"}
    needed, optional = old.given - {"sample_weight"}, {"sample_weight"} & set(old.panel.series)
    if passed - optional != needed:
        raise InputError(
            f"the {rules.owner} was made with {', '.join(sorted(needed))}, so it needs new rows of "
            f"just those; got {', '.join(sorted(passed)) or 'none'}"
        )
    main = "returns" if "returns" in tables else "realized"
    kind = kind_of_returns(tables[main])
    tables[main] = _labelled(old, tables[main], main, rules.owner)
    growth = joined(old, aligned(**tables), rules)
    data, lines = growth.data, []
    first = int(growth.first[: len(old.assets)].min())
    if first < len(data.index):
        powers = {"returns": 1, "realized": 2} | dict.fromkeys(tables.get("measures", ()), 2)
        powers |= {name: power for model in rules.models for name, power in model._measures.items()}
        # Rows in other units would also pass for jumps, and one cause is enough.
        lines = _about_scale_from(data, first, powers) if first else []
        known = data.table(data.panel.returns).iloc[:, : len(old.assets)]
        lines = lines or notices.about_returns(known, first, kind)
    if main == "returns" and len(data.assets) > len(old.assets):
        joining = data.table(data.panel.returns).iloc[:, len(old.assets) :]
        lines += notices.about_sample(joining, None, kind)
    say([*growth.notes, *lines])
    return growth


def joined(old: Dataset, new: Dataset, rules: Rules, whole: bool = False) -> Growth:
    """Where `new` repeats old rows, they keep their old values unless history really changed.

    `whole` says that `new` cannot be the new rows alone.
    """
    owner, _, redo, allow_gaps = rules
    for name, flag in (("redo", redo), ("allow_gaps", allow_gaps)):
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False; got {flag!r}")
    what = "returns" if "returns" in old.given else "realized"
    assets = universe.all_assets(old, new.assets, what, owner)
    if new.panel.columns != old.panel.columns:
        raise InputError(f"expected the columns {old.panel.columns}; got {new.panel.columns}")
    before, after = (universe.arrays_of(data, assets) for data in (old, new))
    labels, new_labels, start, shared = _overlap(old, new, after[what], what, owner, whole)
    rows, saved = slice(start, start + shared), ~np.isnan(before[what])
    # A column without any value is a failed download, and no change to history.
    absent = np.isnan(after[what]).all(axis=0)
    notes = universe.about_universe(old, assets, saved, absent & (len(new_labels) > shared), owner)
    may_gain = np.ones_like(saved)
    if owner == "run" and not redo:
        may_gain = universe.alters_no_forecast(saved, rules.models)

    # `cut` is the row at which the new table takes over.
    cut, gained, withheld = start + shared, np.zeros_like(saved), np.zeros_like(saved)
    changes = [] if cut == len(labels) else [_about_dates(labels, new_labels, start, shared)]
    for name, values in after.items():
        past, again = before[name][rows], values[:shared]
        again[:, absent] = past[:, absent]
        changed, appeared = _differences(past, again, start > 0)
        if name == "sample_weight":  # It is 0, and not NaN, where there was no observation.
            changed, appeared = changed & saved[rows], changed & ~saved[rows]
        if changed.any():
            cut = min(cut, start + int(np.nonzero(changed)[0][0]))
            changes.insert(0, _about_values(name, changed, past, again, labels[start:], assets))
        if appeared.any():
            cells = appeared.reshape(shared, len(assets), -1).any(axis=2)
            past[cells & may_gain[rows]] = again[cells & may_gain[rows]]
            if name in (what, "realized"):
                gained[rows] |= cells & may_gain[rows]
                withheld[rows] |= cells & ~may_gain[rows]
    if changes and not redo:
        raise InputError(printable(f"history has changed: {'; '.join(changes)}; {_REDO}"))
    index = labels[:cut].append(new_labels[cut - start :]) if cut else new_labels
    if changes:
        notes.append(f"history has changed, and is redone from there: {'; '.join(changes)}")
    elif len(index) == len(labels):
        index = old.index
    for name in set(before) - set(after):  # Weights, which rows that are only filtered lack.
        after[name] = np.zeros((len(new_labels), len(assets)))
        after[name][:shared] = before[name][rows]
    merged = {k: np.concatenate([x[:cut], after[k][cut - start :]]) for k, x in before.items()}
    constants = {**old.panel.constants, **new.panel.constants}
    values = merged[what]
    data = Dataset.of(index, assets, merged.pop("returns"), merged, old.panel.columns, constants)
    if not allow_gaps:
        notes += _about_gaps(old, saved, data, ~np.isnan(values), owner)
    if (back := gained & gained[:-1].any(axis=0) & assets.isin(old.assets)).any():
        notes.append(
            f"missing values have come in: {universe.cells_by_asset(back, labels, assets)}"
        )
    if withheld.any():
        notes.append(
            "values that the run lacks were left out, because they would alter saved forecasts: "
            f"{universe.cells_by_asset(withheld, labels, assets)}; redo=True (--redo) takes them in"
        )
    first = np.minimum(np.where(gained.any(axis=0), gained.argmax(axis=0), cut), cut)
    if redo:
        first[len(old.assets) :] = 0
    return Growth(data, first, notes, bool(changes))


def _differences(old: np.ndarray, new: np.ndarray, starts_later: bool) -> tuple[np.ndarray, ...]:
    """The cells whose value changed or is gone, and those that had none before."""
    changed = changed_cells(old, new)
    if not changed.any():
        return changed, changed
    if starts_later:  # An asset's first price there gives no return.
        changed &= np.maximum.accumulate(~np.isnan(new), axis=0) | np.isnan(new).all(axis=0)
    return changed & ~np.isnan(old), changed & np.isnan(old)


def _about_gaps(
    old: Dataset, saved: np.ndarray, data: Dataset, observed: np.ndarray, owner: str
) -> list[str]:
    """Refuse new rows that leave out trading days. An empty row counts as left out."""
    if old.panel.dates.dtype.kind != "M" or data.panel.dates.dtype.kind != "M" or not saved.any():
        return []
    known = pd.DatetimeIndex(old.panel.dates[saved.any(axis=1)])
    dates = pd.DatetimeIndex(data.panel.dates[observed.any(axis=1)])
    if misfit := too_soon(known, dates[dates > known[-1]]):
        raise InputError(
            f"{misfit}; the last saved row is at {known[-1]}. Give rows of the same period, time "
            "of day and zone, or pass allow_gaps=True (--allow-gaps) to take them as they are"
        )
    gaps, doubtful = skipped(known, dates[dates > known[-1]])
    if gaps:
        raise InputError(
            f"the new rows leave out trading days: {gaps}. The {owner}'s data end "
            f"{row_name(known[-1])}; give every return since then, for which prices must start on "
            "that date. If the market was shut, pass allow_gaps=True (--allow-gaps)"
        )
    return [f"there is no row for {doubtful}, which was taken for a holiday"] * bool(doubtful)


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
    old: Dataset, new: Dataset, values: np.ndarray, what: str, owner: str, whole: bool
) -> tuple[pd.Index, pd.Index, int, int]:
    """Both tables' labels, the old row at which the new table starts, and the rows that agree."""
    labels, new_labels, keys, new_keys = _comparable(old.index, new.index)
    numbered = labels.dtype.kind in "iu"
    if numbered and keys is labels and new_labels.equals(pd.RangeIndex(len(new_labels))):
        # Rows without labels are the whole table only if they begin as the old ones do.
        past, again = (
            universe.arrays_of(old, old.assets)[what],
            values[: len(labels), : len(old.assets)],
        )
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
    if (old_dates.tz is None) != (new_dates.tz is None):
        raise InputError(
            f"the saved dates have the time zone {old_dates.tz}, and the new ones {new_dates.tz}; "
            "give them the same by tz_localize"
        )
    if old_dates.tz is not None:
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
    if isinstance(rows, pd.Series) and _is_by_asset(old, rows.index):
        return rows.to_frame().T
    return rows


def _is_by_asset(old: Dataset, labels: pd.Index) -> bool:
    """Numbers may label rows as well as assets, so those must match exactly."""
    own, assets = set(labels), set(old.assets)
    return own == assets or (labels.dtype.kind not in "iuf" and bool(own & assets))


def _labelled(old: Dataset, rows: Any, what: str, owner: str) -> pd.DataFrame:
    """Columns without labels are the old assets, in their order."""
    rows = as_pandas(rows, what)
    finite_table(rows, what)  # Only to check: the rows are sorted with the other inputs.
    table = pd.DataFrame(rows)
    if not isinstance(rows, pd.DataFrame) and table.shape[1] == len(old.assets):
        return table.set_axis(old.assets, axis=1)
    if isinstance(rows, np.ndarray):
        raise InputError(
            f"the new {what} have {table.shape[1]} columns without labels, and the {owner} has "
            f"{len(old.assets)} assets"
        )
    # Other inputs without labels run beside the old assets.
    return table[old.assets] if set(table.columns) == set(old.assets) else table


def _about_scale_from(data: Dataset, first: int, powers: Mapping[str, int]) -> list[str]:
    lines = []
    for name, values in {"returns": data.panel.returns, **data.panel.series}.items():
        if name in REGRESSORS:
            for k, label in enumerate(data.panel.columns[name]):
                table, what = data.table(values[..., k]), f"{name} {label!r}"
                lines += notices.about_new_scale(table, first, what, pooled=False)
        elif name in powers:
            lines += notices.about_new_scale(data.table(values), first, name, powers[name])
    return lines
