"""The model confidence set of Hansen, Lunde and Nason (2011)."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, probability, whole_number
from jaxvol.data.containers import as_pandas
from jaxvol.errors import InputError, name_some, warn

from ._tables import ROUNDING, Models, checked_table, column_means
from .comparison import common_losses, dependence_span

# Centred losses [days, models] -> [models, draws, 1 + blocks]: each draw's mean, then each of its
# blocks' share in that mean's error. All are linear in the losses, so differences carry over.
_Resampler = Callable[[np.ndarray], np.ndarray]


def model_confidence_set(
    losses: Models | pd.DataFrame,
    *,
    size: float = 0.1,
    statistic: str = "range",
    bootstrap: str = "stationary",
    block_size: int | None = None,
    studentize: bool = True,
    draws: int = 2000,
    seed: int = 0,
    horizon: int = 1,
    by_asset: bool = False,
) -> pd.DataFrame:
    """The models that cannot be told from the best, with confidence 1 - `size`.

    Args:
        size: a model with a p-value below this is left out of the set.
        losses: a dict, model name -> daily losses, which are averaged over assets each day; or
            one DataFrame, dates x models.
        statistic: "range" (the largest pairwise t) or "max" (the largest t against the average).
        bootstrap: "stationary", or "block" for circular blocks of one length.
        block_size: the (mean) block length. By default the larger of ceil(n^(1/3)) and
            3 (horizon - 1).
        studentize: divide each draw by its own standard error, from its blocks. False uses one
            standard error for all draws, as the authors and `arch` do, which leaves good models
            out too often when there are many models or few days.
        by_asset: one set for each asset, in a table indexed by (asset, model).

    Returns one row a model, best first: mean `loss`, `pvalue`, `included`, `rank` (1 is the last
    survivor) and `eliminated` (1 is the first to go). Identical models share all of these.
    """
    size, horizon = probability("size", size), whole_number("horizon", horizon)
    draws, seed = whole_number("draws", draws, 10), whole_number("seed", seed, 0)
    one_of("statistic", statistic, ("range", "max"))
    one_of("bootstrap", bootstrap, ("stationary", "block"))
    if block_size is not None:
        whole_number("block_size", block_size)
    if not isinstance(losses, Mapping) and as_pandas(losses, "losses").ndim == 2:
        if by_asset:
            raise InputError("by_asset needs a dict, model name -> table of dates x assets")
        losses = dict(checked_table(losses, "losses").items())
    tables = common_losses(losses)
    stacked = np.stack([table.to_numpy() for table in tables.values()], axis=-1)

    def block_length(days: int) -> int:
        return block_size or max(int(dependence_span(days, horizon)), 1)

    def long_enough(days: int) -> bool:
        return days >= 2 * block_length(days)

    @functools.lru_cache(maxsize=1)  # most assets of a panel have the same number of days
    def resampler(days: int) -> _Resampler:
        return _resampler(days, block_length(days), bootstrap, studentize, draws, seed)

    def one_set(daily: np.ndarray) -> pd.DataFrame:
        daily = daily[~np.isnan(daily[:, 0])]
        table = _eliminate(daily, resampler(len(daily)), statistic).set_axis(list(tables))
        table.insert(2, "included", table["pvalue"] >= size)
        return table.sort_values("rank", kind="stable")

    present = ~np.isnan(stacked[..., 0])
    if not long_enough(days := int(present.any(axis=1).sum())):
        raise InputError(
            f"a confidence set needs two blocks of {block_length(days)} days, got {days} days"
        )
    if not by_asset:
        return one_set(column_means(stacked, axis=1))
    assets, counts = next(iter(tables.values())).columns, present.sum(axis=0)
    usable = np.array([long_enough(count) for count in counts])
    if not usable.any():
        raise InputError("no asset has the two blocks of days that a confidence set needs")
    if not usable.all():
        warn(f"no confidence set for {name_some(assets[~usable])}: fewer than two blocks of days")
    sets = {j: one_set(stacked[:, j]) for j in np.argsort(counts) if usable[j]}
    return pd.concat([sets[j] for j in sorted(sets)], keys=assets[usable], names=["asset", "model"])


def _resampler(
    days: int, block: int, bootstrap: str, studentize: bool, draws: int, seed: int
) -> _Resampler:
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


def _eliminate(daily: np.ndarray, resample: _Resampler, statistic: str) -> pd.DataFrame:
    mean = daily.mean(axis=0)
    noise = max(ROUNDING * np.abs(daily).mean(), np.finfo(float).tiny ** 0.5)
    # The first model with the same losses stands in for each: twins have no t statistic.
    twin = np.array(
        [np.argmax(np.abs(daily - own[:, None]).max(axis=0) <= noise) for own in daily.T]
    )
    twin = twin[twin]
    test = (_range_test if statistic == "range" else _max_test)(mean, resample(daily - mean), noise)

    alive = list(np.unique(twin))
    pvalues, order = np.ones(len(mean)), np.full(len(mean), len(alive))
    pvalue = 0.0
    for step in range(1, len(alive)):
        observed, simulated = test(alive)
        pvalue = max(pvalue, float((simulated >= observed.max()).mean()))
        worst = alive.pop(int(observed.argmax()))
        pvalues[worst], order[worst] = pvalue, step
    order = order[twin]
    rank = 1 + (order[None, :] > order[:, None]).sum(axis=1)
    return pd.DataFrame({"loss": mean, "pvalue": pvalues[twin], "rank": rank, "eliminated": order})


def _t_ratios(gap: float, resampled: np.ndarray, noise: float) -> tuple[float, np.ndarray]:
    """The t statistic of one mean loss difference, and its value in each draw."""
    means, blocks = resampled[:, 0], resampled[:, 1:]
    std_error = np.sqrt((means**2).mean())
    own_errors = np.sqrt(np.einsum("db,db->d", blocks, blocks)) if blocks.size else std_error
    return gap / max(std_error, noise), means / np.maximum(own_errors, noise)


def _range_test(mean: np.ndarray, resampled: np.ndarray, noise: float) -> Callable:
    """Among the models alive: each one's largest t against another, and the largest by draw."""
    models, draws, _ = resampled.shape
    observed, simulated = np.zeros((models, models)), np.zeros((models, models, draws))
    for i, j in itertools.combinations(range(models), 2):
        t, drawn = _t_ratios(mean[i] - mean[j], resampled[i] - resampled[j], noise)
        observed[i, j], observed[j, i], simulated[i, j] = t, -t, np.abs(drawn)

    def test(alive: list[int]) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.ix_(alive, alive)
        return observed[pairs].max(axis=1), simulated[pairs].max(axis=(0, 1))

    return test


def _max_test(mean: np.ndarray, resampled: np.ndarray, noise: float) -> Callable:
    """Among the models alive: each one's t against their average, and the largest by draw."""

    def test(alive: list[int]) -> tuple[np.ndarray, np.ndarray]:
        centre, average = mean[alive].mean(), sum(resampled[i] for i in alive) / len(alive)
        ratios = [_t_ratios(mean[i] - centre, resampled[i] - average, noise) for i in alive]
        return np.array([t for t, _ in ratios]), np.max([drawn for _, drawn in ratios], axis=0)

    return test
