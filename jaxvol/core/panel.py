"""The aligned NumPy data that a model may extend before the engine cuts it into windows."""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Panel:
    """The aligned data of a fit or a backtest, in NumPy.

    Args:
        returns: (rows, assets), NaN where missing; all NaN when no returns were given.
        assets: The column labels.
        dates: The row labels: datetime64 for dated data.
        series: Other inputs by name, each (rows, assets, ...).
        columns: For a series with a third axis, the labels along it.
        constants: Arrays without a time axis that every lane receives, named in `Model.constants`.
        notes: For the hooks of a user's model. jaxvol's own keep what they need in their `Host`.
    """

    returns: np.ndarray
    assets: tuple[Hashable, ...]
    dates: np.ndarray
    series: Mapping[str, np.ndarray] = field(default_factory=dict)
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)

    def replace(self, **changes: Any) -> "Panel":
        """A copy with these `changes` to its fields."""
        return dataclasses.replace(self, **changes)

    def with_series(self, **series: np.ndarray) -> "Panel":
        """A copy with more `series`, each (rows, assets, ...)."""
        return self.replace(series={**self.series, **series})

    def digest(self, labels: bytes) -> str:
        """The SHA-256 of `labels`, the returns and the series."""
        digest = hashlib.sha256(labels)
        for name, array in {"returns": self.returns, **dict(sorted(self.series.items()))}.items():
            digest.update(name.encode())
            digest.update(np.where(np.isnan(array), np.nan, array).tobytes())
        return digest.hexdigest()

    def place(self, row: int, asset: int) -> str:
        """'AAPL on 2020-03-16', for messages, from the positions `row` and `asset`."""
        date = self.dates[row]
        if isinstance(date, np.datetime64):
            return f"{self.assets[asset]} on {np.datetime_as_string(date, unit='auto')}"
        return f"{self.assets[asset]} in row {date}"


@dataclass(frozen=True)
class Schedule:
    """Which windows are estimated.

    Args:
        window: The observations in a window; with `expanding`, in the first one. None for a
            single fit.
        refit_every: Observations between estimates.
        expanding: Whether every window starts at the first observation.
        rows: The first rows that a single fit uses; None for all.
    """

    window: int | None = None
    refit_every: int = 1
    expanding: bool = False
    rows: int | None = None


class Window(NamedTuple):
    """One lane, as `Model.window_inputs` sees it. Rows index the panel.

    Args:
        asset: Its column; None for a joint model.
        number: 0 for the first window of this asset.
        rows: The rows that are estimated on.
        following: The rows that this window's estimate goes on to forecast one step ahead.
    """

    asset: int | None
    number: int
    rows: np.ndarray
    following: np.ndarray
