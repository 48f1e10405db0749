"""The positions with which a command made a run's report, for `jaxvol report` to use again.

One book stands in the manifest. Dated books may be millions of numbers, and get a file.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol.errors import InputError
from jaxvol.store.run_outputs import Writer

_FILE = "dated-books.parquet"


def record_of(positions: pd.Series | pd.DataFrame | None) -> tuple[Any, dict[str, Writer]]:
    """What the manifest holds, and the writer of any file that it names."""
    if not isinstance(positions, pd.DataFrame):
        return None if positions is None else positions.to_dict(), {}
    without_attrs = pd.DataFrame(positions.to_numpy(), positions.index, positions.columns)
    return _FILE, {_FILE: without_attrs.to_parquet}


def positions_of(record: Any, folder: Path) -> Any:
    if record != _FILE:
        return record
    try:
        return pd.read_parquet(folder / _FILE)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the run's positions in {folder / _FILE}; repeat `jaxvol backtest` with "
            "its --positions"
        ) from error
