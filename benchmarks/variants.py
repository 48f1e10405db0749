"""FIGARCH, GARCH-in-mean, Hansen's t and the component, realized and MIDAS models."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import garch_peers as peers
from benchmarks.harness import peak_gigabytes, table
from benchmarks.rolling import TOLERANCE, WINDOW, Rolling

IN_ARCH: dict[str, tuple[jv.Model, dict[str, Any]]] = {
    "FIGARCH": (jv.FIGARCH(), {"vol": "FIGARCH"}),
    "GARCH-in-mean": (jv.GARCH(in_mean="volatility"), {"in_mean": "vol"}),
    "GARCH, Hansen's t": (jv.GARCH(dist="hansen"), {"dist": "skewt"}),
}
REFITS = 128


def dow() -> pd.DataFrame:
    return 100 * jv.log_returns(table("dow29_adjclose"))


def nesting_garch(returns: pd.DataFrame) -> dict[str, jv.Model]:
    """The monthly series is the logarithm of the stocks' average variance."""
    monthly = np.log(jv.data.aggregate((returns**2).mean(axis=1), "month"))
    return {
        "component": jv.ComponentGARCH(),
        "MIDAS": jv.GARCHMIDAS(),
        "MIDAS, monthly": jv.GARCHMIDAS(monthly),
    }


def speed(device: str | None) -> None:
    returns = dow().iloc[-WINDOW - REFITS :]
    for name, (model, arguments) in IN_ARCH.items():
        Rolling(name, model, returns, device=device).beside_arch(60, **arguments)

    def in_garch_fits(models: dict[str, jv.Model], returns: pd.DataFrame, **inputs: Any) -> None:
        garch = Rolling("GARCH", jv.GARCH(), returns, device=device)
        for name, model in models.items():
            ours = Rolling(name, model, returns, device=device, **inputs)
            print(f"  {ours.seconds_a_fit / garch.seconds_a_fit:.1f} GARCH fits")

    in_garch_fits(nesting_garch(dow()), returns)
    returns, realized = (table(f"us30_{x}").iloc[-WINDOW - REFITS :] for x in ("returns", "rv5"))
    in_garch_fits({"realized": jv.RealizedGARCH()}, returns, realized=realized)
    print(f"Peak memory {peak_gigabytes():.2f} GB")


def _shortfalls(label: str, gaps: Any) -> None:
    gaps = np.ravel(gaps)
    print(
        f"{label}: worst shortfall {gaps.max():.2g}; short in {np.sum(gaps > TOLERANCE)} of "
        f"{len(gaps)}, ahead in {np.sum(gaps < -TOLERANCE)}",
        flush=True,
    )


def optima(device: str | None) -> None:
    """On whole series, and on a sample of the windows of a daily backtest."""
    whole, rng = dow(), np.random.default_rng(0)
    returns = whole.iloc[-WINDOW - REFITS :]
    windows, assets = rng.integers(REFITS, size=60), rng.integers(whole.shape[1], size=60)

    def logliks(model: jv.Model) -> np.ndarray:
        return jv.backtest({"m": model}, returns, window=WINDOW, device=device).loglik("m").values

    for name, (model, arguments) in IN_ARCH.items():
        theirs = [peers.arch_fit((whole[asset].to_numpy(copy=True), arguments)) for asset in whole]
        ours = jv.fit(model, whole, device=device).loglik
        _shortfalls(f"{name} beside arch, whole series", theirs - ours)
        data = (returns.iloc[i : i + WINDOW, j] for i, j in zip(windows, assets, strict=True))
        theirs = [peers.arch_fit((y.to_numpy(copy=True), arguments)) for y in data]
        _shortfalls(f"{name} beside arch, rolling", theirs - logliks(model)[windows, assets])
    garch = logliks(jv.GARCH())
    for name, model in nesting_garch(whole).items():
        _shortfalls(f"{name} beside the GARCH that it nests, rolling", garch - logliks(model))


def forecasts(device: str | None) -> None:
    """QLIKE on the last 2,500 days of the 30 stocks, refitted every 50 days."""
    returns, realized = (table(f"us30_{x}").iloc[-WINDOW - 2500 :] for x in ("returns", "rv5"))
    models = {
        "garch": jv.GARCH(),
        "component": jv.ComponentGARCH(),
        "figarch": jv.FIGARCH(),
        "realized": jv.RealizedGARCH(),
    }
    options: dict[str, Any] = {"window": WINDOW, "refit_every": 50, "horizons": (1, 10)}
    run = jv.backtest(models, returns, realized=realized, device=device, **options)
    for horizon in options["horizons"]:
        found = {name: run.forecasts(name, horizon=horizon) for name in models}
        for proxy, outcome in {
            "realized variance": realized,
            "squared returns": returns**2,
        }.items():
            losses = jv.evaluation.daily_losses(found, outcome, "qlike")
            print(f"\nHorizon {horizon}, against {proxy}")
            print(jv.evaluation.compare(losses, "garch", horizon=horizon).round(4).to_string())


def main(argv: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (speed, optima, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--device")
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for name in arguments.only:
        parts[name](arguments.device)


if __name__ == "__main__":
    main()
