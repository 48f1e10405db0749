"""The result of `jv.fit`."""

from __future__ import annotations

import functools
import os
import zlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxvol import evaluation
from jaxvol.api.arguments import check_can_estimate, check_forecast_size
from jaxvol.api.fit.annual import calendars_of
from jaxvol.api.fit.days_ahead import checked_shocks, following_shocks, future_regressors
from jaxvol.api.fit.estimating import (
    PATHS,
    continued,
    estimated,
    horizons_to,
    job_for,
    summary_tasks,
)
from jaxvol.api.fit.forecast import Forecast, check_method
from jaxvol.api.fit.summary import Summary
from jaxvol.api.fitted_paths import fitted_paths
from jaxvol.api.labels import Shown, labelled_rows, lane_labels, status_labels
from jaxvol.checks import one_of, whole_number
from jaxvol.core.estimator import Solution, observed_cells
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.sandwich import of_kind
from jaxvol.core.windows import Inputs
from jaxvol.data.notices import about_history, about_origins
from jaxvol.data.returns import kind_of_returns
from jaxvol.data.tables import Moment, TableLike
from jaxvol.docstrings import explained
from jaxvol.engine import run as engine
from jaxvol.engine import tasks
from jaxvol.engine.devices import Compute
from jaxvol.engine.growth import Rules, with_rows
from jaxvol.engine.inputs import Dataset, say
from jaxvol.errors import InputError
from jaxvol.limits import MOST_ROWS, check_size, checked_horizon, checked_paths
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import has_estimate
from jaxvol.store import saving


@explained()
class Fit(Shown):
    """A model estimated on a panel, by `jv.fit`. It never changes; `update` gives a new one.

    Statistics have a row for each lane: each asset, or the one row "joint" for a joint model.

    Args:
        data, estimates, options: The aligned inputs, the engine's results and how they were
            estimated, which `jv.fit` supplies.

    Shared arguments:
        x_mean, x_variance: The regressors of the days ahead, if the fit has any.
        seed: Of the random draws.
        kind: Of standard errors: "robust" (the Bollerslev-Wooldridge sandwich), "hessian" or "opg".
    """

    _lacks: tuple[str, ...] = ()
    """The functions that a loaded fit was made with, and was not given again."""
    _kind: str | None = None
    """Of a fit that `update` made: what kind of returns it was given."""

    def __init__(self, data: Dataset, estimates: engine.Estimates, options: Options) -> None:
        self._data, self._estimates, self._options = data, estimates, options
        self._solution = estimates.solution
        self._lanes = pd.Index(lane_labels(estimates)) if self.model.joint else data.assets

    @classmethod
    def restore(
        cls,
        model: Model,
        data: Dataset,
        rows: int,
        solution: Solution,
        options: Options,
        compute: Compute,
    ) -> Fit:
        """A fit from estimates that were made on the first `rows` rows of `data`.

        Args:
            model, solution: The specification and its estimates, with a leading lane axis.
            options, compute: How they were estimated, and where further work runs.
        """
        job = job_for(model, data, rows, options, compute)
        return cls(data, engine.Estimates(job, solution, compute), options)

    @property
    def model(self) -> Model:
        """The specification that was fitted."""
        return self._estimates.job.model

    @property
    def assets(self) -> pd.Index:
        """The labels of the columns."""
        return self._data.assets

    @property
    def returns(self) -> pd.DataFrame:
        """Dates x assets, with any rows that `update` added."""
        return self._data.table(self._data.panel.returns)

    # Estimates.

    def _tables(self, params: Params) -> tuple[pd.DataFrame, pd.Series]:
        own, common = self.model.tabulate(params, self._estimates.job.panel)
        table = pd.DataFrame({k: np.ravel(x) for k, x in own.items()}, self.assets, dtype=float)
        return table, pd.Series({label: x[0] for label, x in common.items()}, dtype=float)

    @property
    def params(self) -> pd.DataFrame:
        """Assets x parameters."""
        return self._tables(self._solution.params)[0]

    @property
    def common(self) -> pd.Series:
        """The parameters that a joint model's assets share."""
        return self._tables(self._solution.params)[1]

    def core_params(self, asset: Hashable | None = None) -> Params:
        """The pytree that `model.filter` takes: one asset's, a joint model's, or all stacked.

        Args:
            asset: The label of one asset; by default all.
        """
        if asset is None and not self.model.joint:
            return jax.tree.map(np.copy, self._solution.params)
        lane = 0 if asset is None else self._lanes.get_loc(one_of("asset", asset, self._lanes))
        return jax.tree.map(lambda x: np.copy(x[lane]), self._solution.params)

    @property
    def status(self) -> pd.Series:
        """How each lane's estimation ended: the name of a `Status`, in lower case."""
        return pd.Series(status_labels(self._solution.status), self._lanes, name="status")

    @property
    def loglik(self) -> pd.Series:
        """The log-likelihood at the estimates; NaN for a model without one."""
        return pd.Series(self._solution.loglik, self._lanes, float, "loglik", copy=True)

    @property
    def nobs(self) -> pd.Series:
        """The observations in the likelihood."""
        counts = np.maximum(self._estimates.lanes.length - self.model.presample_rows, 0)
        return pd.Series(counts, self._lanes, int, "nobs")

    @property
    def n_params(self) -> pd.Series:
        """How many parameters were estimated."""
        counts = self.model.count_parameters(self._solution.params, self._estimates.job.panel)
        return pd.Series(counts, self._lanes, name="n_params")

    @property
    def aic(self) -> pd.Series:
        """Akaike's criterion, 2 n_params - 2 loglik."""
        return (2 * self.n_params - 2 * self.loglik).rename("aic")

    @property
    def bic(self) -> pd.Series:
        """Schwarz's criterion, n_params ln(nobs) - 2 loglik."""
        return (np.log(self.nobs.clip(lower=1)) * self.n_params - 2 * self.loglik).rename("bic")

    @functools.cached_property
    def _errors(self) -> dict[str, Params]:
        return self._estimates.apply(summary_tasks(self._options)[1])

    def std_errors(self, kind: str = "robust", *, common: bool = False) -> pd.DataFrame | pd.Series:
        """Laid out like `params`, or like `common`. NaN for what was fixed or is unidentified.

        Args:
            common: Give those of the parameters that a joint model's assets share.
        """
        return self._tables(of_kind(self._errors, kind, self.model))[common]

    @functools.cached_property
    def _figures(self) -> dict[str, np.ndarray]:
        return self._estimates.apply(tasks.Properties())

    def describe(self, name: str) -> pd.Series:
        """One of the figures that the model reports about a fit, such as "persistence".

        Args:
            name: A key of the model's `properties`.
        """
        if name not in self._figures:
            offered = f"only {', '.join(self._figures)}" if self._figures else "no such figures"
            raise InputError(f"{type(self.model).__name__} has no {name!r}; it reports {offered}")
        values = np.ravel(self._figures[name])
        by_asset = not self.model.joint or self._figures[name].ndim == 2
        return pd.Series(values, self.assets if by_asset else self._lanes, float, name, copy=True)

    @property
    def persistence(self) -> pd.Series:
        """The share of a shock to the variance that is expected to remain a day later."""
        return self.describe("persistence")

    @property
    def half_life(self) -> pd.Series:
        """The days in which half of a shock to the variance fades."""
        return self.describe("half_life")

    @property
    def long_run_variance(self) -> pd.Series:
        """The variance to which forecasts revert."""
        return self.describe("long_run_variance")

    def apply(self, function: Callable[[Model, Params, jax.Array, Inputs], PyTree]) -> PyTree:
        """Call a JAX `function(model, params, y, inputs)` on each lane's estimation window.

        The results are NumPy arrays, stacked by asset unless the model is joint.

        Args:
            function: It gets one lane's estimates and window, and returns a pytree of arrays.
        """
        results = self._estimates.apply(tasks.OnWindow(function))
        return jax.tree.map(lambda x: x[0], results) if self.model.joint else results

    # Fitted values.

    @functools.cached_property
    def _usual_paths(self) -> dict[str, np.ndarray]:
        return fitted_paths(self._estimates, "variance", "mean")

    def fitted(self, target: str = "variance") -> pd.DataFrame | pd.Series:
        """The one-step forecast of each row, such as "variance", "mean" or "covariance".

        Args:
            target: What is forecast. Matrices have the rows (date, asset).
        """
        paths = (
            self._usual_paths
            if target in ("variance", "mean")
            else fitted_paths(self._estimates, target)
        )
        if target not in paths:
            raise InputError(f"{type(self.model).__name__} has no fitted {target!r}")
        return labelled_rows(paths[target].copy(), self._data.index, self.assets)

    @property
    def variance(self) -> pd.DataFrame:
        """Dates x assets: each row's variance, as forecast from the rows before it."""
        return self.fitted("variance")

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self.variance**0.5

    @property
    def observations_per_year(self) -> pd.Series:
        """Counted on each asset's own dates: 252 for a US stock, 365 for a coin, 12 for months."""
        return calendars_of(self._estimates, self.assets)

    @property
    def annual_volatility(self) -> pd.DataFrame:
        """`volatility` times the square root of `observations_per_year`."""
        return self.volatility * self.observations_per_year**0.5

    @property
    def residuals(self) -> pd.DataFrame:
        """Returns less their conditional mean."""
        return self.returns - self.fitted("mean")

    @property
    def std_residuals(self) -> pd.DataFrame:
        """`residuals` divided by `volatility`."""
        return self.residuals / self.volatility

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """P-values of tests on the standardised residuals; a small one shows a fault.

        Args:
            lags: Of the Ljung-Box and ARCH-LM tests.
        """
        return evaluation.residual_diagnostics(self.std_residuals, lags)

    def likelihood_ratio(self, nested: Fit, *, boundary: bool = False) -> pd.DataFrame:
        """Test a smaller model, fitted on the same rows, against this one.

        Args:
            nested: The fit of the smaller model.
            boundary: Whether one restriction puts a parameter on its bound, such as alpha[2] = 0.
        """
        if not self.nobs.sort_index().equals(nested.nobs.sort_index()):
            raise InputError("a likelihood ratio needs both fits on the same assets and rows")
        extra = self.n_params - nested.n_params
        if not (extra > 0).any():
            raise InputError("the nested fit must have fewer parameters than this one")
        loglik = self.loglik.where(extra > 0)
        extra = extra.where(extra > 0, 1)
        return evaluation.likelihood_ratio(loglik, nested.loglik, extra, boundary=boundary)

    def summary(self, kind: str = "robust") -> Summary:
        """Estimates with standard errors of that kind, and the figures of each lane."""
        errors = [self.std_errors(kind, common=c) for c in (False, True)] if self._errors else None
        columns = [self.status, self.nobs, self.loglik, self.aic, self.bic]
        columns += [self.describe(name) for name in self._figures]
        overview = pd.concat([x for x in columns if x.index.equals(self._lanes)], axis=1)
        return Summary.of(repr(self.model), kind, self.params, self.common, errors, overview)

    # After the last row.

    def forecast(
        self,
        horizon: int | None = None,
        *,
        method: str = "auto",
        paths: int = PATHS,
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
        steps = self._options.horizons[-1] if horizon is None else checked_horizon(horizon)
        request = Request(
            horizons_to(steps, self.model, self._options),
            method=check_method(self.model, method),
            paths=checked_paths(paths),
            seed=whole_number("seed", seed, 0),
        )
        check_forecast_size(self.model, request.horizons, request.paths, len(self.assets))
        return self._forecast(request, as_of, x_mean=x_mean, x_variance=x_variance)

    def _from_tomorrow(self, days: int, paths: int, seed: int, **regressors: Any) -> Forecast:
        """The next day's forecast, from which scenarios of so many `days` can go on."""
        if self.model.direct and 1 not in self._options.horizons:
            raise InputError("scenarios start from the horizon 1; pass horizons= to fit with it")
        request = Request((1,), paths=paths, seed=whole_number("seed", seed, 0))
        return self._forecast(request, None, days, **regressors)

    def _on(self, data: Dataset, first_changed: int) -> Fit:
        """The fit on mended data: estimated again, if its own rows have changed."""
        old = self._estimates
        rows = old.job.schedule.rows or len(data.index)
        job = job_for(self.model, data, rows, self._options, old.compute)
        if first_changed >= rows:
            return Fit(data, engine.Estimates(job, self._solution, old.compute), self._options)
        check_can_estimate(self._lacks)
        return Fit(data, estimated(job, self._options, old.compute), self._options)

    def _forecast(self, request: Request, as_of: Any, days: int = 0, **regressors: Any) -> Forecast:
        estimates, panel = self._estimates, self._data.panel_for(self.model, self._options.loss)
        if as_of is not None:
            job, compute = estimates.job, estimates.compute
            panel = self.model.known_at(panel, as_of)
            job = engine.prepare(self.model, panel, job.schedule, self._options, compute)
            if np.array_equal(job.lanes.length, estimates.lanes.length):
                estimates = engine.Estimates(job, self._solution, compute)
            else:  # The estimates used rows that were not yet known.
                estimates = engine.estimate(job, compute)[0]
        ahead = future_regressors(
            self.model, self._data, days or request.horizons[-1], **regressors
        )
        observed = observed_cells(self.model, panel)
        # The rows after `as_of` are empty because they were hidden.
        rows = len(observed) if as_of is None else np.flatnonzero(observed.any(axis=1))[-1] + 1
        # An asset without an estimate has no forecast, and was named by the fit.
        usable = observed & np.asarray(has_estimate(estimates.solution.status))
        if not days:  # A book has its own account of the assets that it holds.
            lines = about_origins(usable[:rows], self._data.index[:rows], self.assets)
            if self._kind is not None:  # The fit's own warning may be many nights old.
                lines += about_history(self.returns, self._kind)
            say(lines)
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
            ahead = future_regressors(
                self.model, self._data, len(pool), x_mean=x_mean, x_variance=x_variance
            )
            returns = following_shocks(self._estimates, pool, ahead)
            return returns if labels is None else pd.DataFrame(returns[..., 0], labels, self.assets)
        n = whole_number("n", n, 1, MOST_ROWS)
        check_size((n, "rows"), (len(self.assets), "assets"))
        ahead = future_regressors(self.model, self._data, n, x_mean=x_mean, x_variance=x_variance)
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
        allow_gaps: bool = False,
    ) -> Fit:
        """Run the filter on through new rows. Estimates and their statistics stay as they are.

        Old rows that differ by no more than rounding keep their old values. A real change to
        history is an error that names it. Assets may join or leave. One that joins, or whose
        history comes back, is estimated on the fit's own dates, and a warning says what was done.

        Args:
            new_rows: The returns that follow the fit's last row, or the whole table again.
            realized, x_mean, x_variance, memberships, measures: The same rows of each other input
                that the fit was made with.
            redo: Accept a change to history. If it lies among the rows that were estimated on,
                the model is estimated again on those dates.
            allow_gaps: Accept new rows that leave out trading days. A holiday is no gap.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> fit = jv.fit(jv.GARCH(), returns[:250])
        >>> later = fit.update(returns[250:])
        >>> len(later.variance), later.params.equals(fit.params)
        (300, True)
        """
        tables = {"returns": new_rows, "realized": realized, "x_mean": x_mean, "measures": measures}
        tables |= {"x_variance": x_variance, "memberships": memberships}
        growth = with_rows(self._data, tables, Rules("fit", [self.model], redo, allow_gaps))
        estimates = continued(self._estimates, self._data, growth, self._options, self._lacks)
        fit = Fit(growth.data, estimates, self._options)
        fit._lacks, fit._kind = self._lacks, kind_of_returns(new_rows)
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `jv.load` opens. It holds the data too.

        Args:
            path: The folder.
        """
        saving.save_fit(path, self._data, self._estimates, self._options)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        if not self.model.joint:
            table = pd.concat([self.params, self.loglik, self.status], axis=1)
        else:
            table = self.common.to_frame("shared") if len(self.common) else self.params
        return f"Fit of {self.model!r}", table
