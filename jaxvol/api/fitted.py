"""The result of a fit: estimates, inference, fitted values and forecasts."""

from __future__ import annotations

import functools
import os
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxvol import evaluation
from jaxvol.api.arguments import (
    lane_labels,
    status_labels,
)
from jaxvol.api.forecast import Forecast, check_method, labelled_rows
from jaxvol.api.summary import Summary
from jaxvol.checks import one_of, whole_number
from jaxvol.core.capabilities import Clocked, without_a_clock
from jaxvol.core.dynamics import Request
from jaxvol.core.estimator import Solution, observed_cells
from jaxvol.core.panel import Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import bucket
from jaxvol.core.protocol import Model
from jaxvol.core.released import ReleasedHooks
from jaxvol.core.sandwich import COVARIANCE_KINDS
from jaxvol.core.windows import Inputs
from jaxvol.data.plausibility import about_origins
from jaxvol.data.tables import Moment, TableLike, as_table, like_input
from jaxvol.docstrings import explained
from jaxvol.engine import run as engine
from jaxvol.engine import tasks
from jaxvol.engine.devices import Compute
from jaxvol.engine.inputs import Dataset, regressor_array, regressor_tables, say
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import has_estimate
from jaxvol.store import saving


def _properties(model: Model, params: Params, y: jax.Array, inputs: Inputs) -> Any:
    return model.properties(params, y, inputs)


@explained()
class Fit:
    """A model estimated on a panel, by `jv.fit`. It never changes; `update` gives a new one.

    Statistics have a row for each lane: each asset, or the one row "joint" for a joint model.

    Args:
        data, estimates, options: The aligned inputs, the engine's results and how they were
            estimated, which `jv.fit` supplies.

    Shared arguments:
        kind: Of standard errors: "robust" (the Bollerslev-Wooldridge sandwich), "hessian" or "opg".
        x_mean, x_variance: The regressors of the days ahead, if the fit has any.
        seed: Of the random draws.
    """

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
    ) -> "Fit":
        """A fit from estimates that were made on the first `rows` rows of `data`.

        Args:
            model, solution: The specification and its estimates, with a leading lane axis.
            options, compute: How they were estimated, and where further work runs.
        """
        panel = data.panel_for(model, options.loss)
        job = engine.prepare(model, panel, Schedule(rows=rows), options, compute)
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
        task = tasks.StandardErrors(
            self._options.loss, self._options.horizons, self._options.penalty
        )
        return self._estimates.apply(task)

    def std_errors(self, kind: str = "robust", *, common: bool = False) -> pd.DataFrame | pd.Series:
        """Laid out like `params`, or like `common`. NaN for what was fixed or is unidentified.

        Args:
            common: Give those of the parameters that a joint model's assets share.
        """
        if one_of("kind", kind, COVARIANCE_KINDS) not in self._errors:
            offered = f"only {', '.join(self._errors)}" if self._errors else "no"
            raise InputError(
                f"this fit of {type(self.model).__name__} has {offered} standard errors"
            )
        return self._tables(self._errors[kind])[common]

    @functools.cached_property
    def _figures(self) -> dict[str, np.ndarray]:
        return self._estimates.apply(tasks.OnWindow(_properties, unpadded=False))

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

    def _paths(self, *names: str) -> dict[str, np.ndarray]:
        lanes = self._estimates.lanes
        span = int(lanes.span.max())
        parts = self._estimates.apply(tasks.FittedPaths(names, span and bucket(span)))
        found: dict[str, np.ndarray] = {}
        for part, first, count in zip(
            parts, (lanes.start, lanes.end), (lanes.length, lanes.span), strict=False
        ):
            for name, values in part.items():
                lane, step = np.nonzero(np.arange(values.shape[1]) < count[:, None])
                row = lanes.row_of[first[lane] + step]
                shape = values.shape[2:] if lanes.joint else (len(lanes), *values.shape[2:])
                table = found.setdefault(name, np.full((len(self._data.index), *shape), np.nan))
                table[row if lanes.joint else (row, lane)] = values[lane, step]
        return found

    @functools.cached_property
    def _usual_paths(self) -> dict[str, np.ndarray]:
        return self._paths("variance", "mean")

    def fitted(self, target: str = "variance") -> pd.DataFrame | pd.Series:
        """The one-step forecast of each row, such as "variance", "mean" or "covariance".

        Args:
            target: What is forecast. Matrices have the rows (date, asset).
        """
        paths = self._usual_paths if target in ("variance", "mean") else self._paths(target)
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

    def likelihood_ratio(self, nested: "Fit", *, boundary: bool = False) -> pd.DataFrame:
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

    # Looking ahead.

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
        paths: int = 10_000,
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
        fitted = self._options.horizons
        steps = fitted[-1] if horizon is None else whole_number("horizon", horizon)
        horizons = tuple(range(1, steps + 1))
        if getattr(self.model, "direct", False):
            if steps not in fitted:
                raise InputError(
                    f"{type(self.model).__name__} forecasts each horizon by its own regression, "
                    f"and was fitted for {fitted}; pass horizons= to fit to include {steps}"
                )
            horizons = tuple(h for h in fitted if h <= steps)
        request = Request(
            horizons,
            method=check_method(self.model, method),
            paths=whole_number("paths", paths),
            seed=whole_number("seed", seed, 0),
        )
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
        ahead = self._future(steps, x_mean=x_mean, x_variance=x_variance)
        observed = observed_cells(self.model, panel)
        # The rows after `as_of` are empty because they were hidden.
        rows = len(observed) if as_of is None else np.flatnonzero(observed.any(axis=1))[-1] + 1
        # An asset without an estimate has no forecast, and was named by the fit.
        usable = observed & np.asarray(has_estimate(estimates.solution.status))
        say(about_origins(usable[:rows], self._data.index[:rows], self.assets))
        return Forecast(estimates, self._data.last_observed(observed), request, ahead)

    def simulate(
        self,
        n: int,
        *,
        seed: int = 0,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
    ) -> pd.DataFrame:
        """Draw n new rows from the fitted process. Per-asset models draw independently.

        Args:
            n: The number of rows.
        """
        ahead = self._future(whole_number("n", n), x_mean=x_mean, x_variance=x_variance)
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
    ) -> "Fit":
        """Run the filter on through new rows. Estimates and their statistics stay as they are.

        Args:
            new_rows: The returns that follow the fit's last row.
            realized, x_mean, x_variance, memberships: The same rows of each other input that the
                fit was made with.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> fit = jv.fit(jv.GARCH(), returns[:250])
        >>> later = fit.update(returns[250:])
        >>> len(later.variance), later.params.equals(fit.params)
        (300, True)
        """
        data = self._data.extended(
            new_rows,
            realized=realized,
            x_mean=x_mean,
            x_variance=x_variance,
            memberships=memberships,
        )
        rows, compute = self._estimates.job.schedule.rows or 0, self._estimates.compute
        return Fit.restore(self.model, data, rows, self._solution, self._options, compute)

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
