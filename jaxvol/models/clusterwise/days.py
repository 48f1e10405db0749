"""Cluster every day of a panel: standardise, have the engine fit, and classify.

A day's result depends on its own values alone, bit for bit: not on the other days, the order of
the columns or the empty ones. That is what lets one fit serve every window, model and update.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.core.estimator import Estimator, Solution
from jaxvol.core.host import Stage
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.clusterwise.em import FLOOR, SEPARATION, Mixture, fit_day
from jaxvol.solvers.minimize import Options

_NORMAL_IQR = 1.349
_FEWEST_ASSETS_A_GROUP = 15


@dataclass(frozen=True)
class Limits:
    """The constraints of the daily mixture.

    Shared arguments:
        separation: How many of its standard deviations every Gaussian's mean lies below the noise.
            The default is the normal's 99% quantile.
        min_std: The least standard deviation of a group, as a share of the day's spread.
        variance_floor: The least variance of a group, in the realized variances' units squared, as
            the paper states it. The higher of the two floors holds.
        noise: False fits Gaussians alone, and there is then no state 0.
    """

    separation: float = SEPARATION
    min_std: float = FLOOR
    variance_floor: float = 0.0
    noise: bool = True

    def __post_init__(self) -> None:
        for name in ("separation", "min_std", "variance_floor"):
            value = getattr(self, name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and 0 <= float(value) < math.inf
            ):
                raise InputError(f"{name} must be a number of at least 0; got {value!r}")
        if not isinstance(self.noise, bool | np.bool_):
            raise InputError(f"noise must be True or False; got {self.noise!r}")
        if not (self.min_std or self.variance_floor):
            raise InputError(
                "min_std or variance_floor must be above 0, or a group could shrink onto one asset "
                "and make the likelihood infinite"
            )
        if not self.noise and self.separation != SEPARATION:
            raise InputError("separation= keeps the groups from the noise, so it needs noise=True")

    def unit(self, spread: np.ndarray) -> np.ndarray:
        """The unit in which each day's floor is `FLOOR`, so that one kernel serves every floor."""
        floor = np.maximum(self.min_std, math.sqrt(self.variance_floor) / spread)
        return spread * (floor / FLOOR)


class Days(NamedTuple):
    """Each array leads with the days, and is in the data's units. State 0 is the noise.

    NaN marks a missing asset, a day without any, and the place of a group that is empty.
    """

    memberships: np.ndarray
    """(days, assets, groups + 1)."""
    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray
    noise_bounds: np.ndarray
    scale: np.ndarray
    loglik: np.ndarray
    observed: np.ndarray
    """How many assets each day has."""


class DayMixture(Estimator):
    """The first stage. A lane's rows are one day's standardised variances, in rising order."""

    groups: int = eqx.field(static=True)
    separation: float = eqx.field(static=True, default=SEPARATION)
    noise: bool = eqx.field(static=True, default=True)

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 128 * self.groups * rows * rows

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        y = jnp.where(inputs["mask"], y, jnp.nan)
        mixture = jnp.hstack(fit_day(y, self.groups, self.separation, self.noise))
        zero = jnp.int32(0)
        return Solution(Params(mixture=mixture), zero, jnp.zeros((), y.dtype), zero), None


class Clustering:
    """Each row of (days, assets), standardised, as one `Stage` for each width of padding."""

    def __init__(self, variances: np.ndarray, groups: int, limits: Limits) -> None:
        self.groups, self._order = groups, np.argsort(variances, axis=1, kind="stable")
        self._ordered = np.take_along_axis(variances, self._order, axis=1)
        self.count = np.sum(~np.isnan(variances), axis=1)
        self._centre, self._spread = _centre_and_scale(self._ordered, self.count)
        self._scale = limits.unit(self._spread)
        self._y = (self._ordered - self._centre) / self._scale
        widths = np.array([_width(int(count)) for count in self.count])
        self._days = {int(x): np.flatnonzero(widths == x) for x in np.unique(widths[widths > 0])}
        self.stages = [
            Stage(
                DayMixture(groups, float(limits.separation), bool(limits.noise)),
                Panel(self._y[days].T, tuple(days), np.arange(variances.shape[1])),
                rows=width,
            )
            for width, days in self._days.items()
        ]

    def days(self, results: Sequence[list[np.ndarray]]) -> Days:
        """Classify every value, given the results of the `stages`."""
        order, ordered, count, y = self._order, self._ordered, self.count, self._y
        centre, scale = self._centre, self._scale
        packed = np.full((len(y), 3 * self.groups + 3), np.nan)
        for days, found in zip(self._days.values(), results, strict=True):
            packed[days] = np.concatenate(found)[:, :-1]
        parts: Any = (*np.split(packed[:, :-3], 3, axis=1), *packed[:, -3:].T)
        mixture = _in_order(Mixture(*parts))
        posterior, log_density = _classify(y, mixture)
        memberships = np.empty_like(posterior)
        np.put_along_axis(memberships, order[..., None], posterior, axis=1)
        covered = np.where(y >= mixture.lower[:, None], ordered, np.nan)
        lower = np.fmin.reduce(covered, axis=1)
        upper = np.maximum(np.fmax.reduce(covered, axis=1), lower + mixture.width * scale[:, 0])
        filled = np.where(mixture.weights > 0, 1, np.nan)
        return Days(
            memberships,
            np.column_stack([mixture.noise, mixture.weights]),
            (centre + scale * mixture.means) * filled,
            scale * mixture.stds * filled,
            np.column_stack([lower, upper]),
            self._spread[:, 0],
            _row_sums(log_density) - count * np.log(scale[:, 0]),
            count,
        )


def small_panel_notice(count: np.ndarray, groups: int) -> str | None:
    typical = int(np.median(count[count > 0])) if count.any() else 0
    if typical >= _FEWEST_ASSETS_A_GROUP * groups:
        return None
    if typical < 2:
        return "clusters compare assets with each other, and a typical day has only one, in state 1"
    return (
        f"a typical day has {typical} assets, so on many days one of {groups} groups will hold "
        f"two or fewer; clusters are steadier from about {_FEWEST_ASSETS_A_GROUP} assets a group"
    )


def _row_sums(values: np.ndarray) -> np.ndarray:
    """Summed from left to right, so that trailing NaNs cannot change the rounding."""
    return np.nancumsum(values, axis=1)[:, -1]


def _centre_and_scale(ordered: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median, and the first of three measures of spread that is not lost in rounding."""
    position = np.maximum(count - 1, 0)[:, None] * np.array([0, 0.25, 0.5, 0.75, 1])
    below, above = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=1)
        for rounded in (np.floor, np.ceil)
    )
    least, first, median, third, most = (below + position % 1 * (above - below)).T
    size = np.maximum(np.abs(least), np.abs(most))
    deviation = _row_sums(np.abs(ordered - median[:, None])) / np.maximum(count, 1)
    spreads = [(third - first) / _NORMAL_IQR, deviation * math.sqrt(math.pi / 2), size]
    scale = np.select([*(s > 1e-12 * size for s in spreads), count > 0], [*spreads, 1.0], np.nan)
    return median[:, None], scale[:, None]


def _width(count: int) -> int:
    """A day is padded by its own count, to one of a few shapes."""
    step = max(32, 1 << max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def _in_order(mixture: Any) -> Any:
    """Number the groups by mean, then spread, with empty ones last.

    Groups that coincide are merged, or rounding would decide which of them a label names.
    """
    weights, means, stds = (x.copy() for x in mixture[:3])
    for j in range(weights.shape[1]):
        for k in range(j):
            apart = np.abs(means[:, j] - means[:, k]) + np.abs(stds[:, j] - stds[:, k])
            same = (apart < 1e-6 * stds[:, k]) & (weights[:, k] > 0)
            weights[same, k] += weights[same, j]
            weights[same, j] = 0
    order = np.lexsort((weights, stds, means, weights == 0))
    ordered = (np.take_along_axis(x, order, axis=1) for x in (weights, means, stds))
    return type(mixture)(*ordered, *mixture[3:])


def _classify(y: np.ndarray, mixture: Any) -> tuple[np.ndarray, np.ndarray]:
    """The posterior of each state, and the log-density of each point."""
    z = (y[None] - mixture.means.T[..., None]) / mixture.stds.T[..., None]
    with np.errstate(divide="ignore"):
        heights = np.log(mixture.weights / (mixture.stds * math.sqrt(2 * math.pi)))
        level = np.log(mixture.noise / mixture.width)
    uniform = np.where(y >= mixture.lower[:, None], level[:, None], -np.inf)
    logs = np.concatenate([uniform[None], heights.T[..., None] - z * z / 2])
    peak = logs.max(axis=0)
    densities = np.exp(logs - peak)
    total = functools.reduce(np.add, densities)
    return np.moveaxis(densities / total, 0, -1), peak + np.log(total)
