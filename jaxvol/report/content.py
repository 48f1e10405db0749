"""What a report holds: small, plain tables that are already summarised over the panel."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy import special

TEST_SIZE = 0.05
"""The size of each asset's value-at-risk tests."""
FAULTS = {
    "kupiec": "the rate is wrong",
    "independence": "breaches cluster",
    "expected_shortfall": "the expected shortfall is too small",
}
"""What a rejection by each test means."""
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
    """How one model's value at risk fared, on each asset or on a portfolio."""

    tests: pd.DataFrame
    """By asset: `observations`, `exceptions`, the p-values of `FAULTS`, and the Basel `zone` with
    its `recent` exceptions."""
    excess: pd.Series
    """By date: the breaches of all assets, less the number expected."""
    tracks: dict[Any, pd.DataFrame] = field(default_factory=dict)
    """For some assets, the columns `return` and `value_at_risk`."""

    @property
    def rate(self) -> float:
        return float(self.tests["exceptions"].sum() / self.tests["observations"].sum())

    def rejected(self, test: str) -> pd.Index:
        """The assets, the most clearly rejected first."""
        pvalues = self.tests[test].to_numpy()
        return self.tests.index[pvalues.argsort(kind="stable")[: (pvalues < TEST_SIZE).sum()]]

    @functools.cached_property
    def failed(self) -> list[str]:
        """The tests that reject more assets than a correct model would, 19 times in 20."""
        counts = {test: (len(self.rejected(test)), self.tests[test].count()) for test in FAULTS}
        return [
            test
            for test, (rejected, tested) in counts.items()
            if rejected and special.bdtrc(rejected - 1, tested, TEST_SIZE) <= TEST_SIZE + 1e-9
        ]

    @property
    def result(self) -> str:
        """A test cannot pass what it had no chance to reject."""
        if self.failed:
            return "fails"
        return "passes" if self.tests["observations"].max() >= FEWEST_PERIODS else "too few"

    @property
    def zones(self) -> list[int]:
        return [int((self.tests["zone"] == zone).sum()) for zone in ("green", "yellow", "red")]

    @property
    def rejections(self) -> pd.DataFrame:
        """The rows of the assets with any fault."""
        pvalues = self.tests[list(FAULTS)]
        faulty = (pvalues < TEST_SIZE).any(axis=1) | self.tests["zone"].isin(["yellow", "red"])
        return self.tests[faulty].sort_values("kupiec", kind="stable")


@dataclass(frozen=True, eq=False)
class Validation:
    level: float
    assets: dict[str, Coverage]
    """By model."""
    portfolio: dict[tuple[str, str, int], Coverage]
    """By model, method and days."""
    notes: list[str]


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
