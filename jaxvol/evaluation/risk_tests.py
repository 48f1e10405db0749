"""Backtests of value at risk and expected shortfall, one day ahead.

An exception is a day whose loss exceeds the value at risk. Exceptions are rare, so a sample of
them is held as their day numbers. The observed samples and those simulated under the null then
share each statistic's code, and all assets with the same number of days share the simulated ones.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from jaxvol.checks import tail_level, whole_number
from jaxvol.errors import InputError

from ._tables import Table, align, warn_untested
from .losses import require_loss_sign
from .scoring import require_shortfall

# (samples, number of days) -> (values at risk [assets, days] -> (statistics, degrees of freedom)).
# The statistics broadcast to [samples, assets]. The freedom is of sample i with asset i, on demand.
_Statistic = Callable[["_Samples", int], Callable[[np.ndarray], tuple[np.ndarray, Callable]]]

DRAWS = 1999
_FEWEST_EXCEPTIONS = 5
_ASSETS_AT_ONCE = 32
_LAGS = 4
_RIDGE = 1e-10


def kupiec(
    value_at_risk: Table, returns: Table, level: float, *, draws: int = DRAWS, seed: int = 0
) -> pd.DataFrame:
    """Kupiec's likelihood-ratio test that exceptions have probability `level`.

    Returns one row an asset: `observations`, `exceptions`, `statistic`, a `pvalue` from `draws`
    samples under the null, and the textbook `chi2_pvalue`, which misleads when exceptions are few.
    """
    return _Tests(value_at_risk, returns, level, draws, seed).kupiec()


def christoffersen(
    value_at_risk: Table,
    returns: Table,
    level: float,
    *,
    independence_only: bool = False,
    draws: int = DRAWS,
    seed: int = 0,
) -> pd.DataFrame:
    """Christoffersen's test of conditional coverage: the right rate, and no runs of exceptions.

    `independence_only` leaves out the test of the rate. Otherwise as `kupiec`.
    """
    return _Tests(value_at_risk, returns, level, draws, seed).christoffersen(independence_only)


def dynamic_quantile(
    value_at_risk: Table,
    returns: Table,
    level: float,
    *,
    lags: int = _LAGS,
    draws: int = DRAWS,
    seed: int = 0,
) -> pd.DataFrame:
    """Engle and Manganelli's test that nothing predicts exceptions.

    The regressors are a constant, `lags` earlier exceptions and the day's value at risk.
    Otherwise as `kupiec`.
    """
    lags = whole_number("lags", lags, 0)
    return _Tests(value_at_risk, returns, level, draws, seed).dynamic_quantile(lags)


def expected_shortfall_test(
    value_at_risk: Table,
    expected_shortfall: Table,
    returns: Table,
    *,
    draws: int = DRAWS,
    seed: int = 0,
) -> pd.DataFrame:
    """McNeil and Frey's test, against an expected shortfall that is too small.

    On exception days, loss / expected shortfall - 1 has mean 0 under the null. Returns one row an
    asset: `exceptions`, that mean as `excess`, its t `statistic`, and a one-sided `pvalue` from
    the studentised bootstrap.
    """
    draws, seed = whole_number("draws", draws, 10), whole_number("seed", seed, 0)
    (at_risk, shortfall, actual), _ = align(
        {"value_at_risk": value_at_risk, "expected_shortfall": expected_shortfall},
        {"returns": returns},
    )
    require_loss_sign(at_risk, "value_at_risk")
    require_shortfall(at_risk, shortfall, "expected_shortfall")
    loss, expected = -actual.to_numpy().T, shortfall.to_numpy().T
    exceeded = (loss > at_risk.to_numpy().T) & ~np.isnan(expected)
    counts = exceeded.sum(axis=1)
    excess, statistics, pvalues = np.full((3, len(counts)), np.nan)
    for count in np.unique(counts[counts > 0]):
        assets = np.flatnonzero(counts == count)
        cells = assets[:, None], np.nonzero(exceeded[assets])[1].reshape(-1, count)
        residuals = loss[cells] / expected[cells] - 1
        excess[assets] = residuals.mean(axis=1)
        statistics[assets], pvalues[assets] = mean_above_zero(residuals, draws, seed)
    columns = {"exceptions": counts, "excess": excess, "statistic": statistics, "pvalue": pvalues}
    result = pd.DataFrame(columns, actual.columns)
    warn_untested(result, "the expected shortfall test", f"{_FEWEST_EXCEPTIONS} exceptions")
    return result


def traffic_light(
    value_at_risk: Table, returns: Table, level: float = 0.01, *, days: int = 250
) -> pd.DataFrame:
    """The Basel Committee's (1996) zones, from the exceptions in each asset's last `days` days.

    Returns one row an asset: `observations`, `exceptions`, the `probability` of at most so many
    under a correct model, and the `zone`: "yellow" from 95% and "red" from 99.99%, else "green".
    At 1% and 250 days, yellow is 5 to 9 exceptions.
    """
    level, days = tail_level(level), whole_number("days", days)
    (table, actual), _ = align({"value_at_risk": value_at_risk}, {"returns": returns})
    require_loss_sign(table, "value_at_risk")
    used = (table + actual).notna()
    used &= used[::-1].cumsum()[::-1] <= days
    counts, exceptions = used.sum(), (used & (-actual > table)).sum()
    probability = special.bdtr(exceptions, counts, level).where(counts > 0)
    # In a very short sample even no exception at all has a probability of 95%.
    graded = probability.where(exceptions > 0, 0.0)
    zones = np.select([graded >= 0.9999, graded >= 0.95], ["red", "yellow"], "green")
    columns = {"observations": counts, "exceptions": exceptions, "probability": probability}
    return pd.DataFrame(columns).assign(zone=pd.Series(zones, counts.index).where(counts > 0))


def risk_backtest(
    value_at_risk: Table,
    returns: Table,
    level: float,
    *,
    expected_shortfall: Table | None = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> pd.DataFrame:
    """Every risk test at once, one row an asset.

    Columns: `observations`, `exceptions`, their `rate`, and the p-values `kupiec`,
    `independence`, `conditional_coverage`, `dynamic_quantile` and, if it is given,
    `expected_shortfall`.
    """
    tests = _Tests(value_at_risk, returns, level, draws, seed)
    coverage = tests.kupiec()
    result = coverage[["observations", "exceptions"]].assign(
        rate=coverage["exceptions"] / coverage["observations"],
        kupiec=coverage["pvalue"],
        independence=tests.christoffersen(independence_only=True)["pvalue"],
        conditional_coverage=tests.christoffersen(independence_only=False)["pvalue"],
        dynamic_quantile=tests.dynamic_quantile(_LAGS)["pvalue"],
    )
    if expected_shortfall is not None:
        test = expected_shortfall_test(
            value_at_risk, expected_shortfall, returns, draws=draws, seed=seed
        )
        result["expected_shortfall"] = test["pvalue"]
    return result


class _Samples:
    """Samples of exceptions, as day numbers [places, samples] that ascend and may overrun."""

    def __init__(self, hits: np.ndarray) -> None:
        self.hits, self._samples = hits.astype(np.int32), np.arange(hits.shape[1])
        self._counts: dict[int, np.ndarray] = {}
        self._pairs: dict[int, np.ndarray] = {}

    @classmethod
    def observed(cls, exceeded: np.ndarray) -> Self:
        """From a table [samples, days]."""
        counts = exceeded.sum(axis=1)
        hits = np.full((len(counts), counts.max()), exceeded.shape[1])
        hits[np.arange(hits.shape[1]) < counts[:, None]] = np.nonzero(exceeded)[1]
        return cls(hits.T)

    def first(self, places: int) -> Self:
        """The samples cut short. They share the counts of pairs, which are made only once."""
        cut = copy.copy(self)
        cut.hits, cut._counts = self.hits[:places], {}
        return cut

    def before(self, day: int) -> np.ndarray:
        """How many exceptions each sample has before that day."""
        if day not in self._counts:
            self._counts[day] = (self.hits[:day] < day).sum(axis=0, dtype=np.int32).astype(int)
        return self._counts[day]

    def pairs(self, distance: int, count: np.ndarray) -> np.ndarray:
        """How many of each sample's first `count` exceptions come `distance` days after another."""
        if distance == 0:
            return count
        if len(self._pairs.get(distance, ())) <= len(hits := self.hits):
            follows = np.zeros((len(hits) + 1, hits.shape[1]), bool)
            for back in range(1, distance + 1):
                follows[back + 1 :] |= hits[back:] - hits[:-back] == distance
            self._pairs[distance] = follows.cumsum(axis=0, dtype=np.int32)
        return self._pairs[distance].take(count * len(self._samples) + self._samples)

    def matrix(self, days: int) -> sparse.csr_array:
        """[samples, days], with a one for each exception."""
        hits, starts = self.hits.T.ravel(), np.r_[0, self.before(days).cumsum()]
        return sparse.csr_array(
            (np.ones(starts[-1]), hits[hits < days], starts), shape=(len(self._samples), days)
        )


class _Tests:
    """The tests of one table of values at risk, which share its exceptions and their draws."""

    def __init__(
        self, value_at_risk: Table, returns: Table, level: float, draws: int, seed: int
    ) -> None:
        self._level = level = tail_level(level)
        draws, seed = whole_number("draws", draws, 10), whole_number("seed", seed, 0)
        (table, actual), _ = align({"value_at_risk": value_at_risk}, {"returns": returns})
        require_loss_sign(table, "value_at_risk")
        at_risk, loss = table.to_numpy().T, -actual.to_numpy().T
        used, exceeded = ~np.isnan(at_risk + loss), loss > at_risk
        counts = used.sum(axis=1)
        if not counts.any():
            raise InputError("there is no date and asset with both a value at risk and a return")
        columns = {"observations": counts, "exceptions": exceeded.sum(axis=1)}
        self._counts = pd.DataFrame(columns, table.columns)
        # Day numbers are drawn slot by slot, so a short series sees the same draws whatever the
        # length of the other columns.
        places = _most_hits(counts.max(), level)
        gaps = np.random.default_rng(seed).geometric(level, (places, draws))
        self._null = _Samples(np.minimum(gaps.cumsum(axis=0) - 1, counts.max()))
        # The longest come first, so that the pairs counted for them serve all the others.
        self._groups: dict[int, list[tuple[np.ndarray, _Samples, np.ndarray]]] = {}
        for days in np.unique(counts[counts > 0])[::-1].tolist():
            alike = np.flatnonzero(counts == days)
            for assets in np.split(alike, range(_ASSETS_AT_ONCE, len(alike), _ASSETS_AT_ONCE)):
                hits, risk = (
                    x[assets][used[assets]].reshape(-1, days) for x in (exceeded, at_risk)
                )
                self._groups.setdefault(days, []).append((assets, _Samples.observed(hits), risk))

    def kupiec(self) -> pd.DataFrame:
        def statistic(samples: _Samples, days: int) -> Callable:
            return _whatever_the_risk(_coverage_ratio(samples, days, self._level), 1)

        return self._test("Kupiec's test", statistic, 1)

    def christoffersen(self, independence_only: bool) -> pd.DataFrame:
        def statistic(samples: _Samples, days: int) -> Callable:
            ratio = _independence_ratio(samples, days)
            if independence_only:
                return _whatever_the_risk(ratio, 1)
            return _whatever_the_risk(ratio + _coverage_ratio(samples, days, self._level), 2)

        return self._test("Christoffersen's test", statistic, 2)

    def dynamic_quantile(self, lags: int) -> pd.DataFrame:
        def statistic(samples: _Samples, days: int) -> Callable:
            return _dynamic_quantile(samples, days, self._level, lags)

        return self._test("the dynamic quantile test", statistic, 2 * lags + 3)

    def _test(self, name: str, statistic: _Statistic, fewest_days: int) -> pd.DataFrame:
        statistics, pvalues, freedoms = np.full((3, len(self._counts)), np.nan)
        for days, groups in self._groups.items():
            if days < fewest_days:
                continue
            null = statistic(self._null.first(_most_hits(days, self._level)), days)
            for assets, observed, risk in groups:
                found, freedom = statistic(observed, days)(risk)
                statistics[assets] = np.broadcast_to(found, (len(assets),) * 2).diagonal()
                pvalues[assets] = simulated_pvalues(statistics[assets], null(risk)[0])
                freedoms[assets] = freedom()
        result = self._counts.assign(
            statistic=statistics, pvalue=pvalues, chi2_pvalue=special.chdtrc(freedoms, statistics)
        )
        warn_untested(result, name, f"{fewest_days} day(s) with a forecast and a return")
        return result


def _whatever_the_risk(statistics: np.ndarray, freedom: int) -> Callable:
    return lambda _: (statistics[:, None], lambda: freedom)


def _most_hits(days: int, level: float) -> int:
    """More exceptions than a sample under the null will have."""
    return int(days * level + 5 * np.sqrt(days * level)) + 5


def simulated_pvalues(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """`simulated` is [draws, assets], or one column for all."""
    # The statistics are discrete, and ties count against rejection.
    at_least = simulated >= observed - 1e-9 * (1 + np.abs(observed))
    return (1 + at_least.sum(axis=0)) / (1 + len(simulated))


def mean_above_zero(samples: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Each row's t statistic, and its one-sided p-value by the bootstrap; NaN if rows are short."""
    if (count := samples.shape[1]) < _FEWEST_EXCEPTIONS:
        return np.full((2, len(samples)), np.nan)
    mean = samples.mean(axis=1)
    statistics = _t_statistic(mean, samples.var(axis=1), count)
    simulated = _resampled_t(samples - mean[:, None], draws, seed)
    return np.stack([statistics, simulated_pvalues(statistics, simulated)])


def _t_statistic(mean: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    return mean / np.maximum(np.sqrt(np.maximum(variance, 0) / (count - 1)), 1e-12)


def _resampled_t(centred: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """The t statistics [draws, assets] of resamples of the rows, all at the same places."""
    count = centred.shape[1]
    places = np.random.default_rng(seed).choice(count, draws * count)
    starts = np.arange(draws + 1) * count
    # A place that is drawn twice has two entries, which the product adds.
    drawn = sparse.csr_array((np.ones(len(places)), places, starts), shape=(draws, count))
    mean, square = np.hsplit(drawn @ np.vstack([centred, centred**2]).T / count, 2)
    return _t_statistic(mean, square - mean**2, count)


def _best_loglik(hits: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    """The Bernoulli log-likelihood at its maximum."""
    rate = hits / np.maximum(days, 1)
    return special.xlogy(hits, rate) + special.xlogy(days - hits, 1 - rate)


def _coverage_ratio(samples: _Samples, days: int, level: float) -> np.ndarray:
    count = samples.before(days)
    null = count * np.log(level) + (days - count) * np.log1p(-level)
    return np.maximum(2 * (_best_loglik(count, days) - null), 0)


def _independence_ratio(samples: _Samples, days: int) -> np.ndarray:
    count, followed = samples.before(days), samples.before(days - 1)
    following, repeats = count - samples.before(1), samples.pairs(1, count)
    chain = _best_loglik(repeats, followed) + _best_loglik(following - repeats, days - 1 - followed)
    return np.maximum(2 * (chain - _best_loglik(following, days - 1)), 0)


def _dynamic_quantile(samples: _Samples, days: int, level: float, lags: int) -> Callable:
    # Each sample's cross products over days lags..days-1: the exception at lags 0..lags, and 1.
    one = lags + 1
    products = np.empty((one + 1, one + 1, samples.hits.shape[1]))
    for lag in range(one):
        first, last = samples.before(lags - lag), samples.before(days - lag)
        pairs = [samples.pairs(k, last) - samples.pairs(k, first) for k in range(one - lag)]
        products[lag, lag:one] = products[lag:one, lag] = pairs
        products[lag, one] = products[one, lag] = pairs[0]
    products[one, one] = days - lags
    gram = products[1:, 1:]
    # These regressors are the same for every asset, so they are eliminated once. The ridge stands
    # in for dropping the empty columns of a sample without exceptions.
    system = np.concatenate([gram, (products[1:, 0] - level * products[1:, one])[:, None]], axis=1)
    pivots, factors = np.empty_like(gram[0]), []
    for k in range(one):
        pivots[k] = np.maximum(system[k, k], 0) + _RIDGE
        factors.append(system[k + 1 :, k] / pivots[k])
        system[k + 1 :, k + 1 :] -= factors[k][:, None] * system[k, k + 1 :]
    slopes = system[:, -1] / pivots
    explained = (slopes * system[:, -1]).sum(axis=0)[:, None]
    exceptions = samples.matrix(days)

    def given(value_at_risk: np.ndarray) -> tuple[np.ndarray, Callable]:
        x = value_at_risk[:, lags:] - value_at_risk[:, lags:].mean(axis=1, keepdims=True)
        spread = x.std(axis=1)
        varies = spread > 1e-12 * np.abs(value_at_risk).mean(axis=1)
        padded = np.zeros((days + lags, len(x)))
        padded[lags:days] = x.T / np.where(varies, spread, np.inf)
        squares = varies * float(days - lags)
        # [lag, samples, assets]. The value at risk is centred, so its product with 1 is 0.
        sums = np.zeros((one + 1, len(explained), len(x)))
        for lag in range(one):
            sums[lag] = exceptions @ padded[lag : lag + days]
        own = sums[1:].diagonal(axis1=1, axis2=2).T.copy()
        moment, rest, left = sums[0], sums[1:], squares
        for k in range(one):
            rest[k + 1 :] -= factors[k][..., None] * rest[k]
            moment -= slopes[k][:, None] * rest[k]
            left = left - rest[k] ** 2 / pivots[k][:, None]
        total = explained + moment**2 / (np.maximum(left, 0) + _RIDGE)

        def freedom() -> np.ndarray:
            whole = np.empty((len(own), one + 1, one + 1))
            whole[:, :one, :one], whole[:, one, one] = gram.T, squares
            whole[:, one, :one] = whole[:, :one, one] = own
            return np.linalg.matrix_rank(whole)

        return total / (level * (1 - level)), freedom

    return given
