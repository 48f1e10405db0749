"""In-sample checks of fits and of their residuals. Each asset's gaps are closed up.

Shared arguments:
    values: Dates x assets, or one series. Gaps are closed up.
    residuals: Standardised residuals, dates x assets.
    lags: The largest lag.
    loglik: The log-likelihood of the fit: a Series by asset, or a number.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxvol.checks import whole_number
from jaxvol.errors import InputError, name_some, warn

from ._tables import Table, checked_table, column_means, pack, warn_untested


def information_criteria(
    loglik: pd.Series | float, parameters: pd.Series | int, observations: pd.Series | int
) -> pd.DataFrame:
    """`aic` = 2k - 2 loglik and `bic` = k ln n - 2 loglik. Arguments are by asset or numbers.

    Args:
        parameters, observations: k and n.
    """
    given = _by_label(loglik=loglik, parameters=parameters, observations=observations)
    if (given[["parameters", "observations"]] < 0).any(axis=None):
        raise InputError("parameters and observations are counts and cannot be negative")
    k, deviance = given["parameters"], -2 * given["loglik"]
    n = given["observations"].where(given["observations"] > 0)
    return pd.DataFrame({"aic": deviance + 2 * k, "bic": deviance + k * np.log(n)})


def likelihood_ratio(
    loglik: pd.Series | float,
    nested_loglik: pd.Series | float,
    restrictions: pd.Series | int,
    *,
    boundary: bool = False,
) -> pd.DataFrame:
    """Test a nested fit against the larger one, on the same rows: `statistic` and `pvalue`.

    Say `boundary` if one restriction puts a parameter on its bound, such as alpha[2] = 0. The null
    is then an equal mixture of chi-squared with `restrictions` and one fewer degrees of freedom.

    Args:
        nested_loglik: That of the smaller model.
        restrictions: How many fewer parameters it has.
    """
    given = _by_label(loglik=loglik, nested_loglik=nested_loglik, restrictions=restrictions)
    freedom = given["restrictions"]
    if not ((freedom >= 1) & (freedom % 1 == 0)).all():
        raise InputError(f"restrictions must be whole numbers of at least 1, got {restrictions!r}")
    statistic = 2 * (given["loglik"] - given["nested_loglik"])
    if len(worse := statistic.index[statistic < -1e-3]):
        warn(
            f"the larger model fits worse than the nested one for {name_some(worse)}: it missed "
            "its optimum, or the two are swapped or not nested"
        )
    gain = statistic.clip(lower=0)
    pvalue = special.chdtrc(freedom, gain)
    if boundary:
        fewer = special.chdtrc(np.maximum(freedom - 1, 1), gain).where(freedom > 1, gain == 0)
        pvalue = (pvalue + fewer.astype(float)) / 2
    return pd.DataFrame({"statistic": statistic, "pvalue": pvalue})


def autocorrelation(values: Table, lags: int = 20) -> pd.DataFrame:
    """Sample autocorrelations, lags 1..`lags` x assets."""
    table = checked_table(values, "values")
    x = pack(table.to_numpy())
    count, centred = table.count().to_numpy(), np.nan_to_num(x - column_means(x))
    varies = (table.max() > table.min()).to_numpy()
    total = np.where(varies, np.einsum("ta,ta->a", centred, centred), np.nan)
    index = pd.RangeIndex(1, whole_number("lags", lags) + 1, name="lag")
    rows = [
        np.einsum("ta,ta->a", centred[lag:], centred[:-lag]) / np.where(count > lag, total, np.nan)
        for lag in index
    ]
    return pd.DataFrame(rows, index, table.columns)


def ljung_box(values: Table, lags: int = 10, *, fitted: int = 0) -> pd.DataFrame:
    """Ljung-Box test of no autocorrelation up to `lags`: `statistic` and `pvalue` by asset.

    `fitted` ARMA coefficients are taken off the degrees of freedom.
    """
    table = checked_table(values, "values")
    lags = whole_number("lags", lags, whole_number("fitted", fitted, 0) + 1)
    correlations, n = autocorrelation(table, lags).to_numpy(), table.count().to_numpy()
    pairs = np.maximum(n - np.arange(1, lags + 1)[:, None], 1)
    statistic = n * (n + 2) * (correlations**2 / pairs).sum(axis=0)
    pvalue = special.chdtrc(lags - fitted, statistic)
    result = pd.DataFrame({"statistic": statistic, "pvalue": pvalue}, table.columns)
    warn_untested(result, "the Ljung-Box test", f"more than {lags} values that vary")
    return result


def arch_lm(residuals: Table, lags: int = 5) -> pd.DataFrame:
    """Engle's test of no ARCH: n R² of the squares on their `lags`. Residuals are not demeaned."""
    lags = whole_number("lags", lags)

    def test(z: np.ndarray) -> Sequence[float]:
        squares = np.lib.stride_tricks.sliding_window_view(z**2, lags + 1)
        statistic, _ = _regress(squares[:, -1], squares[:, :-1])
        return statistic, special.chdtrc(lags, statistic)

    return _each_asset("the ARCH-LM test", test, residuals, 2 * lags + 2, ["statistic", "pvalue"])


def sign_bias(residuals: Table) -> pd.DataFrame:
    """Engle and Ng's test that the sign and size of yesterday's shock do not predict z².

    `residuals` are standardised. Returns the t statistics `sign`, `negative_size` and
    `positive_size` of one regression, and its joint n R² `statistic` and `pvalue`.
    """

    def test(z: np.ndarray) -> Sequence[float]:
        before = z[:-1]
        regressors = np.column_stack([before < 0, np.minimum(before, 0), np.maximum(before, 0)])
        statistic, t = _regress(z[1:] ** 2, regressors)
        return *t, statistic, special.chdtrc(3, statistic)

    columns = ["sign", "negative_size", "positive_size", "statistic", "pvalue"]
    return _each_asset("the sign bias test", test, residuals, 6, columns)


def jarque_bera(values: Table) -> pd.DataFrame:
    """Test of normality: `skewness`, `kurtosis` (3 for a normal), `statistic` and `pvalue`."""
    result = _normality(checked_table(values, "values"))
    warn_untested(result, "the Jarque-Bera test", "4 values that vary")
    return result


def residual_diagnostics(residuals: Table, lags: int = 10) -> pd.DataFrame:
    """P-values by asset for standardised residuals; a small one shows what the model missed."""
    table = checked_table(residuals, "residuals")
    tests = {
        "ljung_box": ljung_box(table, lags),
        "ljung_box_squares": ljung_box(table**2, lags),
        "arch_lm": arch_lm(table, lags),
        "sign_bias": sign_bias(table),
        "jarque_bera": jarque_bera(table),
    }
    return pd.DataFrame({name: test["pvalue"] for name, test in tests.items()})


def stylized_facts(
    returns: Table, *, lags: Sequence[int] = (1, 5, 22), spans: Sequence[int] = (5, 22)
) -> pd.DataFrame:
    """The usual features of log returns, one row an asset; NaN where a series is too short.

    Columns: `observations`, `mean`, `std`, `skewness`, `kurtosis` and the Jarque-Bera p-value
    `normality`; for each of `lags`, `autocorrelation[k]` of r and `abs_autocorrelation[k]` of |r|;
    for each of `spans`, `kurtosis[s]` and `normality[s]` of non-overlapping sums of s returns.

    Args:
        lags: Those of the autocorrelations.
        spans: The numbers of returns that are summed.
    """
    table = checked_table(returns, "returns")
    lags = [whole_number("each of lags", lag) for lag in np.atleast_1d(lags)]
    daily = _normality(table)
    facts = {"observations": table.count(), "mean": table.mean(), "std": table.std()}
    facts |= {"skewness": daily["skewness"], "kurtosis": daily["kurtosis"]}
    facts["normality"] = daily["pvalue"]
    for name, series in (("autocorrelation", table), ("abs_autocorrelation", table.abs())):
        correlations = autocorrelation(series, max(lags, default=1))
        facts |= {f"{name}[{lag}]": correlations.loc[lag] for lag in lags}
    own_days = pack(table.to_numpy())
    for span in np.atleast_1d(spans):
        periods = len(table) // whole_number("each of spans", span)
        sums = own_days[: periods * span].reshape(periods, span, table.shape[1]).sum(axis=1)
        summed = _normality(pd.DataFrame(sums, columns=table.columns))
        facts |= {f"kurtosis[{span}]": summed["kurtosis"], f"normality[{span}]": summed["pvalue"]}
    return pd.DataFrame(facts)


def _normality(table: pd.DataFrame) -> pd.DataFrame:
    n = table.count().to_numpy()
    centred = table.to_numpy() - column_means(table.to_numpy())
    usable = (table.max() > table.min()).to_numpy() & (n >= 4)
    z = centred / np.where(usable, np.sqrt(column_means(centred**2)), np.nan)
    skewness, kurtosis = column_means(z * z * z), column_means((z * z) ** 2)
    statistic = n * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    columns = {"skewness": skewness, "kurtosis": kurtosis, "statistic": statistic}
    return pd.DataFrame({**columns, "pvalue": special.chdtrc(2, statistic)}, table.columns)


def _by_label(**arguments: Any) -> pd.DataFrame:
    """Numbers and Series side by side; every Series must have the same assets."""
    series = {name: value for name, value in arguments.items() if isinstance(value, pd.Series)}
    assets = next(iter(series.values())).index if series else pd.RangeIndex(1)
    for name, value in arguments.items():
        if name not in series and np.ndim(value) != 0:
            raise InputError(f"{name} must be a number or a Series by asset")
        if name in series and len(odd := assets.symmetric_difference(value.index, sort=False)):
            raise InputError(f"{name} and {next(iter(series))} differ in assets: {name_some(odd)}")
    return pd.DataFrame(arguments, index=assets, dtype=float)


def _each_asset(
    name: str,
    test: Callable[[np.ndarray], Sequence[float]],
    residuals: Table,
    fewest: int,
    columns: list[str],
) -> pd.DataFrame:
    table = checked_table(residuals, "residuals")
    series = (column[~np.isnan(column)] for column in table.to_numpy().T)
    rows = [test(z) if len(z) >= fewest else [np.nan] * len(columns) for z in series]
    result = pd.DataFrame(rows, table.columns, columns)
    warn_untested(result, name, f"{fewest} residuals and regressors that vary")
    return result


def _regress(y: np.ndarray, regressors: np.ndarray) -> tuple[float, np.ndarray]:
    """n R² and the slopes' t statistics, in a regression with a constant."""
    n, k = regressors.shape
    columns = np.vstack([regressors.T, y])
    if np.ptp(columns, axis=1).min() > 0:
        correlation = np.corrcoef(columns)
        if np.linalg.matrix_rank(correlation[:k, :k]) == k:
            inverse = np.linalg.inv(correlation[:k, :k])
            slopes = inverse @ correlation[:k, k]
            explained = slopes @ correlation[:k, k]
            noise = max(1 - explained, np.finfo(float).eps) / (n - k - 1)
            return n * explained, slopes / np.sqrt(noise * np.diag(inverse))
    return np.nan, np.full(k, np.nan)
