"""The panel models out of sample, and their speed.

Accuracy is the gain in QLIKE on squared returns against GJR-t, on the single day that is 1, 5 or 20
rows ahead and on the sum of those days. Windows hold 1,000 days, or 500 on the two short panels.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness
from benchmarks.panel_data import DESIGN, HELD_OUT, per_cent, returns_of, sp500

WINDOW, REFIT_EVERY, HORIZONS = 1000, 60, (1, 5, 20)
SHORT_WINDOWS = {"us105_2020": 500, "crypto22": 500}
AVERAGED = (*HELD_OUT, "etf18_returns", "fx22", "crypto22")


def backtest(
    model: jv.Model, returns: pd.DataFrame, options: argparse.Namespace, **settings
) -> jv.Backtest:
    usual = {"window": WINDOW, "refit_every": options.refit_every, "device": options.device}
    return jv.backtest(model, returns, **usual | settings)


def name_in(run: jv.Backtest) -> str:
    return next(iter(run.models))


def losses(run: jv.Backtest, horizon: int, target: str = "variance") -> pd.DataFrame:
    return run.losses("qlike", horizon, target=target)[name_in(run)]


def gains(theirs: pd.DataFrame, ours: pd.DataFrame, options: argparse.Namespace) -> pd.Series:
    return (theirs - ours).sort_index().loc[options.since :].mean().dropna()


def shown(gain: pd.Series) -> str:
    return f"{gain.median():+.3f} ({(gain > 0).mean():.0%})"


def sample(name: str) -> pd.DataFrame:
    if name == "sp500_adjclose":
        return per_cent(sp500().dropna(axis=1).iloc[:, ::4])
    return returns_of(name).iloc[:, :: 2 if name == "uk64" else 1]


def panels(options: argparse.Namespace) -> None:
    print("Median gain (share of assets ahead) at 1, 5 and 20 days | on sums of 5 and 20 days")
    scored = [(h, "variance") for h in HORIZONS] + [(h, "cumulative_variance") for h in (5, 20)]
    found = {}
    for name in options.panels:
        settings = {"window": SHORT_WINDOWS.get(name, WINDOW), "horizons": HORIZONS}
        models, returns = (jv.GJR(dist="t"), jv.PanelVol(version=options.version)), sample(name)
        runs = [backtest(model, returns, options, **settings) for model in models]
        found[name] = row = [gains(*(losses(x, *what) for x in runs), options) for what in scored]
        breached = (-returns - runs[1].value_at_risk(name_in(runs[1]))).stack().dropna() > 0
        print(
            f"{name}, {len(row[0])} assets: {' '.join(map(shown, row[:3]))} | "
            f"{' '.join(map(shown, row[3:]))}; 1% value at risk breached {breached.mean():.2%}",
            flush=True,
        )
    if set(AVERAGED) <= set(found):
        medians = np.mean([[x.median() for x in found[name]] for name in AVERAGED], axis=0)
        shares = np.array([[(x > 0).mean() for x in found[name][:3]] for name in AVERAGED])
        print(
            f"Over {', '.join(AVERAGED)}: mean of the median gains {medians.round(3)}; on single "
            f"days ahead on {shares.mean():.1%} on average, and on {shares.min():.0%} at least"
        )


def alone(options: argparse.Namespace) -> None:
    model = jv.PanelVol(version=options.version)
    for name in options.alone:
        returns = sample(name)
        theirs = backtest(jv.GJR(dist="t"), returns, options, horizons=(1, 20))
        columns = (returns[[x]].dropna() for x in returns if returns[x].count() > WINDOW + 20)
        runs = [backtest(model, column, options, horizons=(1, 20)) for column in columns]
        for horizon in (1, 20):
            ours = pd.concat([losses(run, horizon) for run in runs], axis=1, sort=True)
            gain = gains(losses(theirs, horizon), ours, options)
            print(
                f"{name}, each of {len(gain)} alone, horizon {horizon}: {shown(gain)}", flush=True
            )


def ranges(options: argparse.Namespace) -> None:
    close, high, low = (harness.table(f"us150_{x}").iloc[:, ::2] for x in ("close", "high", "low"))
    returns = per_cent(close)
    parkinson = (100 * np.log(high / low).loc[returns.index]) ** 2 / (4 * np.log(2))
    model = jv.PanelVol(proxy="returns", version=options.version)
    theirs = backtest(jv.GJR(dist="t"), returns, options, horizons=HORIZONS)
    for label, realized in (("returns alone", None), ("with Parkinson variances", parkinson)):
        run = backtest(model, returns, options, realized=realized, horizons=HORIZONS)
        run = run.against("returns")
        row = (shown(gains(losses(theirs, h), losses(run, h), options)) for h in HORIZONS)
        print(f"us150, every second stock, {label}: {' '.join(row)}", flush=True)


def realized(options: argparse.Namespace) -> None:
    returns, measured = (harness.table(f"us30_{x}").iloc[-2500:] for x in ("returns", "rv5"))
    schedule = {"window": 1500, "refit_every": 1000, "device": options.device}
    models = {"har": jv.HAR(), "panel": jv.PanelVol(version=options.version)}
    run = jv.backtest(models, returns, realized=measured, **schedule)
    for name in models:
        ratio = measured / run.forecasts(name)
        print(f"us30, {name}: QLIKE {(ratio - np.log(ratio) - 1).mean().mean():.4f}", flush=True)


def forecast_matrices(run: jv.Backtest) -> tuple[np.ndarray, np.ndarray]:
    """Each day's covariance forecast, and its returns."""
    width = len(run.assets)
    matrices = run.forecasts(name_in(run), "covariance").to_numpy().reshape(-1, width, width)
    return matrices, run.returns.to_numpy()[-len(matrices) :]


def over_realised(matrices: np.ndarray, returns: np.ndarray, weights: np.ndarray) -> float:
    """A portfolio's forecast volatility over its realised one."""
    weights = np.broadcast_to(weights, returns.shape)
    forecast = np.einsum("ti,tij,tj->", weights, matrices, weights)
    return float(np.sqrt(forecast / np.sum(np.sum(weights * returns, axis=1) ** 2)))


def hedges(options: argparse.Namespace) -> None:
    twins = pd.Series({"GOOG": 1.0, "GOOGL": -1.0})
    # The two classes have traded apart since April 2014.
    stocks = per_cent(sp500().loc["2014-04-03":].dropna(axis=1))
    members = stocks.drop(columns=twins.index).iloc[:, ::8]
    thirty = members.iloc[:, :30]
    fund = thirty.mean(axis=1) + np.random.default_rng(0).normal(0, 0.02, len(thirty))
    basket = pd.Series({"fund": 1.0, **dict.fromkeys(thirty, -1 / 30)})
    cases = {
        "GOOG against GOOGL in sp500": (members.join(stocks[twins.index]), twins),
        "30 stocks against their index": (thirty.assign(fund=fund), basket),
    }
    if "us105_2020" in options.panels:
        cases["GOOG against GOOGL in us105_2020"] = returns_of("us105_2020").dropna(axis=1), twins
    for label, (returns, weights) in cases.items():
        run = backtest(jv.PanelCovariance(version=options.version), returns, options, window=500)
        held = weights.reindex(returns.columns, fill_value=0).to_numpy()
        ratio = over_realised(*forecast_matrices(run), held)
        print(
            f"{label}, among {len(held)} assets: forecast over realised volatility {ratio:.2f}",
            flush=True,
        )


def covariances(options: argparse.Namespace) -> None:
    returns = per_cent(sp500().iloc[-1601:-300].dropna(axis=1)).iloc[:, :300]
    models = {
        "panel-covariance": jv.PanelCovariance(version=options.version),
        "dcc, composite and shrunk": jv.DCC(method="composite", target="shrunk"),
    }
    for name, model in models.items():
        schedule = {"window": WINDOW, "refit_every": 300, "device": options.device}
        run = jv.backtest({name: model}, returns, **schedule)
        qlike, variance = (
            run.losses(loss)[name].mean().item()
            for loss in ("multivariate_qlike", "portfolio_variance")
        )
        matrices, later = forecast_matrices(run)
        weights = np.linalg.solve(matrices, np.ones((*later.shape, 1)))[..., 0]
        ratio = over_realised(matrices, later, weights / weights.sum(axis=1, keepdims=True))
        speeds = run.common(name).iloc[0][["dcc_alpha", "dcc_beta"]].round(4).to_dict()
        print(
            f"300 stocks, {name}: multivariate QLIKE {qlike:.1f}, minimum-variance volatility "
            f"{(252 * variance) ** 0.5:.2f}% a year, forecast at {ratio:.2f} of that; {speeds}",
            flush=True,
        )


def backtest_time(options: argparse.Namespace) -> None:
    returns = per_cent(harness.table("sp500_adjclose"))
    schedule = {"window": WINDOW, "refit_every": 20, "device": options.device}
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
    every = (fit_time, backtest_time, panels, alone, ranges, realized, hedges, covariances)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--refit-every", type=int, default=REFIT_EVERY, help="of the QLIKE studies")
    parser.add_argument("--panels", nargs="+", default=[*DESIGN, *HELD_OUT])
    parser.add_argument("--alone", nargs="+", default=["dow29_adjclose", "world_indices_close"])
    parser.add_argument("--since", metavar="YEAR", help="score the gains from this year on")
    parser.add_argument("--version", type=int, default=2, help="of the panel models")
    options = parser.parse_args(argv)
    with warnings.catch_warnings():
        # These panels' splits, jumps and stale prices are known, and are left in.
        warnings.filterwarnings("ignore", "the (returns|prices)", jv.JaxvolWarning)
        for part in options.only:
            parts[part](options)


if __name__ == "__main__":
    main()
