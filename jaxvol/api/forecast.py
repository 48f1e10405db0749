"""The forecasts of a fit."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.api.arguments import warn_about_forecast
from jaxvol.checks import one_of, tail_level
from jaxvol.core.derived import HISTORICAL_RISK, STANDARD_TARGETS, offered_targets
from jaxvol.core.dynamics import Request
from jaxvol.core.plan import bucket
from jaxvol.core.protocol import Model
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.docstrings import explained
from jaxvol.engine.run import Estimates
from jaxvol.engine.tasks import FinalForecast
from jaxvol.errors import InputError, name_some

Weights: TypeAlias = Mapping | pd.Series | Sequence[float] | np.ndarray | None
RISK_METHODS = ("parametric", "historical")


def check_target(model: Model, target: str, name: str | None = None) -> None:
    if target not in offered_targets(model):
        offered = ", ".join(repr(x) for x in offered_targets(model) if x not in HISTORICAL_RISK)
        raise InputError(
            f"{name or type(model).__name__} does not forecast {target!r}; it offers {offered}"
        )


def usual_targets(model: Model) -> tuple[str, ...]:
    return tuple(target for target in STANDARD_TARGETS if target in model.targets)


def portfolio_weights(weights: Any, assets: pd.Index) -> np.ndarray:
    """Weights by label, with 0 for an asset that is not named, or else in column order."""
    if isinstance(weights, dict | pd.Series):
        if unknown := [asset for asset in dict(weights) if asset not in assets]:
            raise InputError(f"weights names assets that are not in the data: {name_some(unknown)}")
        weights = pd.Series(weights).reindex(assets, fill_value=0.0)
    weights = np.asarray(weights, float)
    if weights.shape != (len(assets),) or not np.isfinite(weights).all():
        raise InputError(f"weights must be {len(assets)} finite numbers, one for each asset")
    return weights


@explained()
class Forecast:
    """Tables of horizon x assets. Row h is about the one day h steps ahead, unless cumulative.

    Args:
        estimates, assets, request, ahead: The engine's results, each asset's last date, what to
            forecast and the future regressors, which `Fit.forecast` supplies.

    Shared arguments:
        level: The tail's probability: 0.01 for a 99% value at risk.
        cumulative: Take the sum of the next h returns, in place of the one return h steps ahead.
        weights: A portfolio: a dict or Series by asset, or numbers in column order. It needs a
            model of covariances.
    """

    def __init__(
        self,
        estimates: Estimates,
        assets: pd.Series | pd.Index,
        request: Request,
        ahead: Mapping[str, np.ndarray],
    ) -> None:
        self._estimates, self._request, self._ahead = estimates, request, ahead
        self._as_of = assets if isinstance(assets, pd.Series) else pd.Series(pd.NaT, assets)
        self._assets = self._as_of.index
        self._model = estimates.job.model
        self._index = pd.Index(request.horizons, name="horizon")
        self._arrays = self._compute(targets=usual_targets(self._model))
        warn_about_forecast(estimates, self._arrays)

    def _compute(self, **changes: Any) -> dict[str, np.ndarray]:
        span = int(self._estimates.lanes.span.max())
        request = dataclasses.replace(self._request, **changes)
        found = self._estimates.apply(FinalForecast(request, span and bucket(span)), self._ahead)
        return {
            name: (x[0] if self._model.joint else np.moveaxis(x, 0, 1)).astype(float)
            for name, x in found.items()
        }

    def _array(self, target: str) -> np.ndarray:
        if target not in self._arrays:
            self._arrays.update(self._compute(targets=(target,)))
        return self._arrays[target]

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._index, self._assets)

    @property
    def as_of(self) -> pd.Series:
        """The date of each asset's last observation, from which its horizons count."""
        return self._as_of.copy()

    def target(self, name: str) -> pd.DataFrame | pd.Series:
        """Any target that the model offers. Matrices are indexed by (horizon, asset).

        Args:
            name: Such as "variance", "mean" or "covariance".
        """
        if name in ("volatility", "cumulative_variance") and name not in self._model.targets:
            return getattr(self, name)
        check_target(self._model, name)
        return labelled_rows(self._array(name), self._index, self._assets)

    @property
    def variance(self) -> pd.DataFrame:
        """The expected variance of each day's return."""
        return self.target("variance")

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self.variance**0.5

    @property
    def mean(self) -> pd.DataFrame:
        """The expected return."""
        return self.target("mean")

    @property
    def log_square(self) -> pd.DataFrame:
        """The expected ln r²."""
        return self.target("log_square")

    @property
    def log_realized(self) -> pd.DataFrame:
        """The expected log of the realized variance."""
        return self.target("log_realized")

    @property
    def covariance(self) -> pd.DataFrame:
        """Rows (horizon, asset) x assets: `covariance.loc[1]` is tomorrow's matrix."""
        return self.target("covariance")

    @property
    def cumulative_variance(self) -> pd.DataFrame:
        """The variance of the sum of the next h returns."""
        if "cumulative_variance" in self._model.targets:
            return self.target("cumulative_variance")
        if self._index[-1] != len(self._index):
            raise InputError(f"that needs every horizon from 1 on; the fit has {list(self._index)}")
        return self.variance.cumsum(skipna=False)

    @property
    def paths(self) -> np.ndarray:
        """Simulated or bootstrapped returns, of shape (horizon, assets, paths)."""
        if "simulation" not in self._model.methods:
            raise InputError(f"{type(self._model).__name__} does not forecast by simulation")
        return self._array("paths")

    def value_at_risk(
        self, level: float = 0.01, *, cumulative: bool = False, weights: Weights = None
    ) -> pd.DataFrame | pd.Series:
        """The loss, as a positive number, that is exceeded with probability `level`.

        It scales the shocks' own quantile by the forecast volatility, which is exact one step
        ahead. With method "simulation" or "bootstrap", or for the `cumulative` return over h days,
        it is read from the paths. `weights` gives a portfolio's, from the covariance.
        """
        return self._risk(level, cumulative, weights)[0]

    def expected_shortfall(
        self, level: float = 0.025, *, cumulative: bool = False, weights: Weights = None
    ) -> pd.DataFrame | pd.Series:
        """The mean loss beyond the value at risk, by the same method."""
        return self._risk(level, cumulative, weights)[1]

    def _risk(self, level: float, cumulative: bool, weights: Any) -> list[Any]:
        level = tail_level(level)
        if weights is not None and cumulative:
            raise InputError("a portfolio's risk is for one day; leave out cumulative= or weights=")
        if weights is None and (cumulative or self._request.method in ("simulation", "bootstrap")):
            paths = np.cumsum(self.paths, axis=0) if cumulative else self.paths
            quantile = np.quantile(paths, level, axis=-1, keepdims=True)
            below = paths <= quantile
            tail = np.sum(paths * below, axis=-1) / np.maximum(below.sum(axis=-1), 1)
            return [self._table(-quantile[..., 0]), self._table(-tail)]
        shocks = self._model.tail(self._estimates.solution.params, level)
        mean = self._arrays.get("mean", np.zeros(self.variance.shape))
        if weights is None:
            return [-(mean + self.volatility * np.asarray(shock)) for shock in shocks]
        check_target(self._model, "covariance")
        w = portfolio_weights(weights, self._assets)
        held = np.flatnonzero(w)
        w, mean = w[held], mean[:, held]
        sd = np.sqrt(self._array("covariance")[:, held[:, None], held] @ w @ w)
        return [
            pd.Series(-(mean @ w + sd * shock), self._index, name="portfolio") for shock in shocks
        ]

    def _first(self) -> pd.DataFrame:
        return self.target(usual_targets(self._model)[0])

    def _heading(self) -> str:
        return f"Forecast of the {usual_targets(self._model)[0]}, {as_of_text(self._as_of)}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._first()!r}"

    def _repr_html_(self) -> str:
        return f"<b>{html.escape(self._heading())}</b>{self._first()._repr_html_()}"


def as_of_text(as_of: pd.Series) -> str:
    """'as of 2024-05-17, except BMW (2024-05-16)'."""
    known = as_of.dropna().convert_dtypes().astype(object)
    if known.empty:
        return "with no observations"
    texts = known.map(lambda label: row_name(label).partition(" ")[2])
    usual = texts.value_counts().index[0]
    others = [f"{printable(asset)} ({text})" for asset, text in texts.items() if text != usual]
    return f"as of {usual}" + f", except {name_some(others, 5)}" * bool(others)


def labelled_rows(values: np.ndarray, index: pd.Index, assets: pd.Index) -> Any:
    """A Series, a table by asset, or stacked matrices, according to the array's rank."""
    if values.ndim == 1:
        return pd.Series(values, index)
    if values.ndim == 3:
        index = pd.MultiIndex.from_product([index, assets], names=[index.name, "asset"])
    return pd.DataFrame(values.reshape(len(index), len(assets)), index, assets)


def check_method(model: Model, method: str) -> str:
    return one_of(f"the method of {type(model).__name__}", method, ("auto", *model.methods))
