"""Daily variances measured from intraday prices.

Results are variances of decimal log returns, to match `log_returns`; multiply by 10,000 to go
with returns in per cent. Each function gives a Series for a Series and a DataFrame for a DataFrame.

Shared arguments:
    prices: Time stamps x assets, or one series: trades, or the closes of bars.
    interval, day_start: How prices are sampled and when a day begins, as in `realized_variance`.
    open: The bars' opens, laid out like `prices`. Without them each day's first bar is lost.
    part_days: Keep an asset's first or last day even if the prices cover only a part of it.
"""

import datetime
from typing import NamedTuple

import numpy as np

from jaxvol.checks import whole_number
from jaxvol.data.sampling import MIDNIGHT, Returns, Sample
from jaxvol.data.tables import Table, TableLike
from jaxvol.docstrings import explained

# The constant of the Parzen kernel's best bandwidth, and the returns a day from which its two
# ingredients are estimated: every 2 and every 20 minutes in a session of six and a half hours.
_PARZEN_BANDWIDTH, _DENSE_RETURNS, _SPARSE_RETURNS = 3.5134, 195, 20


class Semivariances(NamedTuple):
    """The two parts of the realized variance.

    Args:
        negative, positive: The sums of the squares of the falls and of the rises.
    """

    negative: Table
    positive: Table


@explained()
def realized_variance(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    overnight: bool = False,
    open: TableLike | None = None,
    day_start: str | datetime.time = MIDNIGHT,
    part_days: bool = False,
) -> Table:
    """Each day's sum of squared intraday log returns (Andersen and Bollerslev, 1998).

    Prices are sampled at the day's first trade, and then as the last trade at or before each
    multiple of `interval` on the clock; None uses every price. A day with no return is empty.

    Where trading runs on into the next day, the return across the boundary counts in the later
    day. After a pause it counts only with `overnight`, which leaves an asset's first day empty.

    `day_start` is when a day begins, in the index's own time zone. From noon on it starts the next
    date's day: with "17:00", Sunday evening belongs to Monday. If it is not given, days begin at
    midnight, except that a session which crosses midnight is kept whole.

    Args:
        interval, day_start: How prices are sampled, and when a day begins.
        overnight: Also count the return across a pause in trading.
    """
    sample = Sample("realized_variance", prices, interval, open, day_start, part_days, overnight)
    return sample.by_day(lambda returns: returns.sums(returns.values**2))


@explained()
def realized_semivariances(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    overnight: bool = False,
    open: TableLike | None = None,
    day_start: str | datetime.time = MIDNIGHT,
    part_days: bool = False,
) -> Semivariances:
    """`realized_variance` split by the returns' sign (Barndorff-Nielsen, Kinnebrock and Shephard).

    Args:
        overnight: Also count the return across a pause in trading.
    """
    name = "realized_semivariances"
    sample = Sample(name, prices, interval, open, day_start, part_days, overnight)
    return Semivariances(
        sample.by_day(lambda returns: returns.sums(np.minimum(returns.values, 0) ** 2)),
        sample.by_day(lambda returns: returns.sums(np.maximum(returns.values, 0) ** 2)),
    )


@explained()
def bipower_variation(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    open: TableLike | None = None,
    day_start: str | datetime.time = MIDNIGHT,
    part_days: bool = False,
) -> Table:
    """Each day's variance without its jumps (Barndorff-Nielsen and Shephard, 2004).

    Of n returns it is (pi / 2) n / (n - 1) sum |r_i| |r_{i-1}|. A day with fewer than two is empty.
    """

    def measure(returns: Returns) -> np.ndarray:
        sizes, n = np.abs(returns.values), returns.counts
        follows = np.diff(returns.day, prepend=-1) == 0
        products = returns.sums(sizes * np.roll(sizes, 1) * follows)
        return np.pi / 2 * products * n / np.where(n > 1, n - 1, np.nan)

    return Sample("bipower_variation", prices, interval, open, day_start, part_days).by_day(measure)


@explained()
def realized_quarticity(
    prices: TableLike,
    interval: str | datetime.timedelta | None = "5min",
    *,
    open: TableLike | None = None,
    day_start: str | datetime.time = MIDNIGHT,
    part_days: bool = False,
) -> Table:
    """Each day's (n / 3) sum r_i^4, of n returns (Barndorff-Nielsen and Shephard, 2002).

    2 / n times it estimates the variance of the error in `realized_variance`. Its unit is a
    variance squared, so multiply by 1e8 to go with returns in per cent.
    """

    def measure(returns: Returns) -> np.ndarray:
        return returns.counts / 3 * returns.sums(returns.values**4)

    return Sample("realized_quarticity", prices, interval, open, day_start, part_days).by_day(
        measure
    )


@explained()
def realized_kernel(
    prices: TableLike,
    interval: str | datetime.timedelta | None = None,
    *,
    bandwidth: int | None = None,
    open: TableLike | None = None,
    day_start: str | datetime.time = MIDNIGHT,
    part_days: bool = False,
) -> Table:
    """Each day's variance from noisy prices (Barndorff-Nielsen, Hansen, Lunde and Shephard, 2009).

    It is the sum over |j| <= H of k(j / (H + 1)) sum_i r_i r_{i-j}, with Parzen's weights k, and
    is never negative. By default it uses every price.

    Args:
        bandwidth: H. By default each day has its own, from its ratio of noise to variance.
    """
    if bandwidth is not None:
        whole_number("bandwidth", bandwidth, 0)

    def measure(returns: Returns) -> np.ndarray:
        days = np.split(returns.values, returns.counts.cumsum()[:-1])
        return np.array([_parzen_sum(day, bandwidth) if day.any() else 0.0 for day in days])

    return Sample("realized_kernel", prices, interval, open, day_start, part_days).by_day(measure)


def _parzen_sum(returns: np.ndarray, bandwidth: int | None) -> float:
    n = len(returns)
    if bandwidth is None:
        logs = np.append(0, returns.cumsum())
        dense, sparse = (max(n // count, 1) for count in (_DENSE_RETURNS, _SPARSE_RETURNS))
        noise = np.mean((logs[dense:] - logs[:-dense]) ** 2) / 2
        variance = np.mean((logs[sparse:] - logs[:-sparse]) ** 2) * n / sparse
        # Prices that only bounce have no variance at the sparse step.
        ratio = noise / variance if variance > noise else 1.0
        bandwidth = int(np.ceil(_PARZEN_BANDWIDTH * ratio**0.4 * n**0.6))
    lags = np.arange(1, min(bandwidth, n - 1) + 1)
    x = lags / (bandwidth + 1)
    weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    covariances = [returns[lag:] @ returns[:-lag] for lag in lags]
    return max(float(returns @ returns + 2 * weights @ covariances), 0.0)
