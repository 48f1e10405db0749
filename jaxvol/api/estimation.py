"""What a fit says of its own rows: estimates, inference and fitted values."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxvol import evaluation
from jaxvol.api.arguments import (
    lane_labels,
    status_labels,
)
from jaxvol.api.fit.forecast import labelled_rows
from jaxvol.api.fitted_paths import fitted_paths
from jaxvol.api.fit.summary import Summary
from jaxvol.checks import one_of
from jaxvol.core.params import Params
from jaxvol.core.model import Model
from jaxvol.core.sandwich import of_kind
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.engine import run as engine
from jaxvol.engine import tasks
from jaxvol.engine.inputs import Dataset
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options


def summary_tasks(options: Options) -> tuple[tasks.Properties, tasks.StandardErrors]:
    return tasks.Properties(), tasks.StandardErrors(options.loss, options.horizons, options.penalty)


@explained()
class Estimation:
    """The part of a `Fit` that concerns the rows it has seen.

    Shared arguments:
        kind: Of standard errors: "robust" (the Bollerslev-Wooldridge sandwich), "hessian" or "opg".
    """

    def __init__(self, data: Dataset, estimates: engine.Estimates, options: Options) -> None:
        self._data, self._estimates, self._options = data, estimates, options
        self._solution = estimates.solution
        self._lanes = pd.Index(lane_labels(estimates)) if self.model.joint else data.assets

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

    def likelihood_ratio(self, nested: "Estimation", *, boundary: bool = False) -> pd.DataFrame:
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
