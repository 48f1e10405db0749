"""Learn the weights from which `PanelVol` starts, and write jaxvol/models/panel/learned.py.

One regression for each horizon pools five panels, whole and cut into narrower ones. A few crashes
weigh heavily on any one distant day, so the weights are then smoothed over the horizons.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks.panel_data import DESIGN, returns_of
from jaxvol.engine.padding import padded_assets, widened
from jaxvol.models.panel import learned
from jaxvol.models.panel.features import Design
from jaxvol.models.panel.prior import narrowness
from jaxvol.models.panel.regression import Regression

HORIZONS, KNOTS = (1, 2, 4, 7, 11, 16, 23, 32, 45, 64), (1, 4, 16, 64)
FEATURES = Design(version=2, with_realized=False)
# The averages start afresh in each window, so they are learned on stretches of a window's length.
ROWS, NEW_ROWS = 1200, 600
# Each panel's share of the loss, in the order of DESIGN: whole, in groups of four, and singly.
SHARES = {None: (1.5, 0.7, 1, 1, 0.6), 4: (0.3, 0.1, 0.1, 0.1, 0.05), 1: (1, 0.3, 0.2, 0.2, 0.1)}
MOST_GROUPS = {None: 1, 4: 12, 1: 48}
# An asset counts for less once the mean square of its outcome over a rough forecast exceeds this.
NOISY = 30
RIDGE = 5e-5


def groups(returns: pd.DataFrame, width: int | None) -> Iterator[np.ndarray]:
    order = np.random.default_rng(0).permutation(returns.shape[1])
    width_or_most = width or min(returns.shape[1], 120)
    for number in range(min(len(order) // width_or_most, MOST_GROUPS[width])):
        columns = order[number * width_or_most :][:width_or_most]
        yield returns.iloc[:, columns].dropna(how="all").to_numpy()


@jax.jit
def design(y: jax.Array, horizon: jax.Array) -> tuple[jax.Array, ...]:
    found = Regression(*jv.PanelVol().window(y, None)[:2], horizon, FEATURES)
    return found.features.own, found.features.market, found.ratio, found.counted, found.width


def cells(y: np.ndarray, horizon: int) -> tuple[np.ndarray, ...]:
    """The regressors of the wide and then of the single weights, the outcomes, and their trust."""
    parts = []
    for first in range(0, max(len(y) - ROWS + NEW_ROWS, 1), NEW_ROWS):
        stretch = widened(widened(y[first : first + ROWS], ROWS, 0), padded_assets(y.shape[1]))
        own, market, ratio, counted, width = map(np.array, design(stretch, np.int32(horizon)))
        counted[: (ROWS - NEW_ROWS - horizon + 1) * (first > 0)] = False
        if horizon > 1:  # A gap lengthens the next return, and says nothing of later ones.
            counted &= own[:, FEATURES.names.index("gap")] == 0
        row, asset = np.nonzero(counted)
        x, share = np.hstack([own[row, :, asset], market[row]]), narrowness(max(width, 1))
        x = np.hstack([(1 - share) * x, share * x]).astype(np.float32)
        parts.append((x, ratio[row, asset], asset))
    x, ratio, asset = map(np.concatenate, zip(*parts, strict=True))
    size = FEATURES.names.index("size_16")
    rough = np.exp(1.2 * (x[:, size] + x[:, size + len(FEATURES.names)]))
    squares = np.bincount(asset, np.minimum(ratio / rough, 400) ** 2)
    return x, ratio, np.minimum(NOISY * (np.bincount(asset) + 100) / (squares + 500), 1)[asset]


def learn(panels: list[pd.DataFrame], horizon: int) -> np.ndarray:
    """Minimise QLIKE by Fisher scoring. The rows are the wide weights and the single ones."""
    parts = []
    for width, shares in SHARES.items():
        for returns, share in zip(panels, shares, strict=True):
            if found := [cells(y, horizon) for y in groups(returns, width) if len(y)]:
                x, ratio, trust = map(np.concatenate, zip(*found, strict=True))
                parts.append((x, ratio, share * trust / trust.sum()))
    weights = np.zeros(2 * len(FEATURES.names))
    ridge = RIDGE * horizon**0.75 * sum(weight.sum() for *_, weight in parts)
    for _ in range(30):
        slope, curvature = -ridge * weights, ridge * np.eye(len(weights))
        for x, ratio, weight in parts:
            error = ratio * np.exp(-np.clip(x @ weights.astype(x.dtype), -6, 7))
            slope += (weight * (error - 1)).astype(x.dtype) @ x
            curvature += (x.T * (weight * (1 + error) / 2).astype(x.dtype)) @ x
        step = np.linalg.solve(curvature, slope)
        weights += step
        if np.abs(step).max() < 1e-3:
            return weights.reshape(2, -1)
    raise RuntimeError(f"the weights of the horizon {horizon} did not converge")


def smoothed(weights: np.ndarray) -> np.ndarray:
    """The nearest line that is straight in log horizon between the knots, at those knots."""
    shares = [np.interp(np.log(HORIZONS), np.log(KNOTS), x) for x in np.eye(len(KNOTS))]
    return np.tensordot(np.linalg.pinv(np.transpose(shares)), weights, 1)


def source(weights: np.ndarray, until: int) -> str:
    lines = [
        '"""The starting weights of `PanelVol`, as `benchmarks.panel_prior` writes them."""',
        f"\nUNTIL = {until}\nHORIZONS = {KNOTS}",
    ]
    for label, table in zip(("WIDE", "ALONE"), weights.transpose(1, 2, 0), strict=True):
        rows = zip(FEATURES.names, table.round(2) + 0.0, strict=True)
        lines += [f"\n{label} = {{", *(f'    "{k}": {tuple(x.tolist())},' for k, x in rows), "}"]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--until", type=int, default=2021, help="the last year to learn from")
    until = parser.parse_args().until
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.filterwarnings("ignore", "the (returns|prices)", jv.JaxvolWarning)
        panels = [returns_of(name).loc[: str(until)] for name in DESIGN]
        weights = np.stack([learn(panels, horizon) for horizon in HORIZONS])
    Path(learned.__file__).write_text(source(smoothed(weights), until))


if __name__ == "__main__":
    main()
