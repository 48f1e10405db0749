"""What a report holds: small, plain tables that are already summarised over the panel."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxvol.report.held_book import HeldBook

TEST_SIZE = 0.05
"""The size of each test of a value at risk."""
TESTS = ("kupiec", "independence", "expected_shortfall")
FEWEST_PERIODS = 100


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

    def same_as(self, name: str) -> list[str]:
        """The models with the same forecasts as this one, whose row stands for them."""
        return self.ranking.attrs.get("same", {}).get(name, [])


@dataclass(frozen=True, eq=False)
class Track:
    """Forecasts (dates x models) beside what they forecast, for one asset or the average."""

    forecasts: pd.DataFrame
    outcome: pd.Series


@dataclass(frozen=True, eq=False)
class Coverage:
    """How one model's value at risk fared, on a panel or on a book."""

    tests: pd.DataFrame
    """By asset: `observations`, `exceptions`, the p-values of `TESTS`, and the Basel `zone` with
    its `recent` exceptions."""
    pvalues: Mapping[str, float]
    """Those of `TESTS` on all the assets together, and of the `overall_rate` alone."""
    excess: pd.Series
    """By date: the breaches of all assets, less the number expected."""
    tracks: dict[Any, pd.DataFrame] = field(default_factory=dict)
    """For some assets the columns `return` and `value_at_risk`, or those of `book_risk`."""

    @property
    def rate(self) -> float:
        return float(self.tests["exceptions"].sum() / self.tests["observations"].sum())

    def rejected(self, test: str) -> pd.Index:
        """The assets, the most clearly rejected first."""
        pvalues = self.tests[test].to_numpy()
        return self.tests.index[pvalues.argsort(kind="stable")[: (pvalues < TEST_SIZE).sum()]]

    @property
    def failed(self) -> list[str]:
        return [test for test in TESTS if self.pvalues[test] < TEST_SIZE]

    @property
    def held(self) -> list[str]:
        """A test cannot pass what it had no chance to reject."""
        enough = self.tests["observations"].max() >= FEWEST_PERIODS
        return [test for test in TESTS if enough and self.pvalues[test] >= TEST_SIZE]

    @property
    def zones(self) -> list[int]:
        return [int((self.tests["zone"] == zone).sum()) for zone in ("green", "yellow", "red")]

    @property
    def rejections(self) -> pd.DataFrame:
        """The rows of the assets with any fault."""
        pvalues = self.tests[list(TESTS)]
        faulty = (pvalues < TEST_SIZE).any(axis=1) | self.tests["zone"].isin(["yellow", "red"])
        return self.tests[faulty].sort_values("kupiec", kind="stable")


@dataclass(frozen=True, eq=False)
class Validation:
    level: float
    assets: dict[str, Coverage]
    """By model."""
    portfolio: dict[tuple[str, str, int], Coverage]
    """By model, method and days. The first is the one that the verdict is about."""
    notes: list[str]
    book: HeldBook | None = None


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
    about: Mapping[str, str]
    assets: pd.Index
    dates: pd.Index
    settings: dict[str, Any]
    proxy: str
    """What variance forecasts are scored against, in words."""
    comparisons: list[Comparison]
    yearly: float | None
    """What turns a row's volatility into per cent a year, if that is known."""
    validation: Validation
    estimations: dict[str, FitHistory]
    status_counts: pd.DataFrame
    learned: dict[int, list[str]]
    """The models that learned from outside data of the years scored, by the last such year."""
    notes: list[str]
