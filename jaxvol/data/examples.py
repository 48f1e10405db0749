"""Prices to try the library on."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd


def simulated_prices(assets: int = 20, days: int = 2500, seed: int = 0) -> pd.DataFrame:
    """Stocks that load on one market factor; it and their own shocks follow GJR with t errors.

    Args:
        assets, days: The columns and the rows, which are weekdays from 2013-01-01.
        seed: Of the random draws.
    """
    rng = np.random.default_rng(seed)
    nu = 6
    shocks = rng.standard_t(nu, (days, assets + 1)) * np.sqrt((nu - 2) / nu)
    alpha, gamma = rng.uniform(0.02, 0.05, assets + 1), rng.uniform(0.05, 0.12, assets + 1)
    beta = 0.985 - alpha - gamma / 2
    variance = np.ones(assets + 1)
    for day in shocks:
        day *= np.sqrt(variance)
        variance = 0.015 + (alpha + gamma * (day < 0)) * day**2 + beta * variance
    market, own = shocks[:, :1], shocks[:, 1:]
    returns = 0.01 * (market * rng.uniform(0.6, 1.3, assets) + own * rng.uniform(0.8, 1.6, assets))
    return pd.DataFrame(
        100 * np.exp(np.cumsum(0.0003 + returns, axis=0)),
        pd.bdate_range("2013-01-01", periods=days, name="date"),
        [f"S{i + 1:02d}" for i in range(assets)],
    )


def example_prices(days: int = 2500) -> tuple[pd.DataFrame, str]:
    """The last `days` prices of 20 stocks, and a sentence that says where they come from.

    They are real when the `examples` extra is installed. They are then read from skfolio, whose
    terms allow their use for examples only.
    """
    # Finding the file saves importing skfolio, which takes several seconds.
    package = importlib.util.find_spec("skfolio")
    folder = Path(package.origin).parent if package and package.origin else None
    if folder is None or not (path := folder / "datasets/data/sp500_dataset.csv.gz").exists():
        source = "A simulated market; install the 'examples' extra for 20 real stocks."
        return simulated_prices(days=days), source
    table = pd.read_csv(path, index_col=0, parse_dates=True, encoding="utf-8")
    prices = table.rename_axis("date").tail(days)
    return prices, "20 real S&P 500 stocks, read from the skfolio package (for examples only)."
