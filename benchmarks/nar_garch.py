"""NAR-GARCH on 25 world indices: its speed against arch and statsmodels, and the daily study.

python -m benchmarks.nar_garch [--only speed study] [--since YEAR] [--out DIR] [--device cpu]
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness

WINDOW = 250
LAGS = 2
TIMED_DAYS = 64
PEER_CHAIN = 8
PEER_CHAINS = 12


def peer_step_one(y: np.ndarray, with_ma: bool, warm: dict) -> tuple[float, np.ndarray]:
    """The lowest AIC of arch's own four orders, and the residuals of the best order tried.

    arch has no MA term, so for those orders statsmodels fits the mean and arch its residuals.
    """
    from arch.univariate import ARX, GARCH, SkewStudent, ZeroMean
    from statsmodels.tsa.arima.model import ARIMA

    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    squares = (y[1:76] - intercept - slope * y[:75]) ** 2
    backcast = np.average(squares, weights=0.94 ** np.arange(75))
    fits = {}
    for p, q in [(0, 0), (1, 0), (0, 1), (1, 1)][: 4 if with_ma else 2]:
        if q:
            arma = ARIMA(y, order=(p, 0, 1)).fit(warm.get(p), cov_type="none")
            warm[p] = arma.params
        for g in (0, 1):
            model = ZeroMean(arma.resid, hold_back=1) if q else ARX(y, lags=p, hold_back=1)
            model.volatility, model.distribution = GARCH(1, 0, g), SkewStudent()
            fit = model.fit(disp="off", starting_values=warm.get((p, q, g)), backcast=backcast)
            warm[p, q, g] = fit.params.to_numpy() if fit.convergence_flag == 0 else None
            fits[p, q, g] = (fit.aic + 2 * (p + 2) * q, fit.std_resid[1:])
    own = min(aic for (_, q, _), (aic, _) in fits.items() if not q)
    return own, min(fits.values(), key=lambda fit: fit[0])[1]


def peer(job: tuple[np.ndarray, np.ndarray], with_ma: bool) -> list[float]:
    """Consecutive windows of one market, each started from the last. Gives their AICs.

    The other markets' lags come ready, (days, markets, lags), so lining them up is not timed.
    """
    from scipy.stats import pearsonr
    from statsmodels.api import OLS

    warnings.simplefilter("ignore")
    aics, warm = [], {}
    for first in range(PEER_CHAIN):
        y, lagged = (x[first : first + WINDOW] for x in job)
        aic, z = peer_step_one(y, with_ma, warm)
        low, high = np.quantile(y, [0.2, 0.8])
        extreme, links = (y < low) | (y > high), []
        for other in np.moveaxis(lagged, 1, 0):
            slopes = OLS(z, other[1:]).fit().pvalues
            tests = pearsonr(y[extreme, None], other[extreme], axis=0)
            links.append(np.sign(tests.statistic) * ((slopes < 0.05) & (tests.pvalue < 0.05)))
        weights = links / np.maximum(np.abs(links).sum(axis=0), 1)
        OLS(z, (lagged[1:] * weights).sum(axis=1)).fit()
        aics.append(aic)
    return aics


def speed(returns: pd.DataFrame, device: Any) -> None:
    # The last days of each market, so that all have the same number of windows.
    recent = 100 * returns.apply(lambda x: x.dropna()[-WINDOW - TIMED_DAYS :]).dropna(how="all")

    def run() -> jv.Backtest:
        jv.clear_cache()
        return jv.backtest({"nar": jv.NARGARCH()}, recent, window=WINDOW, device=device)

    ours, windows = harness.measure(run), TIMED_DAYS * recent.shape[1]
    print(f"{windows} windows of {recent.shape[1]} markets on {harness.CORES} cores")
    print(f"jaxvol: {1e3 * ours.seconds / windows:.2f} ms a window", end=", ")
    print(f"after {ours.compile_seconds:.0f} s for compiling")

    own = jv.backtest({"own": jv.ARMAGARCH()}, recent, window=WINDOW, device=device)
    sizes = 5 + own.params("own")[["p", "q", "g"]].sum(axis=1).unstack()
    aic = 2 * sizes - 2 * own.loglik("own")
    rng, jobs, expected = np.random.default_rng(0), [], []
    for market in rng.choice(recent.columns, PEER_CHAINS, replace=False):
        first = rng.integers(TIMED_DAYS - PEER_CHAIN)
        days = recent[market].dropna()[first : first + WINDOW + PEER_CHAIN]
        others = recent.drop(columns=market).ffill()
        lagged = [others.shift(k + 1).loc[days.index].fillna(0) for k in range(LAGS)]
        jobs.append((days.to_numpy(), np.stack(lagged, axis=-1)))
        expected.append(aic[market].dropna().to_numpy()[first : first + PEER_CHAIN])
    for with_ma, name in ((True, "all eight orders"), (False, "four orders, without MA terms")):
        theirs = harness.measure_peer(functools.partial(peer, with_ma=with_ma), jobs)
        each = theirs.seconds / (PEER_CHAINS * PEER_CHAIN)
        ratio = each * windows / ours.seconds
        print(f"arch and statsmodels, {name}: {1e3 * each:.1f} ms a window, {ratio:.1f} times")
    gaps = (np.array(expected) - theirs.result) / 2
    print(
        f"worst log-likelihood shortfall against arch, at equal AIC penalty: {gaps.max():.4f}; "
        f"above 0.01 in {np.sum(gaps > 0.01)} of {gaps.size} windows"
    )


def study(close: pd.DataFrame, opens: pd.DataFrame, device: Any, out: Path | None) -> None:
    jv.clear_cache()
    started = time.perf_counter()
    models = {"nar": jv.NARGARCH(), "var": jv.VARGARCH(), "arma": jv.ARMAGARCH(), "ar": jv.AR()}
    run = jv.backtest(models, jv.log_returns(close), window=WINDOW, device=device)
    print(run, f"\nin {time.perf_counter() - started:.0f} s", flush=True)

    tables = {
        "scores": jv.nar.scores(run),
        "scores-by-year": jv.nar.scores(run, by_year=True),
        "scores-in-sample": jv.nar.scores(run, in_sample=True),
        "scores-in-sample-by-year": jv.nar.scores(run, in_sample=True, by_year=True),
    }
    for name in ("scores", "scores-in-sample"):
        _show(f"{name}, over ARMA-GARCH's", _relative(tables[name])[["mse", "mae", "pmse(0.05)"]])
    yearly = _relative(tables["scores-by-year"])["mse", "nar"].unstack("year")
    _show("NAR-GARCH's MSE over ARMA-GARCH's, by year", yearly.reindex(run.assets))

    forecasts = run.forecasts("nar", "mean")
    moves = {"close to close": run.returns, "open to close": np.log(close / opens)}
    tables["correlations"] = pd.DataFrame({k: forecasts.corrwith(x) for k, x in moves.items()})
    _show("Correlation of NAR-GARCH's forecast with the move", tables["correlations"])

    entries = {"previous close": {"entry": "previous_close"}, "open": {"open": opens}}
    for name, options in {
        "profit": {"costs": jv.nar.PAPER_COSTS, "markets": list(jv.nar.PAPER_COSTS)},
        "points": {},
    }.items():
        tables[name] = pd.DataFrame(
            {
                (tail, entry): jv.nar.trade(run, "nar", close=close, tail=tail, **how, **options)[
                    "profit"
                ]
                for tail in (0.2, 0.4)
                for entry, how in entries.items()
            }
        ).rename_axis(columns=["tail", "entry"])
    _show("Profit after the paper's costs, in thousands", tables["profit"] / 1e3, 1)
    _show("In all", tables["profit"].groupby("market").sum() / 1e3, 1)
    _show("Points before costs", tables["points"].groupby("market", sort=False).sum(), 0)
    seconds = time.perf_counter() - started
    print(f"\nThe study took {seconds:.0f} s; peak memory {harness.peak_gigabytes():.2f} GB")
    if out is not None:
        run.save(out / "run")
        for name, table in tables.items():
            table.to_csv(out / f"{name}.csv")


def _relative(scores: pd.DataFrame) -> pd.DataFrame:
    benchmark = scores.xs("arma", axis=1, level="model")
    return scores.div(benchmark, level="score").drop(columns="arma", level="model")


def _show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("speed", "study"), default=("speed", "study"))
    parser.add_argument("--since", help="the first year or date of the study's data")
    parser.add_argument("--out", type=Path, help="save the study's run and tables here")
    parser.add_argument("--device")
    arguments = parser.parse_args(argv)
    close, opens = (harness.table(f"world_indices_{side}") for side in ("close", "open"))
    if "speed" in arguments.only:
        speed(jv.log_returns(close), arguments.device)
    if "study" in arguments.only:
        since = slice(arguments.since, None)
        study(close.loc[since], opens.loc[since], arguments.device, arguments.out)


if __name__ == "__main__":
    main()
