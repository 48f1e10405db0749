"""Read and write tables; compute returns, realized measures and market hours."""

from jaxvol.data.examples import example_prices, simulated_prices
from jaxvol.data.hours import SessionTimes, next_openings, session_times
from jaxvol.data.names import printable
from jaxvol.data.reading import read_returns, read_table
from jaxvol.data.realized import (
    aggregate,
    garman_klass,
    parkinson,
    realized_variance,
    rogers_satchell,
)
from jaxvol.data.returns import differences, log_returns, looks_like_prices
from jaxvol.data.writing import write_csv

__all__ = [
    "SessionTimes",
    "aggregate",
    "differences",
    "example_prices",
    "garman_klass",
    "log_returns",
    "looks_like_prices",
    "next_openings",
    "parkinson",
    "printable",
    "read_returns",
    "read_table",
    "realized_variance",
    "rogers_satchell",
    "session_times",
    "simulated_prices",
    "write_csv",
]
