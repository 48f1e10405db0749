"""Which of a book's assets the model can speak for, and what takes the place of the others."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol import stale
from jaxvol.api.book.market import Market
from jaxvol.api.portfolio import STAND_IN
from jaxvol.errors import InputError
from jaxvol.evaluation import scenarios
from jaxvol.evaluation.scenarios import FEWEST_RESIDUALS

_NO_FORECAST = "no usable forecast"
_RECENT_ROWS = 30


class Holdings:
    """Each held asset is `modelled`, is `cash`, or has a stand-in. `notes` says which, and why.

    A modelled asset follows the column in `sources`: its own, or else its proxy's. Unless the book
    is `wary`, only an asset without a forecast gets a stand-in.
    """

    def __init__(
        self, market: Market, values: np.ndarray, proxies: Mapping[int, int], wary: bool
    ) -> None:
        self.market, self._wary = market, wary
        self.held = np.flatnonzero(values)
        self.values, self.sources = values[self.held], self.held.copy()
        self.notes: list[str] = []
        self.stand_ins: dict[Any, str] = {}
        self.cash = np.zeros(len(self.held), bool)
        faults = self._faults(self.held)
        self.modelled = ~np.any([*faults.values()], axis=0)
        for k in np.flatnonzero(~self.modelled).tolist():
            own = market.returns[:, self.held[k]]
            self.cash[k] = wary and np.sum(own == 0) >= max(
                np.isfinite(own).sum(), FEWEST_RESIDUALS
            )
        if self.cash.any():
            self.notes.append(
                f"the price of {market.names(self.held[self.cash])} has never moved, so it counts "
                "as cash, without risk"
            )
        for k in np.flatnonzero(~self.modelled & ~self.cash).tolist():
            if self.held[k] in proxies:
                self._take_proxy(k, proxies[self.held[k]])
        left = ~self.modelled & ~self.cash
        for reason, faulty in faults.items():
            self._name_stand_ins(faulty & left, reason)
            left &= ~faulty
        if wary and not self.modelled.any() and not self.sound.any():
            raise InputError(
                f"scenarios need an asset with a forecast, {FEWEST_RESIDUALS} days of returns and "
                f"a move in the last {stale.RUN}, and there is none"
            )

    def _faults(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        returns, variance = self.market.returns, self.market.variance[columns]
        faults = {_NO_FORECAST: ~(np.isfinite(variance) & (variance > 0))}
        if not self._wary:
            return faults
        # A day on which few markets are open says nothing of a halt in the others.
        counts = np.isfinite(returns[-_RECENT_ROWS:]).sum(axis=1)
        recent = returns[-_RECENT_ROWS:, columns]
        recent = recent[np.flatnonzero(2 * counts >= counts.max())[-stale.RUN :][0] :]
        # A return that repeats is not enough here, for a cash fund accrues in just that way.
        sample, moves = returns[:: len(returns) // 200 + 1], np.fmax(np.abs(recent), 0).max(axis=0)
        halted = stale.equal(moves, 0, np.fmax.reduce(sample, axis=None, initial=0))
        if halted.any():  # The market's largest move has cleared most assets, without a sort.
            halted[halted] = stale.equal(
                moves[halted], 0, stale.usual_size(sample[:, columns[halted]])
            )
        few = np.isnan(returns[-FEWEST_RESIDUALS:, columns]).any(axis=0)
        short = np.full(len(columns), len(returns) < FEWEST_RESIDUALS)
        short[few] = np.isfinite(returns[:, columns[few]]).sum(axis=0) < FEWEST_RESIDUALS
        return {
            f"under {FEWEST_RESIDUALS} days of history": short,
            f"a price that is stale for {stale.RUN} days or more": halted,
            **faults,
        }

    def _take_proxy(self, k: int, proxy: int) -> None:
        own, other = (self.market.names(np.array([x])) for x in (self.held[k], proxy))
        if faults := [x for x, faulty in self._faults(np.array([proxy])).items() if faulty[0]]:
            self.notes.append(f"{other} cannot be the proxy of {own}, because of {faults[0]}")
            return
        self.modelled[k], self.sources[k] = True, proxy
        self.notes.append(
            f"the model cannot speak for {own}, so it moves as its proxy {other} does"
        )

    def _name_stand_ins(self, faulty: np.ndarray, reason: str) -> None:
        if len(new := self.held[faulty]):
            self.notes.append(f"because of {reason}, {self.market.names(new)} got {STAND_IN}")
            self.stand_ins |= {self.market.assets[i]: reason for i in new}

    def give_up(self, faulty: np.ndarray, reason: str) -> None:
        """Give stand-ins to some of the assets that were modelled."""
        places = np.flatnonzero(self.modelled)[faulty]
        self.modelled[places] = False
        self._name_stand_ins(places, reason)

    @functools.cached_property
    def sound(self) -> np.ndarray:
        """Which of all the market's assets the model can speak for."""
        return ~np.any([*self._faults(np.arange(len(self.market.assets))).values()], axis=0)

    @property
    def standing_in(self) -> np.ndarray:
        return ~self.modelled & ~self.cash

    @property
    def volatility(self) -> np.ndarray:
        """The next day's, of each held asset or of what takes its place."""
        market, standing = self.market, self.standing_in
        found = np.sqrt(np.where(self.modelled, market.variance[self.sources], 0))
        if standing.any():
            columns = self.held[standing]
            found[standing] = scenarios.stand_in_volatility(
                market.returns[:, columns], market.variance[columns], market.variance[self.sound]
            )
        return found
