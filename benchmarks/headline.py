"""The README's figures, on the 20 stocks that skfolio ships: rolling fits, and forecast quality."""

import warnings

import numpy as np

import jaxvol as jv
from benchmarks import garch_peers as peers
from benchmarks.harness import CORES, measure, measure_peer, spans
from benchmarks.rolling import TOLERANCE, WINDOW, Rolling, device_argument

ROUNDS = 3
MODELS = {
    "GARCH": (jv.GARCH(), 1500, {}),
    "GJR-t": (jv.GJR(dist="t"), 256, {"o": 1, "dist": "t"}),
    "EGARCH": (jv.EGARCH(), 256, {"vol": "EGARCH", "o": 1}),
}


def peer_jobs(name, rolling):
    """For each peer, its function, its jobs on a sample of the windows, and their places."""
    data, places = rolling.sample(90)
    found = {"arch": (peers.arch_fit, [(y, MODELS[name][2]) for y in data], places)}
    if name == "GARCH":
        runs, run_places = rolling.sample(3 * CORES, 20)
        found["arch, warm-started"] = (peers.arch_warm, [(y, WINDOW) for y in runs], run_places)
        found["SciPy"] = (peers.scipy_fit, data, places)
    return found


def speed(name, returns, device):
    model, windows, _ = MODELS[name]
    returns = returns[-WINDOW - windows :]
    rolling = Rolling(name, model, returns, device=device)
    for peer, (function, jobs, places) in peer_jobs(name, rolling).items():
        ours, theirs = np.zeros((2, ROUNDS))
        for turn in range(ROUNDS):
            again = measure(lambda: jv.backtest(model, returns, window=WINDOW, device=device), 1)
            timing = measure_peer(function, jobs)
            ours[turn], theirs[turn] = (
                again.seconds / rolling.loglik.size,
                timing.seconds / len(places),
            )
        shortfall = np.ravel(timing.result) - rolling.loglik.ravel()[places]
        print(
            f"| {name} | {spans(1e3 * CORES * ours)} ms | {peer} | "
            f"{spans(1e3 * CORES * theirs)} ms | {spans(theirs / ours)} times | "
            f"{np.sum(shortfall > TOLERANCE)} and {np.sum(shortfall < -TOLERANCE)} "
            f"of {len(places)} |",
            flush=True,
        )


def quality(returns, device):
    models = {"panel": jv.PanelVol(), "gjr-t": jv.GJR(dist="t"), "garch": jv.GARCH()}
    run = jv.backtest(models, returns, window=1000, refit_every=20, device=device)
    squares = returns[1000:] ** 2
    qlike = {x: (np.log(run.forecasts(x)) + squares / run.forecasts(x)).mean() for x in models}
    for better, worse in (("panel", "gjr-t"), ("gjr-t", "garch")):
        gain = qlike[worse] - qlike[better]
        print(
            f"{better} against {worse}: mean QLIKE gain {gain.mean():.3f}, "
            f"ahead on {np.sum(gain > 0)} of {len(gain)}"
        )


if __name__ == "__main__":
    warnings.simplefilter("once", jv.JaxvolWarning)
    device = device_argument(__doc__, None)
    prices, source = jv.data.example_prices(10_000)
    returns = 100 * jv.log_returns(prices)
    print(f"{source} {CORES} cores.")
    print("| Model | A fit and core | Peer | Its fit | Ratio | jaxvol short and peer short |")
    for name in MODELS:
        speed(name, returns, device)
    quality(returns, device)
