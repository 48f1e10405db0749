"""Axes, legends and tick labels, with users' names kept as plain text."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, name_some
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Otherwise matplotlib reads whatever stands between two dollar signs as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
GRAY = "0.72"
MOST_LINES = 10
_MOST_TICKS = 40
_LONGEST_HOLIDAY = 10


def one_axes(ax: "Axes | None", size: tuple[float, float] = (8, 3.6)) -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")
    return ax


def four_axes(ax: Any) -> np.ndarray:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(2, 2, figsize=(10, 6), layout="constrained")[1]
    if np.size(ax) != 4:
        raise InputError(f"this plot has four panels, so ax must hold four axes; got {np.size(ax)}")
    for each in np.ravel(ax):
        one_axes(each)
    return np.asarray(ax)


def legend(ax: "Axes", handles: Sequence[Any], names: Iterable[Any], **options: Any) -> None:
    # The names go in afterwards, because a legend drops those that begin with an underscore.
    box = ax.legend(handles, ["name"] * len(handles), fontsize="small", **options)
    for handle, entry, name in zip(handles, box.get_texts(), names, strict=True):
        entry.set(text=label(name), **PLAIN)
        handle.set_label(label(name))


def name_ticks(axis: Any, names: Sequence[Any] | pd.Index, most: int = _MOST_TICKS) -> None:
    """Label the positions 0, 1, ..., or as many of them as can be read."""
    places = range(0, len(names), -(-len(names) // most))
    texts = [label(names[place]) for place in places]
    upright = axis.axis_name == "x" and sum(len(text) + 2 for text in texts) > 60
    size = "x-small" if len(texts) > 20 else "small"
    axis.set_ticks(places, texts, rotation=90 * upright, fontsize=size, **PLAIN)


def time_axis(ax: "Axes", index: pd.Index) -> np.ndarray:
    """Where rows go along the horizontal axis, which is set up for them."""
    from matplotlib import dates

    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return index.tz_localize(None).to_numpy()
    if index.dtype.kind in "iuf":
        return index.to_numpy()
    name_ticks(ax.xaxis, index, most=5)
    return np.arange(len(index))


def lines(ax: "Axes", x: np.ndarray, table: pd.DataFrame, **style: Any) -> list[Any]:
    """One line a column. Holidays are bridged, and longer holes left open."""
    kept = table.notna() | table.ffill(limit=_LONGEST_HOLIDAY).isna()
    return [
        ax.plot(x[rows], y[rows], **{"linewidth": 1.1, **style})[0]
        for y, rows in zip(table.to_numpy().T, kept.to_numpy().T, strict=True)
    ]


def one_asset(assets: pd.Index, asset: Any, what: str) -> Any:
    """The asset named, or the only one."""
    if asset is None and len(assets) != 1:
        raise InputError(f"{what} has {len(assets)} assets; choose asset= from {name_some(assets)}")
    if asset is not None and asset not in list(assets):
        raise InputError(f"{what} has no asset {asset!r}; it has {name_some(assets)}")
    return assets[0] if asset is None else asset
