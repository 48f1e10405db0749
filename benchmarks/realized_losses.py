"""HAR and the lasso fitted on QLIKE and MSE, and HAR's direct total, out of sample on us30.

python -m benchmarks.realized_losses [--only scores totals speed]
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness

DAYS, WINDOW, REFIT_EVERY = 2500, 1500, 250
LOSSES = {"least squares": None, "qlike": "qlike", "mse": "mse"}
MODELS = {
    "har": jv.HAR(),
    "har-levels": jv.HAR(log=False),
    "network-har": jv.NetworkHAR(jv.networks.Threshold(1)),
    "ordered-ar": jv.LassoAR(lags=22),
}


def backtest(models: dict[str, jv.Model], **options: object) -> jv.Backtest:
    returns, realized = (harness.table(f"us30_{name}")[-DAYS:] for name in ("returns", "rv5"))
    return jv.backtest(
        models, returns, realized=realized, window=WINDOW, refit_every=REFIT_EVERY, **options
    )


def errors(outcome: pd.DataFrame, forecast: pd.DataFrame) -> dict[str, float]:
    outcome = outcome.loc[forecast.index]
    ratio = outcome / forecast
    return {
        "qlike": (ratio - np.log(ratio) - 1).mean(axis=None),
        "mse": ((outcome - forecast) ** 2).mean(axis=None),
    }


def scores() -> None:
    realized, rows = harness.table("us30_rv5"), {}
    for label, loss in LOSSES.items():
        run = backtest(MODELS, loss=loss)
        for name in MODELS:
            converged = (run.status(name) == "converged").mean(axis=None)
            rows[name, label] = errors(realized, run.forecasts(name)) | {"converged": converged}
    print(pd.DataFrame(rows).T.sort_index().round(4))


def totals(days: int = 22) -> None:
    outcome = harness.table("us30_rv5").rolling(days).sum()
    run = backtest({"har": jv.HAR(cumulative=True)}, horizons=range(1, days + 1))
    direct = run.forecasts("har", "cumulative_variance", days)
    summed = sum(run.forecasts("har", horizon=h).shift(days - h) for h in range(1, days + 1))
    found = {"direct": direct, "sum of daily forecasts": summed.loc[direct.index]}
    print(pd.DataFrame({name: errors(outcome, x) for name, x in found.items()}).T.round(4))


def speed() -> None:
    realized = harness.table("us30_rv5")[-1000:]
    for name in ("har", "ordered-ar"):
        for label, loss in LOSSES.items():
            timing = harness.measure(
                functools.partial(jv.fit, MODELS[name], realized=realized, loss=loss)
            )
            print(
                f"{name} on {label}, 30 stocks and 1,000 days: {timing.seconds:.3f} s "
                f"(compiling {timing.compile_seconds:.1f} s)"
            )


def main(argv: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (scores, totals, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    # Forecasts in levels meet their floor, and `converged` reports the rest.
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for name in parser.parse_args(argv).only:
        parts[name]()


if __name__ == "__main__":
    main()
