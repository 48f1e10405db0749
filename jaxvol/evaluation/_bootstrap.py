"""The block bootstrap of daily losses, which the tests among many models share."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, whole_number
from jaxvol.data.containers import as_pandas
from jaxvol.errors import InputError, name_some, warn

from ._tables import ROUNDING, Models, checked_table, column_means
from .comparison import common_losses, dependence_span

# Centred losses [days, models] -> [models, draws, 1 + blocks]: each draw's mean, then each of its
# blocks' share in that mean's error. All are linear in the losses, so differences carry over.
Resampler = Callable[[np.ndarray], np.ndarray]


def loss_tables(losses: Models | pd.DataFrame, by_asset: bool) -> dict[Any, pd.DataFrame]:
    """Each model's dates x assets, from a dict of those or from one table of dates x models."""
    if not isinstance(losses, Mapping) and as_pandas(losses, "losses").ndim == 2:
        if by_asset:
            raise InputError("by_asset needs a dict, model name -> table of dates x assets")
        losses = dict(checked_table(losses, "losses").items())
    return common_losses(losses)


@dataclass(frozen=True)
class Bootstrap:
    kind: str
    block_size: int | None
    studentize: bool
    draws: int
    seed: int
    horizon: int

    def __post_init__(self) -> None:
        one_of("bootstrap", self.kind, ("stationary", "block"))
        for name, least in (("horizon", 1), ("draws", 10), ("seed", 0)):
            whole_number(name, getattr(self, name), least)
        if self.block_size is not None:
            whole_number("block_size", self.block_size)

    def block_length(self, days: int) -> int:
        return self.block_size or max(int(dependence_span(days, self.horizon)), 1)

    def apply(
        self,
        test: Callable[[np.ndarray, Resampler], pd.DataFrame],
        tables: Mapping[Any, pd.DataFrame],
        by_asset: bool,
        what: str,
    ) -> pd.DataFrame:
        """Test the daily average over assets, or each asset. `test` gets [days, models]."""
        stacked = np.stack([table.to_numpy() for table in tables.values()], axis=-1)

        def long_enough(days: int) -> bool:
            return days >= 2 * self.block_length(days)

        @functools.lru_cache(maxsize=1)  # most assets of a panel have the same number of days
        def resampler(days: int) -> Resampler:
            block = self.block_length(days)
            return _resampler(days, block, self.kind, self.studentize, self.draws, self.seed)

        def one(daily: np.ndarray) -> pd.DataFrame:
            daily = daily[~np.isnan(daily[:, 0])]
            return test(daily, resampler(len(daily)))

        present = ~np.isnan(stacked[..., 0])
        if not long_enough(days := int(present.any(axis=1).sum())):
            block = self.block_length(days)
            raise InputError(f"a {what} needs two blocks of {block} days, got {days} days")
        if not by_asset:
            return one(column_means(stacked, axis=1))
        assets, counts = next(iter(tables.values())).columns, present.sum(axis=0)
        usable = np.array([long_enough(count) for count in counts])
        if not usable.any():
            raise InputError(f"no asset has the two blocks of days that a {what} needs")
        if not usable.all():
            warn(f"no {what} for {name_some(assets[~usable])}: fewer than two blocks of days")
        found = {j: one(stacked[:, j]) for j in np.argsort(counts) if usable[j]}
        parts = [found[j] for j in sorted(found)]
        return pd.concat(parts, keys=assets[usable], names=["asset", "model"])


def _resampler(
    days: int, block: int, bootstrap: str, studentize: bool, draws: int, seed: int
) -> Resampler:
    rng = np.random.default_rng(seed)
    blocks = -(-days // block)
    if bootstrap == "block":
        lengths = np.full((draws, blocks), block)
    else:
        lengths = rng.geometric(1 / block, (draws, blocks + 6 * int(np.sqrt(blocks)) + 6))
        lengths[:, -1] = days  # so that every draw reaches its full length
    lengths = np.diff(np.minimum(lengths.cumsum(axis=1), days), axis=1, prepend=0)
    lengths = lengths[:, lengths.any(axis=0)]
    starts = rng.integers(days, size=lengths.shape)
    ends, shares = starts + lengths, lengths / days

    def resample(daily: np.ndarray) -> np.ndarray:
        # A block's sum is a difference of two prefix sums of the sample laid end to end twice.
        prefixes = np.vstack([np.zeros_like(daily[:1]), daily, daily]).cumsum(axis=0) / days
        result = np.empty((daily.shape[1], draws, 1 + studentize * lengths.shape[1]))
        for model, prefix in zip(result, prefixes.T.copy(), strict=True):
            sums = prefix[ends] - prefix[starts]
            model[:, 0] = sums.sum(axis=1)
            if studentize:
                model[:, 1:] = sums - model[:, :1] * shares
        return result

    return resample


def rounding_noise(daily: np.ndarray) -> float:
    """The size below which a difference of these losses is rounding."""
    return max(ROUNDING * np.abs(daily).mean(), np.finfo(float).tiny ** 0.5)


def t_ratios(gap: float, resampled: np.ndarray, noise: float) -> tuple[float, np.ndarray]:
    """The t statistic of one mean loss difference, and its value in each draw."""
    means, blocks = resampled[:, 0], resampled[:, 1:]
    std_error = np.sqrt((means**2).mean())
    own_errors = np.sqrt(np.einsum("db,db->d", blocks, blocks)) if blocks.size else std_error
    return gap / max(std_error, noise), means / np.maximum(own_errors, noise)
