"""The book that a backtest's report validates, and the settings of its risk."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxvol.report.text import counted, span

DAYS = (1, 10)


@dataclass(frozen=True, eq=False)
class HeldBook:
    positions: pd.Series | pd.DataFrame
    """Market values by asset, or a table of them by date."""
    days: tuple[int, ...] = DAYS
    method: str | None = None
    """None stands for every method that a model offers."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """The other keywords of `book_risk`."""
    linear: bool = False
    """Whether a gain is the position times the return, as for returns in per cent."""

    @property
    def is_dated(self) -> bool:
        return isinstance(self.positions, pd.DataFrame)

    @property
    def demands(self) -> list[str]:
        """What was asked for that only `book_risk` can do. A seed serves the whole run."""
        return ["a dated book"] * self.is_dated + [key for key in self.keywords if key != "seed"]

    @property
    def sizes(self) -> pd.Series:
        """The most that is ever held of each asset, the largest first."""
        sizes = self.positions.abs().max() if self.is_dated else self.positions.abs()
        return sizes[sizes > 0].sort_values(ascending=False, kind="stable")

    @property
    def description(self) -> str:
        if not self.is_dated:
            return f"{counted(len(self.sizes), 'position')}, held at the same values throughout"
        dates = self.positions.index
        return (
            f"{counted(len(dates), 'dated book')} of {counted(len(self.sizes), 'asset')}, "
            f"{span(dates.min(), dates.max())}"
        )

    def methods(self, targets: tuple[str, ...]) -> list[str]:
        offered = ["historical", *["normal", "t"] * ("covariance" in targets)]
        only_historical = self.keywords.get("filter", "auto") != "auto"
        return [self.method] if self.method else offered[: 1 if only_historical else None]

    def risk(self, run: Any, name: str, method: str, days: int, level: float) -> pd.DataFrame:
        """The columns of `book_risk`. The shortfall's test needs both figures at one level."""
        if self.linear:
            table = run.portfolio_risk(name, self.positions, level, days, method=method)
            return table.rename(columns={"return": "profit"})
        keywords = {"level": level, "es_level": level, "method": method, **self.keywords}
        table = run.book_risk(name, self.positions, days, **keywords)
        # A day on which nothing is held cannot be breached, and would flatter the rate.
        return table[table.ne(0).any(axis=1)]
