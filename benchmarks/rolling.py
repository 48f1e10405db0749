"""GARCH(1,1) refitted daily on the Dow stocks, beside arch, scivol and SciPy on the same cores."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import garch_peers as peers
from benchmarks.harness import CORES, Timing, measure, measure_peer, peak_gigabytes, table

WINDOW = 1500
TOLERANCE = 1e-3


def device_argument(description: str | None, argv: list[str] | None) -> str | None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device")
    return parser.parse_args(argv).device


class Rolling:
    """One timed backtest, and samples of its windows for the peers."""

    def __init__(self, label: str, model: jv.Model, returns: pd.DataFrame, **options: Any) -> None:
        self.returns, self.model = returns, model
        timing = measure(lambda: jv.backtest({"m": model}, returns, window=WINDOW, **options))
        self.run = timing.result
        self.loglik = self.run.loglik("m").to_numpy()
        self.seconds_a_fit = timing.seconds / self.loglik.size
        counts = self.run.status_counts().loc["m"]
        print(
            f"{label}: {self.loglik.size:,} fits in {timing.seconds:.2f} s, "
            f"{1e3 * self.seconds_a_fit * CORES:.3f} ms a fit and core; "
            f"compiling {timing.compile_seconds:.1f} s; {counts[counts > 0].to_dict()}",
            flush=True,
        )

    def sample(self, count: int, length: int = 1) -> tuple[list[np.ndarray], np.ndarray]:
        """The data of `count` random runs of `length` windows, and their places in `loglik`."""
        rng, (windows, assets) = np.random.default_rng(0), self.loglik.shape
        first, asset = (
            rng.integers(windows - length + 1, size=count),
            rng.integers(assets, size=count),
        )
        values = self.returns.to_numpy()
        data = [
            values[i : i + WINDOW + length - 1, j].copy() for i, j in zip(first, asset, strict=True)
        ]
        return data, ((first[:, None] + np.arange(length)) * assets + asset[:, None]).ravel()

    def compare(self, label: str, peer: Timing, places: np.ndarray, logliks: Any = None) -> None:
        each = peer.seconds / len(places)
        line = (
            f"  {label:24}{1e3 * each * CORES:7.2f} ms a fit and core; "
            f"jaxvol is {each / self.seconds_a_fit:5.1f} times as fast"
        )
        if logliks is None:
            print(line, flush=True)
            return
        shortfall = np.ravel(logliks) - self.loglik.ravel()[places]
        print(
            f"{line}; worst shortfall {np.nanmax(shortfall):.2g}, "
            f"{np.sum(shortfall > TOLERANCE)} of {len(places)} over {TOLERANCE}, "
            f"the peer short in {np.sum(shortfall < -TOLERANCE)}",
            flush=True,
        )
        for place, gap in zip(
            places[shortfall > TOLERANCE], shortfall[shortfall > TOLERANCE], strict=True
        ):
            window, asset = divmod(place, self.loglik.shape[1])
            end = self.returns.index[window + WINDOW - 1].date()
            print(f"    {self.returns.columns[asset]} ending {end}: {gap:.4f}")

    def beside_arch(self, count: int, same_model: bool = True, **arguments: Any) -> None:
        data, places = self.sample(count)
        peer = measure_peer(peers.arch_fit, [(y, arguments) for y in data])
        self.compare("arch", peer, places, peer.result if same_model else None)

    def beside_scivol(self, name: str, length: int) -> tuple[Timing, np.ndarray]:
        data, places = self.sample(6 * CORES, length)
        return measure_peer(peers.scivol_rolling, [(y, WINDOW, name) for y in data]), places


def main(argv: list[str] | None = None) -> None:
    import jax

    device = device_argument(__doc__, argv)
    returns = 100 * jv.log_returns(table("dow29_adjclose"))
    print(f"{CORES} cores; device {device or jax.default_backend()}")

    garch = Rolling("GARCH(1,1)", jv.GARCH(), returns, device=device)
    garch.beside_arch(500)
    data, places = garch.sample(6 * CORES, 40)
    peer = measure_peer(peers.arch_warm, [(y, WINDOW) for y in data])
    garch.compare("arch, warm-started", peer, places, peer.result)
    data, places = garch.sample(300)
    peer = measure_peer(peers.scipy_fit, data)
    garch.compare("scipy.optimize", peer, places, peer.result)

    zero = Rolling("GARCH(1,1), zero mean", jv.GARCH(mean="zero"), returns, device=device)
    peer, places = zero.beside_scivol("garch", 200)
    windows = [
        np.lib.stride_tricks.sliding_window_view(y, WINDOW) for y in zero.sample(6 * CORES, 200)[0]
    ]
    with jax.enable_x64(True):
        loss = jax.vmap(lambda x, y: zero.model.loss(zero.model.layout({}).unflatten(x), y))
        logliks = -WINDOW * jax.jit(loss)(np.concatenate(peer.result), np.concatenate(windows))
    zero.compare("scivol, its rolling fit", peer, places, logliks)

    one = returns.iloc[:WINDOW, 0]
    ours = measure(lambda: jv.fit(jv.GARCH(), one, device=device), 21).seconds
    theirs = measure(lambda: peers.arch_fit((one, {})), 21).seconds
    print(f"One series: jv.fit {1e3 * ours:.1f} ms, arch {1e3 * theirs:.1f} ms")
    print(f"Peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
