"""The panel models out of sample, and their speed.

Accuracy is QLIKE on squared returns against GJR-t, with windows of 1,000 days that are refitted
every 20. Features and priors were chosen on the first half of sp500, and those of realized
variances on the days of us30 before the last 2,500.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness

WINDOW, REFIT_EVERY = 1000, 20


def per_cent(prices: pd.DataFrame) -> pd.DataFrame:
    return 100 * jv.log_returns(prices)


def sp500() -> pd.DataFrame:
    """Prices. BF.B and BRK.B repeat BF-B and BRK-B."""
    return harness.table("sp500_adjclose").drop(columns=["BF.B", "BRK.B"])


def against_gjr(name: str, returns: pd.DataFrame, options: argparse.Namespace, horizons=(1,)):
    """Prints the gains, and returns GJR-t's one-step forecasts."""
    run = jv.backtest(
        {"gjr-t": jv.GJR(dist="t"), "panel": jv.PanelVol()},
        returns,
        window=WINDOW,
        refit_every=options.refit_every,
        horizons=horizons,
        device=options.device,
    )
    for horizon in horizons:
        forecasts = (run.forecasts(model, horizon=horizon) for model in ("gjr-t", "panel"))
        print_gain(f"{name}, horizon {horizon}", returns, *forecasts)
    breached = (-returns - run.value_at_risk("panel", 0.01)).stack().dropna() > 0
    print(f"  its 1% value at risk is breached on {breached.mean():.2%} of days", flush=True)
    return run.forecasts("gjr-t")


def print_gain(name: str, returns: pd.DataFrame, theirs: pd.DataFrame, ours: pd.DataFrame) -> None:
    daily = np.log(theirs / ours) + returns**2 * (1 / theirs - 1 / ours)
    gain = daily.mean().dropna()
    line = f"{name}: mean gain {gain.mean():.4f} (median {gain.median():.4f}, least "
    line += f"{gain.min():.4f}), ahead on {(gain > 0).mean():.0%} of {len(gain)}"
    print(line, flush=True)
    if name.startswith("sp500"):
        gain = daily.iloc[len(daily) // 2 :].mean()
        print(f"  second half alone: {gain.mean():.4f}, ahead on {(gain > 0).mean():.0%}")


def stocks(options: argparse.Namespace) -> None:
    returns = per_cent(sp500().dropna(axis=1).iloc[:, ::4])
    against_gjr("sp500, every fourth complete stock", returns, options, (1, 5, 20))


def dow(options: argparse.Namespace) -> None:
    against_gjr("dow29", per_cent(harness.table("dow29_adjclose")), options, (1, 5, 20))


def ranges(options: argparse.Namespace) -> None:
    close, high, low = (harness.table(f"us150_{x}").iloc[:, ::2] for x in ("close", "high", "low"))
    returns = per_cent(close)
    theirs = against_gjr("us150, every second stock", returns, options)
    parkinson = (100 * np.log(high / low).loc[returns.index]) ** 2 / (4 * np.log(2))
    run = jv.backtest(
        {"panel": jv.PanelVol(proxy="returns")},
        returns,
        realized=parkinson,
        window=WINDOW,
        refit_every=options.refit_every,
        device=options.device,
    )
    print_gain("the same, with Parkinson variances", returns, theirs, run.forecasts("panel"))


def indices(options: argparse.Namespace) -> None:
    prices = harness.table("world_indices_close").drop(columns="TASI").dropna(how="all")
    against_gjr("world indices on their own calendars", per_cent(prices), options)


def realized(options: argparse.Namespace) -> None:
    returns, measured = (harness.table(f"us30_{x}").iloc[-2500:] for x in ("returns", "rv5"))
    schedule = {"window": 1500, "refit_every": 1000, "device": options.device}
    models = {"har": jv.HAR(), "panel": jv.PanelVol()}
    run = jv.backtest(models, returns, realized=measured, **schedule)
    for name in models:
        ratio = measured / run.forecasts(name)
        print(f"us30, {name}: QLIKE {(ratio - np.log(ratio) - 1).mean().mean():.4f}", flush=True)


def covariances(options: argparse.Namespace) -> None:
    returns = per_cent(sp500().iloc[-1601:-300].dropna(axis=1)).iloc[:, :300]
    models = {
        "panel-covariance": jv.PanelCovariance(),
        "dcc, composite and shrunk": jv.DCC(method="composite", target="shrunk"),
    }
    for name, model in models.items():
        schedule = {"window": WINDOW, "refit_every": 300, "device": options.device}
        run = jv.backtest({name: model}, returns, **schedule)
        qlike, variance = (
            run.losses(loss)[name].mean().item()
            for loss in ("multivariate_qlike", "portfolio_variance")
        )
        speeds = run.common(name).iloc[0][["dcc_alpha", "dcc_beta"]].round(4).to_dict()
        print(
            f"300 stocks, {name}: multivariate QLIKE {qlike:.1f}, minimum-variance volatility "
            f"{(252 * variance) ** 0.5:.2f}% a year; {speeds}",
            flush=True,
        )


def backtest_time(options: argparse.Namespace) -> None:
    returns = per_cent(harness.table("sp500_adjclose"))
    schedule = {"window": WINDOW, "refit_every": REFIT_EVERY, "device": options.device}
    timing = harness.measure(lambda: jv.backtest(jv.PanelVol(), returns, **schedule), 1)
    report(f"PanelVol backtest of {returns.shape[1]} stocks", timing)


def fit_time(options: argparse.Namespace) -> None:
    returns, model = per_cent(sp500()).iloc[-WINDOW:, -500:], jv.PanelCovariance()
    timing = harness.measure(lambda: jv.fit(model, returns, device=options.device))
    report(f"PanelCovariance fit of {returns.shape}, {timing.result.status.item()}", timing)


def report(what: str, timing: harness.Timing) -> None:
    print(
        f"{what}: {timing.seconds:.1f} s, and {timing.compile_seconds:.1f} s more the first time; "
        f"peak memory so far {harness.peak_gigabytes():.2f} GB",
        flush=True,
    )


def main(argv: list[str] | None = None) -> None:
    every = (fit_time, backtest_time, stocks, dow, ranges, indices, realized, covariances)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--refit-every", type=int, default=REFIT_EVERY, help="of the QLIKE studies")
    options = parser.parse_args(argv)
    with warnings.catch_warnings():
        # These panels' splits, jumps and stale prices are known, and are left in.
        warnings.filterwarnings("ignore", "the (returns|prices)", jv.JaxvolWarning)
        for part in options.only:
            parts[part](options)


if __name__ == "__main__":
    main()
