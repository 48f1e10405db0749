"""The forecasts of a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.book.market import Market
from jaxvol.api.book.scenarios import Book
from jaxvol.api.labels import Shown, labelled_rows
from jaxvol.api.lane_warnings import warn_about_forecast
from jaxvol.api.portfolio import (
    RISK_METHODS,
    Weights,
    check_covariances,
    for_portfolio,
    moments_of_sums,
    portfolio_weights,
    variance_target,
)
from jaxvol.checks import one_of, tail_level
from jaxvol.core.derived import check_target, usual_targets
from jaxvol.core.model import Model
from jaxvol.core.plan import bucket
from jaxvol.core.request import Request
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.docstrings import explained
from jaxvol.engine.inputs import say
from jaxvol.engine.run import Estimates
from jaxvol.engine.tasks import FinalForecast
from jaxvol.errors import InputError, name_some
from jaxvol.evaluation import scenarios


@explained()
class Forecast(Shown):
    """Tables of horizon x assets. Row h is about the one day h steps ahead, unless cumulative.

    Args:
        estimates, assets, request, ahead: The engine's results, each asset's last date, what to
            forecast and the future regressors, which `Fit.forecast` supplies.

    Shared arguments:
        level: The tail's probability: 0.01 for a 99% value at risk.
        cumulative: Take the sum of the next h returns, in place of the one return h steps ahead.
        weights: A portfolio: a dict or Series by asset, or numbers in column order. Its return
            is the weighted sum of theirs.
        method: For a portfolio. "historical" is filtered historical simulation, with any model.
            "normal", "t" and "parametric" (the model's own shocks) need a model of covariances.
            By default it is "historical" if the forecast is a bootstrap, and else "parametric".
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
        ahead = {name: x[:, : request.horizons[-1]] for name, x in self._ahead.items()}
        found = self._estimates.apply(FinalForecast(request, span and bucket(span)), ahead)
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
        derived = name in ("volatility", "cumulative_variance") and name not in self._model.targets
        if derived or name == "cumulative_covariance":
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
    def cumulative_covariance(self) -> pd.DataFrame:
        """The covariance of the sums of the next h returns, laid out like `covariance`."""
        check_target(self._model, "covariance")
        return labelled_rows(self._sums(self._request.horizons)[1], self._index, self._assets)

    def _sums(self, horizons: tuple[int, ...]) -> list[np.ndarray]:
        """The means and the covariances of sums of days."""
        targets = moments_of_sums(self._estimates, horizons[-1])
        found = self._compute(targets=targets, horizons=horizons)
        return [found[target] for target in targets]

    @property
    def paths(self) -> np.ndarray:
        """Simulated or bootstrapped returns, of shape (horizon, assets, paths)."""
        if "simulation" not in self._model.methods:
            raise InputError(f"{type(self._model).__name__} does not forecast by simulation")
        return self._array("paths")

    def value_at_risk(
        self,
        level: float = 0.01,
        *,
        cumulative: bool = False,
        weights: Weights = None,
        method: str | None = None,
    ) -> pd.DataFrame | pd.Series:
        """The loss, as a positive number, that is exceeded with probability `level`.

        It scales the shocks' own quantile by the forecast volatility, which is exact one step
        ahead. If the forecast is a "simulation" or a "bootstrap", or for an asset's `cumulative`
        return over h days, it is read from the paths.
        """
        return self._risk(level, cumulative, weights, method)[0]

    def expected_shortfall(
        self,
        level: float = 0.025,
        *,
        cumulative: bool = False,
        weights: Weights = None,
        method: str | None = None,
    ) -> pd.DataFrame | pd.Series:
        """The mean loss beyond the value at risk, by the same method."""
        return self._risk(level, cumulative, weights, method)[1]

    def _risk(self, level: float, cumulative: bool, weights: Any, method: str | None) -> list[Any]:
        level = tail_level(level)
        if weights is not None:
            usual = "historical" if self._request.method == "bootstrap" else "parametric"
            method = one_of("method", usual if method is None else method, RISK_METHODS)
            w = portfolio_weights(weights, self._assets)
            pair = self._portfolio_risk(level, cumulative, w, str(method))
            return [pd.Series(x, self._index, float, "portfolio") for x in pair]
        if method is not None:
            raise InputError(
                "method= is for a portfolio, and needs weights=; for each asset's historical risk "
                "use fit.forecast(method='bootstrap')"
            )
        if cumulative or self._request.method in ("simulation", "bootstrap"):
            paths = np.cumsum(self.paths, axis=0) if cumulative else self.paths
            lost = np.isnan(paths).any(axis=-1)
            figures = scenarios.tail(-paths, level, level)
            return [self._table(np.where(lost, np.nan, x)) for x in figures]
        shocks = self._model.tail(self._estimates.solution.params, level)
        mean = self._arrays.get("mean", np.zeros(self.variance.shape))
        return [
            self._table(-(mean + self.volatility.to_numpy() * np.ravel(shock))) for shock in shocks
        ]

    def _market(self) -> Market:
        if self._index[0] != 1:
            raise InputError(
                "a portfolio's risk starts from the horizon 1, and this fit has "
                f"{list(self._index)}; pass horizons= to fit to include it"
            )
        variance = self._array(variance_target(self._model))[0]
        mean = self._arrays["mean"][0] if "mean" in self._arrays else np.zeros(len(variance))
        return Market.after(self._estimates, mean, variance, self._ahead)

    def _portfolio_risk(
        self, level: float, cumulative: bool, weights: np.ndarray, method: str
    ) -> list[Any]:
        request = self._request
        if method == "historical":
            book = Book(self._market(), weights, request.seed, linear=True)
            found = book.historical(request.horizons, request.paths, cumulative)
            say([*book.notes, *book.about_filling()])
            return list(
                np.transpose([scenarios.tail(x.losses, level, level) for x in found.values()])
            )
        check_covariances(self._model)
        if cumulative:
            (mean, covariance), days = self._sums(request.horizons), np.array(request.horizons)
        else:
            covariance, days = self._array("covariance"), np.ones(1)
            mean = self._arrays.get("mean", np.zeros(covariance.shape[:2]))
        if method == "t" or self._index[0] == 1:
            market = self._market()
        else:
            variance = np.diagonal(self._array("covariance")[0])
            market = Market.after(self._estimates, mean[0], variance, self._ahead)
        book = Book(market, weights, request.seed, linear=True, wary=method == "t")
        nu = book.degrees_of_freedom() if method == "t" else None
        centre, spread = book.moments(mean, covariance, days)
        say(book.notes)
        if method == "parametric":
            params = self._estimates.solution.params
            shocks = [for_portfolio(x, weights)[0] for x in self._model.tail(params, level)]
        else:
            shocks = list(scenarios.shock_tail(level, nu))
        return [-(centre + spread * shock) for shock in shocks]

    def _shown(self) -> tuple[str, pd.DataFrame]:
        target = usual_targets(self._model)[0]
        return f"Forecast of the {target}, {as_of_text(self._as_of)}", self.target(target)


def as_of_text(as_of: pd.Series) -> str:
    """'as of 2024-05-17, except BMW (2024-05-16)'."""
    known = as_of.dropna().convert_dtypes().astype(object)
    if known.empty:
        return "with no observations"
    texts = known.map(lambda label: row_name(label).partition(" ")[2])
    usual = texts.value_counts().index[0]
    others = [f"{printable(asset)} ({text})" for asset, text in texts.items() if text != usual]
    return f"as of {usual}" + f", except {name_some(others, 5)}" * bool(others)


def check_method(model: Model, method: str) -> str:
    return one_of(f"the method of {type(model).__name__}", method, ("auto", *model.methods))
