"""Read and write tables, and compute returns."""

from jaxvol.data.names import printable
from jaxvol.data.reading import read_returns, read_table
from jaxvol.data.returns import log_returns, looks_like_prices
from jaxvol.data.writing import write_csv

__all__ = [
    "log_returns",
    "looks_like_prices",
    "printable",
    "read_returns",
    "read_table",
    "write_csv",
]
