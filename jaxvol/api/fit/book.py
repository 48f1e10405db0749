"""A portfolio after a fit's last row: which assets the model can speak for, and their scenarios."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol import stale
from jaxvol.api.fitted_paths import fitted_paths, standardised
from jaxvol.api.portfolio import STAND_IN
from jaxvol.data.names import printable
from jaxvol.engine.resampling import simulate
from jaxvol.engine.run import Estimates
from jaxvol.errors import InputError, name_some
from jaxvol.evaluation import scenarios
from jaxvol.evaluation.scenarios import FEWEST_RESIDUALS

Revalue = Callable[[np.ndarray], np.ndarray]

_STEPS_FOR_A_THREAD = 5_000_000


class Outcomes(NamedTuple):
    """The scenarios of one horizon."""

    gains: np.ndarray
    """(scenarios, held assets)."""
    rows: np.ndarray | None = None
    """(scenarios, days): the panel rows whose shocks each has drawn."""


class Book:
    """`mean` and `variance` are each asset's forecast for the next day.

    Unless it is `wary`, only an asset without a forecast gets a stand-in. `notes` says what was
    assumed.
    """

    def __init__(
        self,
        estimates: Estimates,
        weights: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        seed: int,
        wary: bool = True,
    ) -> None:
        self._estimates, self._seed, self._mean, self._variance = estimates, seed, mean, variance
        self._panel = panel = estimates.job.panel
        self.held = np.flatnonzero(weights)
        self.weights = weights[self.held]
        self.notes: list[str] = []
        faults = {"no usable forecast": ~(np.isfinite(variance) & (variance > 0))}
        if wary:
            latest = np.flatnonzero(np.isfinite(panel.returns).any(axis=1))[-stale.RUN :]
            # A return that repeats is not enough here, for a cash fund accrues in just that way.
            recent, scale = np.nan_to_num(panel.returns[latest]), stale.usual_size(panel.returns)
            halted = stale.equal(recent, 0, scale).all(axis=0)
            short = np.isfinite(panel.returns).sum(axis=0) < FEWEST_RESIDUALS
            faults = {
                f"under {FEWEST_RESIDUALS} days of history": short,
                f"a price that is stale for {stale.RUN} days or more": halted,
                **faults,
                "too few residuals": np.isfinite(self._residuals).sum(0) < FEWEST_RESIDUALS // 2,
            }
        self._sound = np.ones(len(weights), bool)
        self.stand_ins: dict[Any, str] = {}
        for reason, faulty in faults.items():
            self._stand_in(faulty, reason)
        if wary and not self._sound.any():
            raise InputError(
                f"scenarios need an asset with a forecast, {FEWEST_RESIDUALS} days of returns and "
                f"a move in the last {stale.RUN}, and there is none"
            )

    def _names(self, columns: np.ndarray) -> str:
        return name_some((printable(self._panel.assets[i]) for i in columns), 20)

    def _stand_in(self, faulty: np.ndarray, reason: str) -> None:
        if len(new := self.held[(faulty & self._sound)[self.held]]):
            self.notes.append(f"because of {reason}, {self._names(new)} got {STAND_IN}")
            self.stand_ins |= {self._panel.assets[i]: reason for i in new}
        self._sound &= ~faulty

    @property
    def modelled(self) -> np.ndarray:
        """Which of the held assets have no stand-in."""
        return self._sound[self.held]

    @property
    def volatility(self) -> np.ndarray:
        """The next day's, of each held asset or of its stand-in."""
        own = self._variance[self.held]
        cautious = scenarios.stand_in_volatility(
            self._panel.returns[:, self.held], own, self._variance[self._sound]
        )
        return np.where(self.modelled, np.sqrt(np.abs(own)), cautious)

    @functools.cached_property
    def _residuals(self) -> np.ndarray:
        return standardised(self._panel.returns, fitted_paths(self._estimates, "variance", "mean"))

    @functools.cached_property
    def _pool(self) -> tuple[np.ndarray, np.ndarray]:
        """The panel rows that are drawn from, and their shocks; NaN for an unsound asset."""
        known = np.isfinite(self._residuals) & self._sound
        rows = np.flatnonzero(known.any(axis=1))
        pool = np.full((len(rows), len(self._sound)), np.nan)
        pool[:, self._sound] = scenarios.filled(self._residuals[rows][:, self._sound], self._seed)
        return rows, pool

    def _tell_of_filling(self) -> None:
        rows, modelled = self._pool[0], self.held[self.modelled]
        gaps = np.isnan(self._residuals[rows][:, modelled]).sum(axis=0)
        places = [
            f"{printable(self._panel.assets[modelled[j]])} ({gaps[j]:,} of {len(rows):,})"
            for j in np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]
        ]
        if places:
            self.notes.append(
                "dates on which an asset has no return were filled from its relation to the "
                f"others: {name_some(places)}"
            )

    @functools.cached_property
    def _past_shocks(self) -> np.ndarray:
        """Of the whole book at today's volatilities, on each date of the pool."""
        pool, modelled = self._pool[1], self.held[self.modelled]
        exposure = (self.weights * self.volatility)[self.modelled]
        return scenarios.adverse(pool[:, modelled] @ exposure, np.nanmean(pool, axis=1))

    def degrees_of_freedom(self) -> float:
        """Of the t law that fits the book's shocks on the dates of the fit."""
        return scenarios.degrees_of_freedom(self._past_shocks)

    def worst_rows(self, rows: np.ndarray) -> np.ndarray:
        """Of each scenario's panel `rows`, the one whose shocks are worst for the book."""
        shocks = self._past_shocks[np.searchsorted(self._pool[0], rows)]
        return rows[np.arange(len(rows)), shocks.argmin(axis=1)]

    def _valued(
        self, returns: np.ndarray, market: np.ndarray, days: int, revalue: Revalue
    ) -> np.ndarray:
        """Gains from the (scenarios, held) `returns` of the modelled assets."""
        modelled = self.modelled
        gains = np.zeros(returns.shape)
        gains[:, modelled] = self.weights[modelled] * revalue(returns[:, modelled])
        if not modelled.all():
            weights = self.weights[~modelled]
            sizes = np.sign(weights) * self.volatility[~modelled] * np.sqrt(days)
            shocks = scenarios.adverse(gains.sum(axis=1), market)
            gains[:, ~modelled] = weights * revalue(np.outer(shocks, sizes))
        return gains

    def historical(
        self,
        horizons: Sequence[int],
        paths: int,
        cumulative: bool,
        revalue: Revalue,
        regressors: Mapping[str, np.ndarray],
    ) -> dict[int, Outcomes]:
        """Filtered historical simulation. One day takes every date, and more take `paths` draws."""
        (rows, pool), found = self._pool, {}
        self._tell_of_filling()
        market = np.nanmean(pool, axis=1)
        if later := tuple(h for h in horizons if h > 1):
            draws = scenarios.drawn_dates(len(rows), paths, max(later), (self._seed,))
            returns = self._simulated(pool, draws, later, cumulative, regressors)
            with np.errstate(over="ignore", invalid="ignore"):
                explodes = np.zeros(len(self._sound), bool)
                explodes[self.held] = ~np.isfinite(revalue(returns.max(axis=(0, 1))))
            self._stand_in(explodes, "simulated returns that overflow")
            for k, h in enumerate(later):
                drawn = draws[:, :h] if cumulative else draws[:, h - 1 : h]
                gains = self._valued(returns[:, k], market[drawn].sum(1), drawn.shape[1], revalue)
                found[h] = Outcomes(gains, rows[drawn])
        if 1 in horizons:
            returns = self._mean[self.held] + self.volatility * pool[:, self.held]
            found[1] = Outcomes(self._valued(returns, market, 1, revalue), rows[:, None])
        return {h: found[h] for h in horizons}

    def _simulated(
        self,
        pool: np.ndarray,
        draws: np.ndarray,
        horizons: tuple[int, ...],
        cumulative: bool,
        regressors: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """(paths, horizons, held)."""
        estimates, held = self._estimates, self.held
        if estimates.lanes.joint:
            # A joint model is one lane, so copies of it share the paths out among the threads.
            threads = len(estimates.compute.thread_devices())
            count = max(min(threads, draws.size * pool.shape[1] // _STEPS_FOR_A_THREAD), 1)
            shares = np.resize(draws, (count, -(-len(draws) // count), draws.shape[1]))
            copies = np.zeros(count, int)
            own = {name: x[copies] for name, x in regressors.items()}
            pools = np.broadcast_to(pool, (count, *pool.shape))
            found = simulate(estimates.only(copies), pools, shares, horizons, cumulative, None, own)
            return np.concatenate(found)[: len(draws), :, held]
        own = {name: x[held] for name, x in regressors.items()}
        found = simulate(estimates.only(held), pool.T[held], draws, horizons, cumulative, None, own)
        return np.moveaxis(found, 0, -1)

    def elliptical(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        days: int,
        paths: int,
        nu: float | None,
        revalue: Revalue,
    ) -> Outcomes:
        """Normal scenarios with these moments of all assets, or with `nu` Student's t."""
        modelled, returns = self.held[self.modelled], np.zeros((paths, len(self.held)))
        if len(modelled):
            returns[:, self.modelled] = mean[modelled] + scenarios.elliptical(
                covariance[np.ix_(modelled, modelled)],
                self.weights[self.modelled],
                paths,
                nu,
                self._seed,
            )
        market = scenarios.elliptical(np.eye(1), np.ones(1), paths, nu, self._seed)[:, 0]
        return Outcomes(self._valued(returns, market, days, revalue))

    def moments(
        self, mean: np.ndarray, covariance: np.ndarray, days: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The book's mean and standard deviation at each horizon, whose sums cover `days`."""
        modelled, weights = self.held[self.modelled], self.weights[self.modelled]
        spread = np.sqrt(covariance[:, modelled[:, None], modelled] @ weights @ weights)
        added = np.sum(np.abs(self.weights * self.volatility)[~self.modelled])
        return mean[:, modelled] @ weights, spread + added * np.sqrt(days)
