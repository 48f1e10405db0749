"""The result of `jv.risk`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol.api.fit.book import Book, Outcomes
from jaxvol.api.fit.result import Fit
from jaxvol.api.labels import Shown
from jaxvol.checks import whole_number
from jaxvol.data.positions import left_out_of
from jaxvol.docstrings import explained
from jaxvol.evaluation import scenarios
from jaxvol.report.text import label, specification


@explained()
class Risk(Shown):
    """The result of `jv.risk`. Losses are positive, in the positions' currency, over all h days.

    Args:
        fit, book, outcomes, settings, notes, left_out: The scenarios and how they were made, which
            `jv.risk` supplies.
    """

    def __init__(
        self,
        fit: Fit,
        book: Book,
        outcomes: Mapping[int, Outcomes],
        settings: Mapping[str, Any],
        notes: Sequence[str],
        left_out: Mapping[str, Any] | None = None,
    ) -> None:
        self._left_out = left_out_of(left_out or {})
        self._fit, self._book, self._outcomes = fit, book, dict(outcomes)
        self._settings, self._notes = dict(settings), list(notes)
        self._assets = fit.assets[book.held]
        self._horizons = pd.Index(list(outcomes), name="horizon")
        self._losses = {h: -x.gains.sum(axis=1) for h, x in outcomes.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The `method`, `level`, `es_level` and `seed`, and for "t" the degrees of freedom `nu`."""
        return dict(self._settings)

    @property
    def notes(self) -> list[str]:
        """What was assumed or looks wrong: the lines of the warning."""
        return list(self._notes)

    @property
    def as_of(self) -> Any:
        """The date of the last return, from which the horizons count."""
        data = self._fit._data
        return data.last_observed(~np.isnan(data.panel.returns)).dropna().max()

    @property
    def positions(self) -> pd.Series:
        """The market value of each asset that is held."""
        return pd.Series(self._book.weights, self._assets, name="position", copy=True)

    @property
    def left_out(self) -> dict[str, Any]:
        """The book's `cash`, and the value of each `skipped` row, from `read_positions`."""
        return left_out_of(self._left_out)

    @property
    def volatility(self) -> pd.Series:
        """Of each held asset's next return, or of its stand-in's."""
        return pd.Series(self._book.volatility, self._assets, name="volatility")

    @property
    def stand_ins(self) -> dict[Any, str]:
        """The held assets that the model could not speak for, each with the reason."""
        return dict(self._book.stand_ins)

    @property
    def value_at_risk(self) -> pd.Series:
        """By horizon: the loss that is exceeded with probability `level`."""
        level = self._settings["level"]
        found = [scenarios.value_at_risk(x, level) for x in self._losses.values()]
        return pd.Series(found, self._horizons, name="value_at_risk")

    @property
    def expected_shortfall(self) -> pd.Series:
        """By horizon: the mean loss in the worst `es_level` of the scenarios."""
        return self.contributions.sum().rename("expected_shortfall")

    @property
    def contributions(self) -> pd.DataFrame:
        """Assets x horizons: a position's mean loss in those same scenarios. A hedge's is below 0.

        Each column sums to the expected shortfall.
        """
        columns = [
            -scenarios.tail_shares(self._losses[h], self._settings["es_level"]) @ x.gains
            for h, x in self._outcomes.items()
        ]
        return pd.DataFrame(np.column_stack(columns), self._assets, self._horizons)

    @property
    def scenarios(self) -> pd.DataFrame:
        """Every scenario, in rows (horizon, rank) with the worst first.

        The columns are the book's `loss`; the `date` whose shocks it replays, which over several
        days is the worst of those drawn; and the `asset` that loses most, with its `asset_loss`.
        Normal and t scenarios have no date.
        """
        return self._ranked(None)

    def worst(self, count: int = 10) -> pd.DataFrame:
        """The head of `scenarios` at each horizon, with all the `dates` that each has drawn.

        Args:
            count: How many, for each horizon.
        """
        return self._ranked(whole_number("count", count))

    def _ranked(self, count: int | None) -> pd.DataFrame:
        labels, tables = self._fit._data.index.to_flat_index(), {}
        for h, (gains, rows) in self._outcomes.items():
            order = np.argsort(-self._losses[h], kind="stable")[:count]
            table = pd.DataFrame({"loss": self._losses[h][order], "date": pd.NaT})
            if rows is not None:
                table["date"] = labels[self._book.worst_rows(rows[order])]
            table["asset"] = self._assets.to_flat_index()[gains.argmin(axis=1)[order]]
            table["asset_loss"] = -gains.min(axis=1)[order]
            if rows is not None and count is not None:
                table["dates"] = [" ".join(map(label, labels[drawn])) for drawn in rows[order]]
            tables[h] = table.set_axis(table.index + 1)
        return pd.concat(tables, names=["horizon", "rank"])

    def summary(self) -> pd.DataFrame:
        """By horizon: the value at risk, the expected shortfall and the number of scenarios."""
        counts = [len(x) for x in self._losses.values()]
        return pd.concat([self.value_at_risk, self.expected_shortfall], axis=1).assign(
            scenarios=counts
        )

    def to_dict(self) -> dict[str, Any]:
        """The results as plain numbers and text, ready for JSON. Horizons are the inner keys."""
        worst = self.worst().reset_index()
        worst["date"] = [None if pd.isna(date) else label(date) for date in worst["date"]]
        worst["asset"] = worst["asset"].map(str)

        def by_horizon(values: pd.Series) -> dict[str, float]:
            return {str(h): float(x) for h, x in values.items()}

        return {
            "jaxvol": jaxvol.__version__,
            "as_of": label(self.as_of),
            "model": specification(self._fit.model),
            **self._settings,
            "horizons": self._horizons.tolist(),
            "value_at_risk": by_horizon(self.value_at_risk),
            "expected_shortfall": by_horizon(self.expected_shortfall),
            "scenarios": {str(h): len(x) for h, x in self._losses.items()},
            "positions": {str(asset): float(x) for asset, x in self.positions.items()},
            **self.left_out,
            "contributions": {str(k): by_horizon(x) for k, x in self.contributions.iterrows()},
            "worst_scenarios": worst.to_dict("records"),
            "stand_ins": {str(asset): reason for asset, reason in self.stand_ins.items()},
            "notes": self.notes,
        }

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        title: str = "Risk of the book",
        about: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> Path:
        """Write one self-contained HTML page, and return its path.

        Args:
            path: Where to write.
            title: The heading of the page.
            about: Lines for the page's record, such as `{"Input": "prices.csv"}`.
            notes: More warnings to list, such as those of the fit.
        """
        from jaxvol.report.book import write_report

        fit = self._fit
        return write_report(self, fit.model, fit._data.index, path, title, about or {}, notes)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        level, es_level = (100 * self._settings[name] for name in ("level", "es_level"))
        return (
            f"Risk of {len(self._assets)} positions as of {label(self.as_of)}: {level:g}% value at "
            f"risk and {es_level:g}% expected shortfall, {self._settings['method']}"
        ), self.summary()
