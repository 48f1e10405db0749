"""Time `read_table` against `pandas.read_csv` on clean wide files: python -m benchmarks.reading"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxvol.data import read_table

ASSETS = 500
DAYS = (5_000, 50_000)
REPEATS = 3


def write_prices(path: Path, days: int) -> np.ndarray:
    steps = np.random.default_rng(0).normal(0, 0.003, (days, ASSETS))
    prices = (100 * np.exp(steps.cumsum(axis=0))).round(4)
    columns = {f"S{asset:03}": prices[:, asset] for asset in range(ASSETS)}
    dates = np.datetime64("1880-01-01") + np.arange(days)
    pyarrow.csv.write_csv(pa.table({"date": dates, **columns}), path)
    return prices


def main() -> None:
    readers = {
        "read_table": read_table,
        "read_csv": lambda path: pd.read_csv(path, index_col=0, parse_dates=True),
    }
    print(f"{'file':>14} {'MB':>5} {'read_table':>11} {'read_csv':>9} {'ratio':>6}")
    ours = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for days in DAYS:
            prices = write_prices(path, days)
            if not np.array_equal(read_table(path), prices):
                raise SystemExit("read_table did not give back the values that were written")
            seconds: dict[str, list[float]] = {name: [] for name in readers}
            for _ in range(REPEATS):
                for name, read in readers.items():
                    start = time.perf_counter()
                    read(path)
                    seconds[name].append(time.perf_counter() - start)
            own, peer = map(statistics.median, seconds.values())
            ours.append(own)
            size = path.stat().st_size / 1e6
            print(
                f"{ASSETS:>6} x {days:<5} {size:5.0f} {own:10.2f}s {peer:8.2f}s {own / peer:6.2f}"
            )
    print(f"{DAYS[1] // DAYS[0]} times the rows took {ours[1] / ours[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
