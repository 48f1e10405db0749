"""Rules that turn distances between assets into a network."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, name_some, warn

from .base import Network, label_order
from .features import DistanceTable
from .measures import MEASURES, measure

Distance: TypeAlias = str | DistanceTable | pd.DataFrame | pd.Series


def as_distance(distance: Distance) -> str | DistanceTable:
    """A checked, hashable form of a `distance` argument."""
    if isinstance(distance, pd.DataFrame | pd.Series):
        return DistanceTable.from_table(distance)
    if isinstance(distance, DistanceTable) or (isinstance(distance, str) and distance in MEASURES):
        return distance
    raise InputError(
        f"distance must be one of {', '.join(map(repr, MEASURES))}, or a DataFrame of features or "
        f"distances indexed by asset, got {distance!r}"
    )


class _Rule(Network):
    distance: Distance

    @abstractmethod
    def _link(self, distances: np.ndarray, assets: list[Hashable]) -> np.ndarray:
        """Weights from distances in label order; the diagonal and unmeasured pairs are inf."""

    def _settle(self, *flags: str) -> None:
        object.__setattr__(self, "distance", as_distance(self.distance))
        for flag in flags:
            if not isinstance(value := getattr(self, flag), bool | np.bool_):
                raise InputError(f"{flag} must be True or False, got {value!r}")
            object.__setattr__(self, flag, bool(value))

    def weights(
        self, returns: np.ndarray, assets: Sequence[Hashable], dates: np.ndarray | None = None
    ) -> np.ndarray:
        # Working in label order makes rounding and ties the same for any order of the columns.
        given = list(assets)
        order = label_order(given, "the list of assets")
        labels = [given[position] for position in order]
        if isinstance(self.distance, DistanceTable):
            distances = self.distance.between(labels)
        else:
            returns = np.asarray(returns, dtype=float)
            if returns.shape[1:] != (len(labels),):
                raise InputError(f"returns has shape {returns.shape} for {len(labels)} assets")
            distances = measure(self.distance, np.asfortranarray(returns[:, order]), labels, dates)
            if self.distance == "euclidean" and (distances > 0).any():
                distances /= distances[distances > 0].mean()  # the only measure with units
        np.fill_diagonal(distances, np.nan)
        unmeasured = np.isnan(distances)
        if len(labels) > 1 and (alone := unmeasured.all(axis=1)).any():
            warn(
                f"no neighbours for {name_some(labels[i] for i in np.flatnonzero(alone))}: too few "
                f"days or no variation for the {self.distance} distance"
            )
        back = np.argsort(order)
        return self._link(np.where(unmeasured, np.inf, distances), labels)[np.ix_(back, back)]


@dataclass(frozen=True)
class Nearest(_Rule):
    """Weight 1/k on each asset's `k` nearest others. Ties go to the label that sorts first.

    `symmetric` links two assets when either is among the other's nearest. `weighted` puts
    1/distance on the links.
    """

    k: int = 3
    distance: Distance = "euclidean"
    symmetric: bool = False
    weighted: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not isinstance(self.k, Integral) or self.k < 1:
            raise InputError(f"k must be a whole number of at least 1, got {self.k!r}")
        object.__setattr__(self, "k", int(self.k))
        self._settle("symmetric", "weighted")

    def _link(self, distances: np.ndarray, assets: list[Hashable]) -> np.ndarray:
        if self.k >= len(assets):
            raise InputError(f"Nearest(k={self.k}) needs {self.k + 1} assets, got {len(assets)}")
        linked = (_ranks(distances) < self.k) & np.isfinite(distances)
        if self.symmetric:
            linked = linked | linked.T
        return _inverse(distances, linked, assets) if self.weighted else linked / self.k


@dataclass(frozen=True)
class InverseDistance(_Rule):
    """Weight 1/distance between every two assets.

    Euclidean distances are first divided by their mean, so that the returns' units drop out.
    """

    distance: Distance = "euclidean"

    def __post_init__(self) -> None:
        self._settle()

    def _link(self, distances: np.ndarray, assets: list[Hashable]) -> np.ndarray:
        return _inverse(distances, np.isfinite(distances), assets)


@dataclass(frozen=True)
class Threshold(_Rule):
    """Weight 1, both ways, on the pairs nearer than the `density`-quantile of all distances.

    `density=1` links every pair, whatever the data. Ties at the cut go to the labels that sort
    first. `weighted` puts 1/distance on the links.
    """

    density: float = 0.3
    distance: Distance = "monthly_correlation"
    weighted: bool = False

    def __post_init__(self) -> None:
        density = self.density
        if isinstance(density, bool) or not isinstance(density, Real) or not 0 <= density <= 1:
            raise InputError(f"density must be a share of pairs from 0 to 1, got {density!r}")
        object.__setattr__(self, "density", float(density))
        self._settle("weighted")

    def weights(
        self, returns: np.ndarray, assets: Sequence[Hashable], dates: np.ndarray | None = None
    ) -> np.ndarray:
        if self.density == 0 or (self.density == 1 and not self.weighted):
            return self.density * (1 - np.eye(len(assets)))
        return super().weights(returns, assets, dates)

    def _link(self, distances: np.ndarray, assets: list[Hashable]) -> np.ndarray:
        pairs = np.triu(np.isfinite(distances))
        # So many values lie strictly below a linearly interpolated quantile.
        count = math.ceil((pairs.sum() - 1) * self.density - 1e-9) + (self.density == 1)
        linked = np.zeros_like(pairs)
        linked[pairs] = _ranks(distances[pairs]) < count
        linked = linked | linked.T
        return _inverse(distances, linked, assets) if self.weighted else linked.astype(float)


def _ranks(distances: np.ndarray) -> np.ndarray:
    """Ranks along the last axis. Distances equal to 9 digits tie, and keep their order."""
    fraction, exponent = np.frexp(distances)
    rounded = np.ldexp(fraction.round(9), exponent)
    return np.argsort(np.argsort(rounded, axis=-1, kind="stable"), axis=-1)


def _inverse(distances: np.ndarray, linked: np.ndarray, assets: list[Hashable]) -> np.ndarray:
    positive = distances[(distances > 0) & np.isfinite(distances)]
    if (same := linked & (distances == 0)).any():
        pairs = (f"{assets[i]} and {assets[j]}" for i, j in np.argwhere(np.triu(same | same.T)))
        warn(f"distance 0 is raised to the smallest positive distance for: {name_some(pairs)}")
    return linked / np.maximum(distances, positive.min() if positive.size else 1)
