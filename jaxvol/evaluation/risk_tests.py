"""Backtests of value at risk and expected shortfall, one day ahead.

An exception is a day whose loss exceeds the value at risk. Exceptions are rare, so a sample of
them is held as their day numbers: [samples, places], ascending, with unused places at `days` or
more. The observed sample and those simulated under the null then share each statistic's code.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from jaxvol.checks import tail_level, whole_number
from jaxvol.errors import InputError

from ._tables import Table, align, warn_untested
from .losses import require_loss_sign
from .scoring import require_shortfall

# (exception days, number of days) -> (values at risk -> statistics, degrees of freedom)
_Statistic = Callable[[np.ndarray, int], Callable[[np.ndarray], tuple[np.ndarray, int]]]

DRAWS = 1999
_FEWEST_EXCEPTIONS = 5


def kupiec(
    value_at_risk: Table, returns: Table, level: float, *, draws: int = DRAWS, seed: int = 0
) -> pd.DataFrame:
    """Kupiec's likelihood-ratio test that exceptions have probability `level`.

    Returns one row an asset: `observations`, `exceptions`, `statistic`, a `pvalue` from `draws`
    samples under the null, and the textbook `chi2_pvalue`, which misleads when exceptions are few.
    """
    level = tail_level(level)

    def statistic(hits: np.ndarray, days: int) -> Callable:
        ratio = _coverage_ratio(hits, days, level)
        return lambda _: (ratio, 1)

    return _test("Kupiec's test", statistic, value_at_risk, returns, level, 1, draws, seed)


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
    level = tail_level(level)

    def statistic(hits: np.ndarray, days: int) -> Callable:
        ratio = _independence_ratio(hits, days)
        if independence_only:
            return lambda _: (ratio, 1)
        joint = ratio + _coverage_ratio(hits, days, level)
        return lambda _: (joint, 2)

    return _test("Christoffersen's test", statistic, value_at_risk, returns, level, 2, draws, seed)


def dynamic_quantile(
    value_at_risk: Table,
    returns: Table,
    level: float,
    *,
    lags: int = 4,
    draws: int = DRAWS,
    seed: int = 0,
) -> pd.DataFrame:
    """Engle and Manganelli's test that nothing predicts exceptions.

    The regressors are a constant, `lags` earlier exceptions and the day's value at risk.
    Otherwise as `kupiec`.
    """
    level, lags = tail_level(level), whole_number("lags", lags, 0)
    return _test(
        "the dynamic quantile test",
        lambda hits, days: _dynamic_quantile(hits, days, level, lags),
        *(value_at_risk, returns, level, 2 * lags + 3, draws, seed),
    )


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
    rows = []
    for residuals in (-actual / shortfall - 1).where(-actual > at_risk).to_numpy().T:
        residuals = residuals[~np.isnan(residuals)]
        count = len(residuals)
        excess, statistic, pvalue = residuals.mean() if count else np.nan, np.nan, np.nan
        if count >= _FEWEST_EXCEPTIONS:
            statistic = float(_t_statistic(residuals))
            samples = np.random.default_rng(seed).choice(residuals - excess, (draws, count))
            pvalue = _simulated_pvalue(statistic, _t_statistic(samples))
        rows.append((count, excess, statistic, pvalue))
    result = pd.DataFrame(rows, actual.columns, ["exceptions", "excess", "statistic", "pvalue"])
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
    options: dict = {"draws": draws, "seed": seed}
    inputs = (value_at_risk, returns, level)
    coverage = kupiec(*inputs, **options)
    result = coverage[["observations", "exceptions"]].assign(
        rate=coverage["exceptions"] / coverage["observations"],
        kupiec=coverage["pvalue"],
        independence=christoffersen(*inputs, independence_only=True, **options)["pvalue"],
        conditional_coverage=christoffersen(*inputs, **options)["pvalue"],
        dynamic_quantile=dynamic_quantile(*inputs, **options)["pvalue"],
    )
    if expected_shortfall is not None:
        test = expected_shortfall_test(value_at_risk, expected_shortfall, returns, **options)
        result["expected_shortfall"] = test["pvalue"]
    return result


def _test(
    name: str,
    statistic: _Statistic,
    value_at_risk: Table,
    returns: Table,
    level: float,
    fewest_days: int,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    draws, seed = whole_number("draws", draws, 10), whole_number("seed", seed, 0)
    (table, actual), _ = align({"value_at_risk": value_at_risk}, {"returns": returns})
    require_loss_sign(table, "value_at_risk")
    at_risk, loss = table.to_numpy().T, -actual.to_numpy().T
    used, exceeded = ~np.isnan(at_risk + loss), loss > at_risk
    counts = used.sum(axis=1)
    if not counts.any():
        raise InputError("there is no date and asset with both a value at risk and a return")
    statistics, pvalues, chi2_pvalues = np.full((3, len(counts)), np.nan)
    # Day numbers are drawn slot by slot, so a short series sees the same draws whatever the length
    # of the other columns.
    gaps = np.random.default_rng(seed).geometric(level, (_most_hits(counts.max(), level), draws))
    null_hits = gaps.cumsum(axis=0).T - 1
    for days in np.unique(counts[counts >= fewest_days]):
        null = statistic(np.ascontiguousarray(null_hits[:, : _most_hits(days, level)]), days)
        for j in np.flatnonzero(counts == days):
            hits, risk = np.flatnonzero(exceeded[j, used[j]])[None], at_risk[j, used[j]]
            (statistics[j],), freedom = statistic(hits, days)(risk)
            pvalues[j] = _simulated_pvalue(statistics[j], null(risk)[0])
            chi2_pvalues[j] = special.chdtrc(freedom, statistics[j])
    result = pd.DataFrame(
        {
            "observations": counts,
            "exceptions": exceeded.sum(axis=1),
            "statistic": statistics,
            "pvalue": pvalues,
            "chi2_pvalue": chi2_pvalues,
        },
        index=table.columns,
    )
    warn_untested(result, name, f"{fewest_days} day(s) with a forecast and a return")
    return result


def _most_hits(days: int, level: float) -> int:
    """More exceptions than a sample under the null will have."""
    return int(days * level + 5 * np.sqrt(days * level)) + 5


def _simulated_pvalue(observed: float, simulated: np.ndarray) -> float:
    # The statistics are discrete, and ties count against rejection.
    at_least = (simulated >= observed) | np.isclose(simulated, observed, rtol=1e-9, atol=1e-9)
    return float((1 + at_least.sum()) / (1 + len(simulated)))


def _t_statistic(samples: np.ndarray) -> np.ndarray:
    std_error = samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
    return samples.mean(axis=-1) / np.maximum(std_error, 1e-12)


def _best_loglik(hits: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    """The Bernoulli log-likelihood at its maximum."""
    rate = hits / np.maximum(days, 1)
    return special.xlogy(hits, rate) + special.xlogy(days - hits, 1 - rate)


def _coverage_ratio(hits: np.ndarray, days: int, level: float) -> np.ndarray:
    count = (hits < days).sum(axis=1)
    null = count * np.log(level) + (days - count) * np.log1p(-level)
    return np.maximum(2 * (_best_loglik(count, days) - null), 0)


def _independence_ratio(hits: np.ndarray, days: int) -> np.ndarray:
    following = ((hits > 0) & (hits < days)).sum(axis=1)
    followed = (hits < days - 1).sum(axis=1)
    repeats = ((np.diff(hits, axis=1) == 1) & (hits[:, 1:] < days)).sum(axis=1)
    chain = _best_loglik(repeats, followed) + _best_loglik(following - repeats, days - 1 - followed)
    return np.maximum(2 * (chain - _best_loglik(following, days - 1)), 0)


def _dynamic_quantile(hits: np.ndarray, days: int, level: float, lags: int) -> Callable:
    # Cross products over days lags..days-1 of: the exception at lags 0..lags, 1, the value at risk.
    products = np.zeros((len(hits), lags + 3, lags + 3))
    one, risk = lags + 1, lags + 2
    has_earlier = np.zeros((lags + 1, *hits.shape), dtype=bool)
    has_earlier[0] = True
    for back in range(1, lags + 1):
        gap = hits[:, back:] - hits[:, :-back]
        for distance in range(back, lags + 1):
            has_earlier[distance, :, back:] |= gap == distance
    for lag in range(lags + 1):
        counted = (hits + lag >= lags) & (hits + lag < days)
        pairs = (counted & has_earlier[: lags + 1 - lag]).sum(axis=2).T
        products[:, lag, lag:one] = products[:, lag:one, lag] = pairs
        products[:, lag, one] = products[:, one, lag] = pairs[:, 0]
    products[:, one, one] = days - lags
    places = np.minimum(hits, days)

    def given(value_at_risk: np.ndarray) -> tuple[np.ndarray, int]:
        x = value_at_risk[lags:] - value_at_risk[lags:].mean()
        varies = x.std() > 1e-12 * np.abs(value_at_risk).mean()
        x = np.pad(x / x.std() if varies else 0 * x, (lags, lags + 1))
        for lag in range(lags + 1):
            products[:, lag, risk] = products[:, risk, lag] = x[lag:][places].sum(axis=1)
        products[:, risk, risk] = x @ x
        gram, moment = products[:, 1:, 1:], products[:, 1:, 0] - level * products[:, 1:, one]
        # The ridge stands in for dropping the empty columns of a sample without exceptions.
        slopes = np.linalg.solve(gram + 1e-10 * np.eye(lags + 2), moment[..., None])[..., 0]
        explained = np.maximum((slopes * moment).sum(axis=1), 0)
        return explained / (level * (1 - level)), int(np.linalg.matrix_rank(gram[0]))

    return given
