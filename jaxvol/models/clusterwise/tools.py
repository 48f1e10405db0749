"""Daily volatility clusters of a panel, with labels. Users reach this as `jv.clusterwise`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.checks import whole_number
from jaxvol.data.tables import TableLike
from jaxvol.docstrings import explained
from jaxvol.engine.devices import Compute, Device
from jaxvol.engine.inputs import build_dataset
from jaxvol.engine.run import stage_results
from jaxvol.errors import InputError, warn
from jaxvol.models.clusterwise.days import Clustering, Days, Limits, small_panel_notice
from jaxvol.models.clusterwise.em import FLOOR, SEPARATION
from jaxvol.models.clusterwise.states import smoothed_squares

__all__ = ["Clusters", "cluster", "realized_proxy"]


@explained(Limits)
def cluster(
    realized: TableLike,
    groups: int | Iterable[int] = 3,
    *,
    device: Device = None,
    workers: int | None = None,
    separation: float = SEPARATION,
    min_std: float = FLOOR,
    variance_floor: float = 0.0,
    noise: bool = True,
) -> "Clusters":
    """Fit Gaussian groups, and a uniform noise group above them, to each day's variances.

    Args:
        realized: Variances (dates x assets) in any units; NaN is missing.
        groups: The number of Gaussians, or several numbers, of which the one with the lowest BIC
            summed over the days is chosen.
        device, workers: As in `jv.fit`.
    """
    listed = list(groups) if isinstance(groups, Iterable) else [groups]
    candidates = sorted({whole_number("groups", number) for number in listed})
    if not candidates:
        raise InputError("groups is empty")
    compute = Compute(device, workers=workers)
    limits = Limits(separation, min_std, variance_floor, noise)
    data = build_dataset(realized=realized)
    variances = data.panel.series["realized"]
    if np.isnan(variances).all():
        raise InputError("realized holds no values")

    fits = {number: cluster_days(variances, number, compute, limits) for number in candidates}
    bic = pd.DataFrame({number: _bic(days) for number, days in fits.items()}, data.index)
    chosen = candidates[bic.sum().argmin()]
    if notice := small_panel_notice(fits[chosen].observed, chosen):
        warn(notice)
    return Clusters(fits[chosen], data.assets, bic.rename_axis(columns="groups"), noise)


def cluster_days(
    variances: np.ndarray, groups: int, compute: Compute | None = None, limits: Limits | None = None
) -> Days:
    clustering = Clustering(variances, groups, limits or Limits())
    return clustering.days([stage_results(x, compute or Compute()) for x in clustering.stages])


def realized_proxy(returns: TableLike) -> pd.DataFrame:
    """What `CWGARCH` clusters without `realized=`: a weighted mean of squared returns to date.

    Args:
        returns: Dates x assets; NaN is missing.
    """
    data = build_dataset(returns)
    return data.table(smoothed_squares(data.panel.returns))


def _bic(days: Days) -> np.ndarray:
    # A weight, a mean and a spread for each Gaussian, a weight and two ends for the noise.
    free = 3 * (days.means.shape[1] + (days.weights[:, 0] > 0)) - 1
    return free * np.log(np.maximum(days.observed, 1)) - 2 * days.loglik


class Clusters:
    """Each day's mixture. State 0 is the noise; 1, 2... are the groups from the calmest up.

    Args:
        days, assets, bic: The mixtures, the labels and the criteria, which `cluster` supplies.
        noise: Whether there is a state 0.
    """

    def __init__(self, days: Days, assets: pd.Index, bic: pd.DataFrame, noise: bool = True) -> None:
        self._days, self._assets, self._bic, self._noise = days, assets, bic, noise

    @property
    def groups(self) -> int:
        """The number of Gaussian groups."""
        return self._days.means.shape[1]

    @property
    def _states(self) -> pd.Index:
        return pd.RangeIndex(0 if self._noise else 1, self.groups + 1, name="state")

    def _table(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self._bic.index, columns, copy=True)

    @property
    def labels(self) -> pd.DataFrame:
        """Dates x assets: the likeliest state, NaN where the variance is missing."""
        soft = self._days.memberships
        labels = np.where(np.isnan(soft[..., 0]), np.nan, soft.argmax(axis=-1))
        return self._table(labels, self._assets)

    @property
    def memberships(self) -> dict[int, pd.DataFrame]:
        """State -> dates x assets: posterior probabilities."""
        return {j: self._table(self._days.memberships[..., j], self._assets) for j in self._states}

    @property
    def weights(self) -> pd.DataFrame:
        """Dates x states: the mixing proportions."""
        return self._table(self._days.weights[:, self._states], self._states)

    @property
    def means(self) -> pd.DataFrame:
        """Dates x Gaussian groups; NaN for a group that is empty that day."""
        return self._table(self._days.means, self._states[-self.groups :])

    @property
    def stds(self) -> pd.DataFrame:
        """Standard deviations, laid out like `means`."""
        return self._table(self._days.stds, self._states[-self.groups :])

    @property
    def noise_bounds(self) -> pd.DataFrame:
        """Dates x ("lower", "upper"); NaN on a day without noise."""
        return self._table(self._days.noise_bounds, ["lower", "upper"])

    @property
    def scale(self) -> pd.Series:
        """Each day's robust spread, of which `min_std` is a share."""
        return pd.Series(self._days.scale, self._bic.index, name="scale", copy=True)

    @property
    def loglik(self) -> pd.Series:
        """The log-likelihood of each day's mixture."""
        return pd.Series(self._days.loglik, self._bic.index, name="loglik", copy=True)

    @property
    def bic(self) -> pd.DataFrame:
        """Dates x each number of groups G that was tried; lower is better.

        It counts 3 G + 2 parameters, or 3 G - 1 on a day without noise.
        """
        return self._bic.copy()

    def transitions(
        self, asset: Hashable | None = None, *, normalize: bool = False
    ) -> pd.DataFrame:
        """How often a label (row) is followed by another (column) on the asset's next own day.

        Args:
            asset: The one to count; by default all.
            normalize: Divide each row by its sum.
        """
        if asset is not None and asset not in self._assets:
            raise InputError(f"there is no asset named {asset!r}")
        labels = self.labels if asset is None else self.labels[[asset]]
        before, after = labels.ffill().to_numpy()[:-1], labels.to_numpy()[1:]
        size = len(self._states)
        pairs = (before - self._states[0]) * size + (after - self._states[0])
        counts = np.bincount(pairs[~np.isnan(pairs)].astype(int), minlength=size**2)
        table = pd.DataFrame(
            counts.reshape(size, size), self._states.rename("from"), self._states.rename("to")
        )
        return table.div(table.sum(axis=1), axis=0) if normalize else table

    def summary(self) -> pd.DataFrame:
        """States x (share of labels, median level, chance of the same label the next day)."""
        centres = pd.concat([self.noise_bounds.mean(axis=1).rename(0), self.means], axis=1)
        labels = self.labels.to_numpy()
        counts = np.array([np.sum(labels == state) for state in self._states])
        columns = {
            "share": counts / counts.sum(),
            "median_level": centres[self._states].median().to_numpy(),
            "stay": np.diag(self.transitions(normalize=True)),
        }
        return pd.DataFrame(columns, self._states)

    def __repr__(self) -> str:
        size = f"{len(self._assets)} assets on {len(self._bic)} days"
        return f"Clusters of {size}, groups={self.groups}\n{self.summary()!r}"
