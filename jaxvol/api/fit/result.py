"""The result of a fit, and what follows its last row: forecasts, simulations and updates."""

from __future__ import annotations

import os
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.arguments import (
    check_can_estimate,
    warn_about_lanes,
)
from jaxvol.api.estimation import Estimation
from jaxvol.api.fit.forecast import Forecast
from jaxvol.api.fit.forecast import check_method
from jaxvol.api.fit.forecast import usual_targets
from jaxvol.api.untrusted import probed
from jaxvol.api.fit.shocks import checked_shocks
from jaxvol.api.fit.shocks import following_shocks
from jaxvol.checks import whole_number
from jaxvol.core.capabilities import Clocked, without_a_clock
from jaxvol.core.request import Request
from jaxvol.core.estimator import Solution, observed_cells
from jaxvol.core.panel import Schedule
from jaxvol.core.model import Model
from jaxvol.core.released import ReleasedHooks
from jaxvol.data.notices import about_origins
from jaxvol.data.tables import Moment, TableLike, as_table, like_input
from jaxvol.docstrings import explained
from jaxvol.engine import run as engine
from jaxvol.engine import tasks
from jaxvol.engine.devices import Compute
from jaxvol.engine.growth import with_rows
from jaxvol.engine.inputs import Dataset, regressor_array, regressor_tables, say
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import has_estimate
from jaxvol.store import saving

_PATHS = 10_000


def _horizons_to(steps: int, model: Model, options: Options) -> tuple[int, ...]:
    if not getattr(model, "direct", False):
        return tuple(range(1, steps + 1))
    if steps not in options.horizons:
        raise InputError(
            f"{type(model).__name__} forecasts each horizon by its own regression, "
            f"and was fitted for {options.horizons}; pass horizons= to fit to include {steps}"
        )
    return tuple(h for h in options.horizons if h <= steps)


def usual_forecast(model: Model, options: Options) -> tasks.FinalForecast:
    """The task of `forecast()` without arguments."""
    horizons = _horizons_to(options.horizons[-1], model, options)
    return tasks.FinalForecast(Request(horizons, usual_targets(model), paths=_PATHS), 0)


@explained()
class Fit(Estimation):
    """A model estimated on a panel, by `jv.fit`. It never changes; `update` gives a new one.

    Statistics have a row for each lane: each asset, or the one row "joint" for a joint model.

    Args:
        data, estimates, options: The aligned inputs, the engine's results and how they were
            estimated, which `jv.fit` supplies.

    Shared arguments:
        x_mean, x_variance: The regressors of the days ahead, if the fit has any.
        seed: Of the random draws.
    """

    _lacks: tuple[str, ...] = ()
    """The functions that a loaded fit was made with, and was not given again."""

    @classmethod
    def restore(
        cls,
        model: Model,
        data: Dataset,
        rows: int,
        solution: Solution,
        options: Options,
        compute: Compute,
    ) -> "Fit":
        """A fit from estimates that were made on the first `rows` rows of `data`.

        Args:
            model, solution: The specification and its estimates, with a leading lane axis.
            options, compute: How they were estimated, and where further work runs.
        """
        panel = data.panel_for(model, options.loss)
        job = engine.prepare(model, panel, Schedule(rows=rows), options, compute)
        return cls(data, engine.Estimates(job, solution, compute), options)

    def _future(self, steps: int, **regressors: Any) -> dict[str, np.ndarray]:
        panel, ahead = self._data.panel, {}
        like = pd.DataFrame(0.0, pd.RangeIndex(steps), self.assets)
        for name, given in regressors.items():
            if given is None and (name not in panel.series or name in self.model.lagged_inputs):
                continue
            if given is None or name not in panel.series:
                need = f"needs {steps} rows of" if given is None else "was made without"
                raise InputError(f"this fit {need} {name}=")
            values, labels = regressor_array(_by_step(given, steps, name), like, name)
            expected = panel.columns[name]
            if set(labels) == set(expected):
                values = values[..., [labels.index(label) for label in expected]]
            elif labels != tuple(str(i + 1) for i in range(len(expected))):
                raise InputError(f"{name} must have the columns {expected}; got {labels}")
            ahead[name] = values[None] if self.model.joint else np.moveaxis(values, 1, 0)
        return ahead

    def forecast(
        self,
        horizon: int | None = None,
        *,
        method: str = "auto",
        paths: int = _PATHS,
        seed: int = 0,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
        as_of: Moment | None = None,
    ) -> Forecast:
        """Forecast 1..`horizon` steps past the last row; by default the fit's longest horizon.

        Args:
            horizon: The last step. A direct forecaster gives only the horizons that it fitted.
            paths: How many are drawn, where the forecast is simulated or bootstrapped.
            method: "analytic", "simulation" (from the fitted distribution) or "bootstrap" (from
                the standardised residuals). "auto" simulates only where there is no formula.
            as_of: For a model that works in clock time, the moment from which to forecast.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
        >>> forecast = jv.fit(jv.GARCH(), returns).forecast(5)
        >>> forecast.volatility.shape
        (5, 4)
        """
        steps = self._options.horizons[-1] if horizon is None else whole_number("horizon", horizon)
        request = Request(
            _horizons_to(steps, self.model, self._options),
            method=check_method(self.model, method),
            paths=whole_number("paths", paths),
            seed=whole_number("seed", seed, 0),
        )
        return self._forecast(request, as_of, x_mean=x_mean, x_variance=x_variance)

    def _from_tomorrow(self, days: int, paths: int, seed: int, **regressors: Any) -> Forecast:
        """The next day's forecast, from which scenarios of so many `days` can go on."""
        if getattr(self.model, "direct", False) and 1 not in self._options.horizons:
            raise InputError("scenarios start from the horizon 1; pass horizons= to fit with it")
        request = Request((1,), paths=paths, seed=whole_number("seed", seed, 0))
        return self._forecast(request, None, days, **regressors)

    def _forecast(self, request: Request, as_of: Any, days: int = 0, **regressors: Any) -> Forecast:
        estimates, panel = self._estimates, self._data.panel_for(self.model, self._options.loss)
        if as_of is not None:
            job, compute = estimates.job, estimates.compute
            if not isinstance(self.model, Clocked | ReleasedHooks):
                raise without_a_clock(self.model)
            panel = self.model.known_at(panel, as_of)
            job = engine.prepare(self.model, panel, job.schedule, self._options, compute)
            if np.array_equal(job.lanes.length, estimates.lanes.length):
                estimates = engine.Estimates(job, self._solution, compute)
            else:  # The estimates used rows that were not yet known.
                estimates = engine.estimate(job, compute)[0]
        ahead = self._future(days or request.horizons[-1], **regressors)
        observed = observed_cells(self.model, panel)
        # The rows after `as_of` are empty because they were hidden.
        rows = len(observed) if as_of is None else np.flatnonzero(observed.any(axis=1))[-1] + 1
        # An asset without an estimate has no forecast, and was named by the fit.
        usable = observed & np.asarray(has_estimate(estimates.solution.status))
        if not days:  # A book has its own account of the assets that it holds.
            say(about_origins(usable[:rows], self._data.index[:rows], self.assets))
        return Forecast(estimates, self._data.last_observed(observed), request, ahead)

    def simulate(
        self,
        n: int | None = None,
        *,
        shocks: TableLike | None = None,
        seed: int = 0,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
    ) -> pd.DataFrame | np.ndarray:
        """Draw n new rows from the fitted process. Per-asset models draw independently.

        With `shocks` nothing is drawn: the rows follow the fit's last, and each return is its
        forecast mean plus its forecast volatility times the shock.

        Args:
            n: The number of rows; by default that of the shocks.
            shocks: Standardised shocks of your own, days x assets, such as some rows of
                `std_residuals`. An array of shape (days, assets, paths) gives such an array.
        """
        if shocks is not None:
            if seed != 0:
                raise InputError("with shocks= nothing is drawn, so it takes no seed=")
            pool, labels = checked_shocks(shocks, self.assets, n)
            ahead = self._future(len(pool), x_mean=x_mean, x_variance=x_variance)
            returns = following_shocks(self._estimates, pool, ahead)
            return returns if labels is None else pd.DataFrame(returns[..., 0], labels, self.assets)
        n = whole_number("n", n)
        ahead = self._future(n, x_mean=x_mean, x_variance=x_variance)
        # Keys follow the labels, so that an asset's draws do not depend on its position.
        keys = [(whole_number("seed", seed, 0), zlib.crc32(str(x).encode())) for x in self._lanes]
        ahead["key"] = np.stack([np.random.SeedSequence(key).generate_state(2) for key in keys])
        draws = self._estimates.apply(tasks.Simulation(n), ahead)
        return pd.DataFrame(draws[0] if self.model.joint else draws.T, columns=self.assets)

    def update(
        self,
        new_rows: TableLike | None = None,
        *,
        realized: TableLike | None = None,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
        memberships: TableLike | None = None,
        measures: Mapping[str, TableLike] | None = None,
        redo: bool = False,
    ) -> "Fit":
        """Run the filter on through new rows. Estimates and their statistics stay as they are.

        Old rows that differ by no more than rounding keep their old values. A real change to
        history is an error that names it.

        Args:
            new_rows: The returns that follow the fit's last row, or the whole table again.
            realized, x_mean, x_variance, memberships, measures: The same rows of each other input
                that the fit was made with.
            redo: Accept a change to history. If it lies among the rows that were estimated on,
                the model is estimated again on those dates.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> fit = jv.fit(jv.GARCH(), returns[:250])
        >>> later = fit.update(returns[250:])
        >>> len(later.variance), later.params.equals(fit.params)
        (300, True)
        """
        tables = {"returns": new_rows, "realized": realized, "x_mean": x_mean, "measures": measures}
        tables |= {"x_variance": x_variance, "memberships": memberships}
        data, first = with_rows(self._data, tables, redo, "fit")
        rows, compute = self._estimates.job.schedule.rows or 0, self._estimates.compute
        if not (redo and first < rows):
            fit = Fit.restore(self.model, data, rows, self._solution, self._options, compute)
            fit._lacks = self._lacks
            return fit
        check_can_estimate(self._lacks)
        if len(last := np.flatnonzero(data.panel.dates == self._data.panel.dates[rows - 1])):
            rows = int(last[0]) + 1
        panel = data.panel_for(self.model, self._options.loss)
        job = engine.prepare(self.model, panel, Schedule(rows=rows), self._options, compute)
        estimates = probed(engine.estimate(job, compute)[0])
        warn_about_lanes({type(self.model).__name__: estimates})
        return Fit(data, estimates, self._options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `jv.load` opens. It holds the data too.

        Args:
            path: The folder.
        """
        saving.save_fit(path, self._data, self._estimates, self._options)

    def _overview(self) -> pd.DataFrame:
        if self.model.joint:
            return self.common.to_frame("shared") if len(self.common) else self.params
        return pd.concat([self.params, self.loglik, self.status], axis=1)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\n{self._overview()!r}"

    def _repr_html_(self) -> str:
        return f"<b>Fit of {type(self.model).__name__}</b>{self._overview()._repr_html_()}"


def _by_step(regressors: Any, steps: int, what: str) -> Any:
    """Future rows are put in order of date, and then matched by position."""
    regressors = regressor_tables(regressors, what)
    if isinstance(regressors, dict):
        return {name: _by_step(x, steps, what) for name, x in regressors.items()}
    table = as_table(regressors, what).reset_index(drop=True)
    if len(table) != steps:
        raise InputError(f"{what} has {len(table)} rows, and {steps} are needed")
    return like_input(table, regressors)
