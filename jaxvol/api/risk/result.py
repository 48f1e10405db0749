"""The result of `jv.risk`."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol.api.book.positions import market_values
from jaxvol.api.book.scenarios import Book, Outcomes
from jaxvol.api.fit.result import Fit
from jaxvol.api.labels import Shown
from jaxvol.api.risk.evening import Evening
from jaxvol.api.risk.stress import Stress, replayed
from jaxvol.checks import one_of, whole_number
from jaxvol.data.positions import left_out_of
from jaxvol.docstrings import explained
from jaxvol.engine.inputs import say
from jaxvol.errors import InputError
from jaxvol.evaluation import sampling_error, scenarios
from jaxvol.report.text import label, specification

_FIGURES = ["value_at_risk", "expected_shortfall"]


@explained()
class Risk(Shown):
    """The result of `jv.risk`. Losses are positive, in the positions' currency, over all h days.

    Args:
        fit, book, outcomes, settings, notes, left_out: The scenarios and how they were made, which
            `jv.risk` supplies.
    """

    _evening: Evening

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
        self._losses = {h: x.losses for h, x in outcomes.items()}

    @classmethod
    def _of(cls, evening: Evening, values: np.ndarray, notes: list[str], left_out: Any) -> "Risk":
        book, outcomes, settings, found = evening.measure(values)
        say(notes := [*notes, *found])
        risk = cls(evening.fit, book, outcomes, settings, notes, left_out)
        risk._evening = evening
        return risk

    @property
    def settings(self) -> dict[str, Any]:
        """The `method`, `level`, `es_level` and `seed`, and for "t" the degrees of freedom `nu`.

        For "historical" there are the `filter`, and the `book_weight` that it came to: 0 if each
        asset alone was filtered, and 1 if the book alone was.
        """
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
        return pd.Series(self._book.values, self._assets, name="position", copy=True)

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
        found = [scenarios.tail(x, *self._levels)[0] for x in self._losses.values()]
        return pd.Series(found, self._horizons, name="value_at_risk")

    @property
    def _levels(self) -> tuple[float, float]:
        return self._settings["level"], self._settings["es_level"]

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
    def sampling_error(self) -> pd.DataFrame:
        """By horizon: the standard errors of `value_at_risk` and `expected_shortfall`.

        They come from the finite history and the finite number of paths. An error in today's
        volatility is not among them.
        """
        return pd.DataFrame(self._errors, self._horizons, _FIGURES, copy=True)

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        found, seed = [], self._settings["seed"]
        for losses, (_, rows) in zip(self._losses.values(), self._outcomes.values(), strict=True):
            if rows is None:
                share = sampling_error.error_of_spread(self._book.past_shocks)
                found.append(share * np.abs(scenarios.tail(losses, *self._levels)))
            else:
                found.append(sampling_error.standard_errors(losses, rows, *self._levels, seed))
        return np.array(found)

    @property
    def groups(self) -> pd.Series | None:
        """The group of each asset that is held, or None without `groups=`."""
        return self._evening.groups_of(self._assets)

    @property
    def by_group(self) -> pd.DataFrame:
        """Rows (horizon, group): its own `value_at_risk` and `expected_shortfall`, held alone.

        Beside them is its `contribution` to the book's expected shortfall.
        """
        return self._by_group.copy()

    @functools.cached_property
    def _by_group(self) -> pd.DataFrame:
        if (groups := self.groups) is None:
            raise InputError("by_group needs groups=; pass jv.risk a dict of each asset's group")
        codes, names = groups.factorize()
        parts, rows = self.contributions, {}
        for code in sorted(range(len(names)), key=lambda code: str(names[code])):
            own, outcomes = codes == code, self._outcomes
            if not own.all():
                values = np.zeros(len(self._fit.assets))
                values[self._book.held[own]] = self._book.values[own]
                outcomes = self._evening.settings.measure(self._evening.market, values)[1]
            for h, x in outcomes.items():
                rows[h, names[code]] = (
                    *scenarios.tail(x.losses, *self._levels),
                    parts[h][own].sum(),
                )
        keys = sorted(rows, key=lambda key: key[0])
        index = pd.MultiIndex.from_tuples(keys, names=["horizon", "group"])
        return pd.DataFrame([rows[key] for key in keys], index, [*_FIGURES, "contribution"])

    def what_if(self, trades: Mapping | pd.Series | Sequence[float] | np.ndarray) -> "Risk":
        """`jv.risk` of the book after some trades, with the same fit, settings and seed.

        Args:
            trades: The market values to add, negative for a sale, in any of the fit's assets.
        """
        values, notes = market_values(trades, self._fit.assets, "trades")
        values = values.copy()
        values[self._book.held] += self._book.values
        return Risk._of(self._evening, values, notes, self._left_out)

    def stress(self, start: Any, end: Any = None) -> Stress:
        """What the book would lose if the returns of some past days came again, unscaled.

        Args:
            start, end: The first and the last date, which both count. "2008-10" is a whole month.
                Without `end`, the period is `start` alone.
        """
        found = replayed(self._evening, self._book, start, start if end is None else end)
        say(found.notes)
        return found

    def scenario_returns(self, horizon: int | None = None) -> pd.DataFrame:
        """Each held asset's simple return in every scenario, for a system that prices options.

        The rows are those of `scenarios`, and `-scenario_returns() @ positions` is its `loss`.

        Args:
            horizon: Give the rows of this horizon alone, by rank.
        """
        tables = {}
        for h in (
            self._outcomes if horizon is None else [one_of("horizon", horizon, self._outcomes)]
        ):
            order = np.argsort(-self._losses[h], kind="stable")
            ranks = pd.RangeIndex(1, len(order) + 1, name="rank")
            returns = self._outcomes[h].gains[order] / self._book.values
            tables[h] = pd.DataFrame(returns, ranks, self._assets)
        return pd.concat(tables, names=["horizon"]) if horizon is None else tables[horizon]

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

        evening, groups = self._evening, self.groups
        assets, index = self._fit.assets, self._fit._data.index
        by_group = {} if groups is None else dict(list(self.by_group.groupby("group", sort=False)))
        return {
            "jaxvol": jaxvol.__version__,
            "as_of": label(self.as_of),
            "model": specification(self._fit.model),
            **self._settings,
            "horizons": self._horizons.tolist(),
            "value_at_risk": by_horizon(self.value_at_risk),
            "expected_shortfall": by_horizon(self.expected_shortfall),
            "sampling_error": {k: by_horizon(x) for k, x in self.sampling_error.items()},
            "scenarios": {str(h): len(x) for h, x in self._losses.items()},
            "positions": {str(asset): float(x) for asset, x in self.positions.items()},
            **self.left_out,
            "contributions": {str(k): by_horizon(x) for k, x in self.contributions.iterrows()},
            "groups": {} if groups is None else {str(k): str(x) for k, x in groups.items()},
            "by_group": {
                str(name): {k: by_horizon(x) for k, x in table.droplevel("group").items()}
                for name, table in by_group.items()
            },
            "exclude": [[str(assets[j]), label(index[row])] for row, j in evening.excluded],
            "proxies": {
                str(assets[j]): str(assets[k]) for j, k in evening.settings.proxies.items()
            },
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
