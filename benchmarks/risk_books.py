"""The panels and books on which a book's risk is measured, and the figures of an older release.

Run as a file, with that release first on the path, it saves the release's one-day value at risk:

python benchmarks/risk_books.py RETURNS.parquet BOOKS.parquet OUT.parquet
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv

WINDOW, REFIT_EVERY = 1000, 60
KINDS = ("long", "long-short", "index-hedged")
TARGET_PANELS = ("sp500", "uk64", "etf18", "world")
PANELS = (*TARGET_PANELS, "sp500-late", "crypto22", "fx22", "commodities23")


def panel(name: str, seed: int) -> pd.DataFrame:
    """Log returns, and an "index" that holds the members equally, with a tracking error of 2 bp."""
    from benchmarks.harness import table

    if name == "etf18":
        returns = np.log1p(table("etf18_returns"))
    elif name.startswith("sp500"):
        returns = jv.log_returns(table("sp500_adjclose"))
        returns = (
            returns.dropna(axis=1).iloc[:, 5::12] if name == "sp500" else returns.iloc[:, 3::16]
        )
    else:
        returns = jv.log_returns(table("world_indices_close" if name == "world" else name))
        returns = returns.iloc[:, 1::2] if name == "uk64" else returns
    if name == "world":  # These two begin years after the others.
        returns = returns.drop(columns=["STI", "KLSE"])
    returns = returns.dropna(how="all")
    moves = np.expm1(returns).fillna(0).where(returns.notna().cummax())
    noise = 2e-4 * np.random.default_rng(seed).standard_normal(len(returns))
    return returns.assign(index=np.log1p(moves.mean(axis=1)) + noise)


def books(assets: pd.Index, count: int, seed: int) -> pd.DataFrame:
    """Assets x books, named like "long 3". The last asset is the index."""
    rng, members = np.random.default_rng([seed, len(assets)]), len(assets) - 1
    draws = {
        "long": lambda: [*rng.dirichlet(np.ones(members)), 0],
        "long-short": lambda: [*rng.choice([-1, 1], members) / members, 0],
        "index-hedged": lambda: [*rng.dirichlet(20 * np.ones(members)), -1],
    }
    found = {f"{kind} {k}": draws[kind]() for k in range(count) for kind in KINDS}
    return pd.DataFrame(found, assets)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data, held = map(pd.read_parquet, sys.argv[1:3])
    run = jv.backtest({"m": jv.PanelVol()}, data, window=WINDOW, refit_every=REFIT_EVERY)
    figures = {k: run.value_at_risk("m", method="historical", weights=x) for k, x in held.items()}
    pd.DataFrame(figures).to_parquet(sys.argv[3])
