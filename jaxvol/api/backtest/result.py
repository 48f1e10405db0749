"""The result of a backtest."""

import dataclasses
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from jaxvol.api.arguments import check_can_estimate
from jaxvol.api.fit.book import Weights
from jaxvol.api.fit.book import portfolio_weights
from jaxvol.api.comparisons import Comparisons
from jaxvol.api.backtest.running import run_models
from jaxvol.core.windows import BY_AGE
from jaxvol.data.tables import TableLike
from jaxvol.docstrings import explained
from jaxvol.engine.growth import with_rows
from jaxvol.engine.inputs import weighted_by_age
from jaxvol.errors import InputError
from jaxvol.store.run_folder import RunFolder


@explained()
class Backtest(Comparisons):
    """The result of `jv.backtest`. It never changes; `extend` gives a new one.

    Forecasts are indexed by their target date, and estimates by the first date they forecast. The
    methods that compare models refuse an argument that has no effect.

    Args:
        study, runs: The data and settings, and each model's results, which `jv.backtest` supplies.

    Shared arguments:
        path: Where to write.
    """

    def extend(
        self,
        returns: TableLike | None = None,
        *,
        realized: TableLike | None = None,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
        memberships: TableLike | None = None,
        measures: Mapping[str, TableLike] | None = None,
        sample_weight: TableLike | Callable[[np.ndarray], ArrayLike] | None = None,
        redo: bool = False,
        out: str | os.PathLike[str] | None = None,
    ) -> "Backtest":
        """The run on more rows. It equals a fresh one, but refits only each asset's last windows.

        Old rows that differ by no more than rounding keep their old values. A real change to
        history is an error that names it.

        Args:
            returns: The new rows, or the whole table again.
            realized, x_mean, x_variance, memberships, measures: The same rows of each other input
                that the run was made with.
            sample_weight: The same rows of dated weights. Weights by age are kept, and only an
                expanding window needs their function again.
            redo: Accept a change to history, and refit from its first row.
            out: A folder to save to, which may hold this run. A kill leaves that run whole.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> run = jv.backtest(jv.EWMA(), returns[:290], window=250)
        >>> len(run.extend(returns).forecasts("ewma"))
        50
        """
        study, old = self._study, self._study.data
        check_can_estimate(study.lacks)
        if "sample_weight" in old.panel.series and (
            sample_weight is None or callable(sample_weight)
        ):
            raise InputError(
                "the run has dated weights, so it needs the new rows of sample_weight="
            )
        tables = {"returns": returns, "realized": realized, "x_mean": x_mean, "measures": measures}
        tables |= {"x_variance": x_variance, "memberships": memberships}
        by_age = old.panel.constants.get(BY_AGE) if callable(sample_weight) else None
        dated = {"sample_weight": sample_weight} if by_age is None else {}
        data, first = with_rows(old, {**tables, **dated}, redo, "run")
        if by_age is not None:
            schedule = study.schedule
            data = weighted_by_age(data, sample_weight, None if schedule.expanding else len(by_age))
            if not np.array_equal(data.panel.constants[BY_AGE][: len(by_age)], by_age):
                raise InputError("sample_weight is not the function that the run was made with")
        # A cluster that made the run may be long gone.
        study = dataclasses.replace(study, data=data, compute=study.compute.for_light_work())
        return Backtest(*run_models(self.models, study, out, redo, self._runs, first))

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        title: str = "Volatility backtest",
        assets: Hashable | Sequence[Hashable] | None = None,
        losses: Mapping[str, str] | None = None,
        level: float = 0.01,
        positions: Weights = None,
        units: str | None = None,
        about: Mapping[str, str] | None = None,
    ) -> Path:
        """Write one self-contained HTML page, and return its path.

        Args:
            title: The heading of the page.
            assets: Those to chart singly; by default five, across the range of the results.
            losses: Target -> the name of its loss; by default `usual_losses()`.
            level: The tail probability of the value at risk.
            positions: Market values or weights by asset. The page then tests that portfolio's
                risk over one day and ten, by every method.
            units: "decimal" or "percent", to draw volatility in per cent a year; by default the
                run's `units`.
            about: Lines for the page's record, such as `{"Input": "prices.csv"}`.
        """
        from jaxvol.report.assembly import write_report

        if positions is not None:
            positions = portfolio_weights(positions, self.assets, "positions")
        options = (title, assets, losses, level, positions, units or self.units, about)
        return write_report(self, path, *options)

    def against(self, proxy: str) -> "Backtest":
        """The same run, with its variance forecasts scored against another outcome.

        Args:
            proxy: "returns" for the squared returns, or "realized".
        """
        return Backtest(self._study.scored_against(proxy), self._runs)

    def save(self, path: str | os.PathLike[str], *, redo: bool = False) -> None:
        """Write the folder that `out=` would have left. It may hold this run on fewer rows.

        Args:
            redo: Replace that run even if its history differs from this one's.
        """
        with RunFolder.open(path, self._study, self.models, redo, is_final=True) as (folder, _):
            for run in self._runs.values():
                run.keep(folder)

    def _heading(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"Backtest of {len(self.assets)} assets, {settings}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.status_counts()!r}"

    def _repr_html_(self) -> str:
        return f"<b>{self._heading()}</b>{self.status_counts()._repr_html_()}"
