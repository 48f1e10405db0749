"""What a report holds: small, plain tables that are already summarised over the panel."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

TEST_SIZE = 0.05
"""The size of each asset's value-at-risk tests."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The models that forecast one target, at one horizon, under one loss."""

    target: str
    loss: str
    horizon: int
    ranking: pd.DataFrame
    """Best first: `mean`, `median`, `share_best` and, if tested, `pvalue` and `in_set`."""
    scores: pd.DataFrame
    """Assets x models."""
    daily: pd.DataFrame
    """Dates x models: the loss averaged over assets, on the days that were scored."""
    average: "Track | None" = None
    tracks: dict[Any, "Track"] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Track:
    """Forecasts (dates x models) beside what they forecast, for one asset or the average."""

    forecasts: pd.DataFrame
    outcome: pd.Series


@dataclass(frozen=True, eq=False)
class Risk:
    """One model's one-step value at risk."""

    tests: pd.DataFrame
    """By asset: `observations`, `exceptions`, and the p-values `kupiec` and `independence`."""
    excess: pd.Series
    """By date: the breaches of all assets, less the number expected."""
    tracks: dict[Any, pd.DataFrame]
    """For some assets, the columns `return` and `value_at_risk`."""

    @property
    def rate(self) -> float:
        return float(self.tests["exceptions"].sum() / self.tests["observations"].sum())


@dataclass(frozen=True, eq=False)
class FitHistory:
    """One model's estimates through time, and the fits that did not simply converge."""

    specification: str
    paths: dict[str, pd.DataFrame]
    """Parameter -> dates x assets. A shared parameter has the one column None."""
    parameters: int
    """How many the model has; `paths` may hold fewer."""
    trouble: pd.DataFrame
    """Rows of `asset`, `status`, `count`, `fits`, `first` and `last`."""
    no_window: list[Any]
    """The assets that are too short for a single window."""


@dataclass(frozen=True, eq=False)
class Report:
    title: str
    version: str
    assets: pd.Index
    dates: pd.Index
    settings: dict[str, Any]
    proxy: str
    """What variance forecasts are scored against, in words."""
    comparisons: list[Comparison]
    level: float
    risks: dict[str, Risk]
    estimations: dict[str, FitHistory]
    status_counts: pd.DataFrame
    notes: list[str]
