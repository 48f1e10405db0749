"""Tests of many models against one benchmark, which allow for the search among them.

Shared arguments:
    losses: A dict, model name -> daily losses, which are averaged over assets each day; or one
        DataFrame, dates x models.
    benchmark: The name of the benchmark among them.
    bootstrap: "stationary", or "block" for circular blocks of one length.
    block_size: The (mean) block length. By default the larger of ceil(n^(1/3)) and 3 (horizon - 1).
    studentize: Divide each draw by its own standard error, from its blocks. False uses one standard
        error for all draws, as Hansen does, which rejects too often on few days.
    by_asset: Test each asset on its own.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.checks import one_of, probability
from jaxvol.docstrings import explained
from jaxvol.errors import InputError

from ._bootstrap import Bootstrap, Resampler, loss_tables, rounding_noise, t_ratios
from ._tables import Models


class _Leads(NamedTuple):
    """How far each rival is ahead of the benchmark."""

    difference: np.ndarray
    t: np.ndarray
    drawn: np.ndarray
    """[rivals, draws]: t statistics if each rival were just as good as the benchmark."""
    days: int

    @classmethod
    def of(cls, daily: np.ndarray, resample: Resampler) -> "_Leads":
        """The benchmark is the first column."""
        noise, leads = rounding_noise(daily), daily[:, :1] - daily[:, 1:]
        leads = leads * (np.abs(leads).max(axis=0) > noise)
        mean = leads.mean(axis=0)
        ratios = [t_ratios(*each, noise) for each in zip(mean, resample(leads - mean), strict=True)]
        t, drawn = map(np.array, zip(*ratios, strict=True))
        return cls(-mean, t, drawn, len(daily))

    def under_null(self, worse_below: float | None = None) -> np.ndarray:
        """The draws, with each rival whose t is below the threshold left as bad as it looks.

        By default the threshold is Hansen's, from the law of the iterated logarithm.
        """
        if worse_below is None:
            worse_below = -np.sqrt(2 * np.log(np.log(max(self.days, 3))))
        return self.drawn + np.where(self.t < worse_below, self.t, 0)[:, None]


def _benchmark_first(losses: Any, benchmark: Hashable, by_asset: bool) -> dict[Any, pd.DataFrame]:
    tables = loss_tables(losses, by_asset)
    if not isinstance(benchmark, Hashable):
        raise InputError("benchmark is a name: put the benchmark's losses in with the others")
    one_of("benchmark", benchmark, tables)
    if len(tables) < 2:
        raise InputError(f"losses must hold a model besides the benchmark, {benchmark!r}")
    return {benchmark: tables[benchmark], **tables}


@explained()
def superior_predictive_ability(
    losses: Models | pd.DataFrame,
    benchmark: Hashable,
    *,
    bootstrap: str = "stationary",
    block_size: int | None = None,
    studentize: bool = True,
    draws: int = 2000,
    seed: int = 0,
    horizon: int = 1,
    by_asset: bool = False,
) -> pd.DataFrame:
    """Hansen's (2005) SPA test. A small p-value says that some model beats the benchmark.

    Returns the row "average", or one row an asset: the `best` rival, its mean loss less the
    benchmark's as `difference`, the t `statistic` of its lead, Hansen's consistent `pvalue`, the
    bounds `lower_pvalue` and `upper_pvalue`, and the `observations`.
    """
    sampler = Bootstrap(bootstrap, block_size, studentize, draws, seed, horizon)
    tables = _benchmark_first(losses, benchmark, by_asset)

    def test(daily: np.ndarray, resample: Resampler) -> pd.DataFrame:
        leads = _Leads.of(daily, resample)
        best = int(leads.t.argmax())
        row = {
            "best": [list(tables)[1 + best]],
            "difference": leads.difference[best],
            "statistic": leads.t[best],
        }
        for name, threshold in {"pvalue": None, "lower_pvalue": 0, "upper_pvalue": -np.inf}.items():
            row[name] = np.mean(leads.under_null(threshold).max(axis=0) >= leads.t[best])
        return pd.DataFrame({**row, "observations": leads.days}, ["average"])

    found = sampler.apply(test, tables, by_asset, "test of superior predictive ability")
    return found.droplevel("model") if by_asset else found


@explained()
def stepm(
    losses: Models | pd.DataFrame,
    benchmark: Hashable,
    *,
    size: float = 0.05,
    bootstrap: str = "stationary",
    block_size: int | None = None,
    studentize: bool = True,
    draws: int = 2000,
    seed: int = 0,
    horizon: int = 1,
    by_asset: bool = False,
) -> pd.DataFrame:
    """Romano and Wolf's (2005) stepwise test of which models beat the benchmark.

    Each step is the SPA test of the models that are left, as in Hsu, Hsu and Kuan (2010).

    Args:
        size: The chance of naming even one model wrongly.

    Returns one row a rival, the furthest ahead first: its mean loss less the benchmark's as
    `difference`, the t `statistic` of its lead, a `pvalue` that allows for the other rivals, and
    whether it is `superior`. With `by_asset` the rows are (asset, model).
    """
    size = probability("size", size)
    sampler = Bootstrap(bootstrap, block_size, studentize, draws, seed, horizon)
    tables = _benchmark_first(losses, benchmark, by_asset)

    def test(daily: np.ndarray, resample: Resampler) -> pd.DataFrame:
        leads = _Leads.of(daily, resample)
        order = np.argsort(-leads.t, kind="stable")
        # Each is held against the best draw among itself and those behind it.
        largest = np.maximum.accumulate(leads.under_null()[order[::-1]])[::-1]
        pvalues = np.maximum.accumulate(np.mean(largest >= leads.t[order, None], axis=1))
        columns = {
            "difference": leads.difference[order],
            "statistic": leads.t[order],
            "pvalue": pvalues,
            "superior": (pvalues < size) & (leads.t[order] > 0),
        }
        return pd.DataFrame(columns, [list(tables)[1 + i] for i in order])

    return sampler.apply(test, tables, by_asset, "stepwise test")
