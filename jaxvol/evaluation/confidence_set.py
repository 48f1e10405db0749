"""The model confidence set of Hansen, Lunde and Nason (2011)."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, probability

from ._bootstrap import Bootstrap, Resampler, loss_tables, rounding_noise, t_ratios
from ._tables import Models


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
    size = probability("size", size)
    one_of("statistic", statistic, ("range", "max"))
    sampler = Bootstrap(bootstrap, block_size, studentize, draws, seed, horizon)
    tables = loss_tables(losses, by_asset)

    def one_set(daily: np.ndarray, resample: Resampler) -> pd.DataFrame:
        table = _eliminate(daily, resample, statistic).set_axis(list(tables))
        table.insert(2, "included", table["pvalue"] >= size)
        return table.sort_values("rank", kind="stable")

    return sampler.apply(one_set, tables, by_asset, "confidence set")


def _eliminate(daily: np.ndarray, resample: Resampler, statistic: str) -> pd.DataFrame:
    mean = daily.mean(axis=0)
    noise = rounding_noise(daily)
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


def _range_test(mean: np.ndarray, resampled: np.ndarray, noise: float) -> Callable:
    """Among the models alive: each one's largest t against another, and the largest by draw."""
    models, draws, _ = resampled.shape
    observed, simulated = np.zeros((models, models)), np.zeros((models, models, draws))
    for i, j in itertools.combinations(range(models), 2):
        t, drawn = t_ratios(mean[i] - mean[j], resampled[i] - resampled[j], noise)
        observed[i, j], observed[j, i], simulated[i, j] = t, -t, np.abs(drawn)

    def test(alive: list[int]) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.ix_(alive, alive)
        return observed[pairs].max(axis=1), simulated[pairs].max(axis=(0, 1))

    return test


def _max_test(mean: np.ndarray, resampled: np.ndarray, noise: float) -> Callable:
    """Among the models alive: each one's t against their average, and the largest by draw."""

    def test(alive: list[int]) -> tuple[np.ndarray, np.ndarray]:
        centre, average = mean[alive].mean(), sum(resampled[i] for i in alive) / len(alive)
        ratios = [t_ratios(mean[i] - centre, resampled[i] - average, noise) for i in alive]
        return np.array([t for t, _ in ratios]), np.max([drawn for _, drawn in ratios], axis=0)

    return test
