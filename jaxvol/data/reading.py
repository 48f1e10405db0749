"""Read clean wide CSV files."""

from typing import Any

import pandas as pd

from jaxvol.data.returns import log_returns, looks_like_prices


def read_table(source: Any, *, field: str | None = None, **options: Any) -> pd.DataFrame:
    paths = source if isinstance(source, list | tuple) else [source]
    tables = [pd.read_csv(path, float_precision="round_trip", **options) for path in paths]
    tables = [t.set_index(pd.to_datetime(t.pop("date"))) if "date" in t else t for t in tables]
    table = pd.concat(tables, axis=1).astype(float).sort_index()
    return table if field is None else table[[field]]


def read_returns(
    source: Any, *, input: str | None = None, **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    table = read_table(source, **options)
    input = input or ("prices" if looks_like_prices(table) else "returns")
    return log_returns(table) if input == "prices" else table, [f"Read as {input}."]
