"""How a book's risk has changed since an earlier night, split into trades and market.

The earlier book is carried to tonight's prices and measured with tonight's fit. What that adds to
the earlier figure is the market's part, and the rest is the trades'.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, JaxvolWarning
from jaxvol.report.text import label, listed

Night = Mapping[str, Any]
"""The content of a `risk.json`."""

MEASURES = ("value_at_risk", "expected_shortfall")
# With another of these, the figures mean something else.
_MEANING = ("level", "es_level", "base")
_METHOD = ("model", "method", "filter", "proxies", "exclude", "seed", "paths", "window", "jaxvol")
_NAMES = {"jaxvol": "version", "es_level": "ES level", "base": "base currency"}
# The first release recorded no filter, and had only this one.
_UNRECORDED = {"filter": "assets"}
# An export rounds its values, and a difference below this share of a position is no trade.
_ROUNDING = 1e-6


def earlier_night(last_run: Night | None, as_of: str) -> dict[str, Any] | None:
    """What tonight is compared with. A rerun keeps the night that its first run had."""
    if last_run is not None and last_run.get("as_of") == as_of:
        last_run = last_run.get("previous")
    if not isinstance(last_run, Mapping):
        return None
    kept = ("as_of", "positions", *MEASURES, *_MEANING, *_METHOD)
    return {key: last_run[key] for key in kept if key in last_run}


def change_since(
    before: Night, tonight: Night, risk: Any, returns: pd.DataFrame, priced: Collection[Any]
) -> dict[str, Any]:
    """`since`, a `remark`, and each measure's `before`, `market`, `trades` and `now` by horizon.

    `priced` are the assets whose returns are in the book's currency.
    """
    since = before.get("as_of")
    found: dict[str, Any] = {"since": since, "remark": None, "changed_settings": []}
    if not _is_whole(before):
        return found | {"since": None, "remark": "The last run's risk.json is incomplete."}
    if other := _differing(before, tonight, _MEANING):
        return found | {"remark": f"The figures of {since} had another {listed(other)}."}
    dates = [label(date) for date in returns.index]
    if since not in dates[:-1]:
        return found | {"remark": f"The last run's date, {since}, is no earlier row of the data."}

    found["changed_settings"] = changed = _differing(before, tonight, _METHOD)
    if changed:
        found["remark"] = f"The market's part includes the change of {listed(changed)}."
    try:
        growth = np.exp(returns.iloc[dates.index(since) + 1 :].sum())
        untraded = _without_trades(before["positions"], growth[list(priced)], risk)
    except InputError as error:
        untraded = None
        found["remark"] = f"The change cannot be split: {error}."
        found["remark"] += f" It includes the change of {listed(changed)}." * bool(changed)
    for measure in MEASURES:
        found[measure] = {}
        for days in filter(before[measure].__contains__, tonight[measure]):
            old, new = before[measure][days], tonight[measure][days]
            split = {"market": None, "trades": None}
            if untraded is not None:
                between = float(getattr(untraded, measure)[int(days)])
                split = {"market": between - old, "trades": new - between}
            found[measure][days] = {"before": old, **split, "now": new}
    return found


def _is_whole(night: Night) -> bool:
    tables = [night.get(key) for key in ("positions", *MEASURES)]
    return isinstance(night.get("as_of"), str) and all(
        isinstance(table, Mapping)
        and all(isinstance(x, int | float) and np.isfinite(x) for x in table.values())
        for table in tables
    )


def _differing(before: Night, tonight: Night, keys: tuple[str, ...]) -> list[str]:
    known = {**tonight, **_UNRECORDED, "base": None, "proxies": None, "exclude": None, **before}
    if tonight["method"] != "historical":
        known["filter"] = tonight.get("filter")
    differing = [key for key in keys if (known.get(key) or None) != (tonight.get(key) or None)]
    return [_NAMES.get(key, key) for key in differing]


def _without_trades(positions: Mapping[str, float], growth: pd.Series, risk: Any) -> Any:
    assets = {str(asset): asset for asset in growth.index}
    if gone := [name for name in positions if name not in assets]:
        raise InputError(f"tonight has no prices in the book's currency for {listed(gone)}")
    carried = pd.Series({assets[k]: x * growth[assets[k]] for k, x in positions.items()})
    undone = carried.sub(risk.positions, fill_value=0)
    undone = undone[undone.abs() > _ROUNDING * carried.reindex(undone.index, fill_value=0).abs()]
    if undone.empty:
        return risk
    # Its warnings would be about a book that is no longer held.
    with warnings.catch_warnings(action="ignore", category=JaxvolWarning):
        return risk.what_if(undone)


def change_table(change: Mapping[str, Any]) -> pd.DataFrame:
    """Rows (measure, days), or none if the nights cannot be compared."""
    rows = {(x, int(days)): row for x in MEASURES for days, row in change.get(x, {}).items()}
    return pd.DataFrame(list(rows.values()), list(rows), dtype=float)
