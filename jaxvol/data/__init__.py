"""Read and write tables; compute returns, realized measures and market hours.

Shared arguments:
    open, high, low, close: Each day's prices of that kind, as tables of dates x assets.
    hours: Maps a market to `("Asia/Tokyo", "09:00", "15:00")`, or to an index symbol or an
        exchange's code with the same hours. Well-known index symbols need no entry.
"""

from jaxvol.data.aggregation import aggregate
from jaxvol.data.examples import example_prices, simulated_prices
from jaxvol.data.exchange_rates import in_currency
from jaxvol.data.hours import SessionTimes, next_openings, session_times
from jaxvol.data.intraday import (
    Semivariances,
    bipower_variation,
    realized_kernel,
    realized_quarticity,
    realized_semivariances,
    realized_variance,
)
from jaxvol.data.names import printable
from jaxvol.data.positions import read_positions
from jaxvol.data.ranges import garman_klass, parkinson, rogers_satchell
from jaxvol.data.reading import read_returns, read_table
from jaxvol.data.returns import differences, log_returns, looks_like_prices
from jaxvol.data.writing import write_csv
from jaxvol.docstrings import explain_exports

__all__ = [
    "Semivariances",
    "SessionTimes",
    "aggregate",
    "bipower_variation",
    "differences",
    "example_prices",
    "garman_klass",
    "in_currency",
    "log_returns",
    "looks_like_prices",
    "next_openings",
    "parkinson",
    "printable",
    "read_positions",
    "read_returns",
    "read_table",
    "realized_kernel",
    "realized_quarticity",
    "realized_semivariances",
    "realized_variance",
    "rogers_satchell",
    "session_times",
    "simulated_prices",
    "write_csv",
]


explain_exports(__name__)
