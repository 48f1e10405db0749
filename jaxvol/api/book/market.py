"""What is known of the assets on one evening, whether from a fit or from a backtest."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxvol.api.fitted_paths import fitted_paths, standardised
from jaxvol.api.portfolio import moments_of_sums
from jaxvol.core.plan import bucket
from jaxvol.core.request import Request
from jaxvol.data.names import printable
from jaxvol.engine.resampling import simulate
from jaxvol.engine.run import Estimates
from jaxvol.engine.tasks import FinalForecast
from jaxvol.errors import name_some

_STEPS_FOR_A_THREAD = 5_000_000


@dataclass(frozen=True)
class Market:
    assets: tuple[Any, ...]
    returns: np.ndarray
    """(rows, assets), from the first row that the estimates saw up to the evening."""
    simple_returns: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    """Each asset's forecasts for the next day."""
    filtered: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """The standardised residuals and the volatilities of some columns, on the first rows or all."""
    estimates: Callable[[np.ndarray], Estimates]
    """The lanes of some columns, or a joint model's one lane, which end on the evening."""
    joint: bool
    regressors: Mapping[str, np.ndarray] = field(default_factory=dict)
    span: int = 0
    """The most rows that follow a window on any evening, so that all evenings share a kernel."""

    @classmethod
    def after(
        cls,
        estimates: Estimates,
        mean: np.ndarray,
        variance: np.ndarray,
        regressors: Mapping[str, np.ndarray],
    ) -> "Market":
        """After a fit's last row."""
        panel, joint = estimates.job.panel, estimates.lanes.joint

        @functools.cache
        def tables() -> tuple[np.ndarray, np.ndarray]:
            return residuals_and_volatility(
                panel.returns, fitted_paths(estimates, "variance", "mean")
            )

        return cls(
            panel.assets,
            panel.returns,
            simple(panel.returns),
            mean,
            variance,
            lambda columns: (
                some_columns(tables()[0], columns),
                some_columns(tables()[1], columns),
            ),
            lambda columns: estimates if joint else estimates.only(columns),
            joint,
            regressors,
        )

    def names(self, columns: np.ndarray) -> str:
        return name_some((printable(self.assets[i]) for i in columns), 20)

    def simulated(
        self,
        columns: np.ndarray,
        pool: np.ndarray,
        draws: np.ndarray,
        horizons: tuple[int, ...],
        cumulative: bool,
    ) -> np.ndarray:
        """(paths, horizons, columns) returns. A joint model's `pool` has every asset's shocks."""
        estimates = self.estimates(columns)
        if not self.joint:
            own = {name: x[columns] for name, x in self.regressors.items()}
            found = simulate(estimates, pool.T, draws, horizons, cumulative, own, self.span)
            return np.moveaxis(found, 0, -1)
        # A joint model is one lane, so copies of it share the paths out among the threads.
        threads = len(estimates.compute.thread_devices())
        count = max(min(threads, draws.size * pool.shape[1] // _STEPS_FOR_A_THREAD), 1)
        shares = np.resize(draws, (count, -(-len(draws) // count), draws.shape[1]))
        copies = np.zeros(count, int)
        own = {name: x[copies] for name, x in self.regressors.items()}
        pools = np.broadcast_to(pool, (count, *pool.shape))
        found = simulate(
            estimates.only(copies), pools, shares, horizons, cumulative, own, self.span
        )
        return np.concatenate(found)[: len(draws), :, columns]

    def sums(self, horizons: tuple[int, ...], paths: int, seed: int) -> list[np.ndarray]:
        """A covariance model's means and covariances of the sums of so many days' returns."""
        estimates = self.estimates(np.arange(len(self.assets)))
        targets = moments_of_sums(estimates, horizons[-1])
        span = max(self.span, int(estimates.lanes.span.max()))
        task = FinalForecast(
            Request(horizons, targets, paths=paths, seed=seed), span and bucket(span)
        )
        found = estimates.apply(task, {k: x[:, : horizons[-1]] for k, x in self.regressors.items()})
        return [found[target][0].astype(float) for target in targets]


def simple(returns: np.ndarray) -> np.ndarray:
    """The returns of a weighted sum may be in any units, and it makes no use of these."""
    return np.expm1(np.minimum(returns, 50))


def some_columns(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Without a copy, if they are all of them."""
    is_whole = len(columns) == table.shape[1] and (columns[1:] > columns[:-1]).all()
    return table if is_whole else table.take(columns, axis=1)


def residuals_and_volatility(
    returns: np.ndarray, paths: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    residuals = standardised(returns, paths)
    return residuals, np.sqrt(np.where(np.isnan(residuals), np.nan, paths["variance"]))
