"""Write tables as CSV."""

import csv
import os
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxvol.data.containers import unpacked
from jaxvol.data.names import guard
from jaxvol.data.saved_files import refuse_saved_part
from jaxvol.errors import InputError

_UNWRITTEN_FORMATS = (".xlsx", ".xls", ".parquet", ".pq")
_BULK_CELLS = 50_000


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table with its index, in full precision; the file appears whole or not at all.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table`
    removes. An unnamed index of row numbers is left out. A name that ends in `.tsv` gives tabs,
    and one that ends in `.gz` gives gzip. Missing folders are made.

    Args:
        frame: The table or series.
        path: The file.
    """
    path = Path(path)
    if path.suffix.lower() in _UNWRITTEN_FORMATS:
        raise InputError(f"cannot write {path}: tables are written as CSV, so end the name in .csv")
    refuse_saved_part(path)
    table = _guarded(pd.DataFrame(unpacked(frame, "table")))
    numbered = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    suffixes = [suffix.lower() for suffix in path.suffixes]
    scratch = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        sep, packed = "\t" if ".tsv" in suffixes else ",", suffixes[-1:] == [".gz"]
        is_quoted, is_large = _could_split(table), table.size >= _BULK_CELLS
        by_arrow = not packed and _is_plain(table) and (is_large or not is_quoted)
        (table.iloc[:0] if by_arrow else table).to_csv(
            scratch,
            sep=sep,
            index=not numbered,
            quoting=csv.QUOTE_NONNUMERIC if is_quoted else csv.QUOTE_MINIMAL,
            compression="gzip" if packed else None,
            encoding="utf-8",
            lineterminator="\n",
        )
        if by_arrow:
            _append_rows(table, scratch, sep, is_large)
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def _is_plain(table: pd.DataFrame) -> bool:
    dated = isinstance(table.index, pd.DatetimeIndex)
    return dated and not table.empty and bool((table.dtypes == "float64").all())


def _append_rows(table: pd.DataFrame, path: Path, sep: str, is_large: bool) -> None:
    """Arrow spells floats as exactly as pandas does, and many times faster."""
    columns = [
        pa.array(x, from_pandas=True) if is_large else _spelled(x) for x in table.to_numpy().T
    ]
    columns.insert(0, pa.array(table.index.astype(str).tolist(), pa.string(), from_pandas=True))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=sep, quoting_style="none")
    with path.open("ab") as file:
        pyarrow.csv.write_csv(pa.table(columns, list(map(str, range(len(columns))))), file, options)


def _spelled(values: np.ndarray) -> pa.Array:
    """In Python's notation, from which Arrow's differs for small, large and whole numbers."""
    differs = (np.abs(values) < 1e-4) | (np.abs(values) >= 1e9) | (values == np.floor(values))
    texts = pa.array(values, from_pandas=True).cast(pa.string())
    own = pa.array(map(repr, values[differs].tolist()), pa.string())
    return pc.replace_with_mask(texts, pa.array(differs), own)


def _guard_text(value: object) -> object:
    return guard(value) if isinstance(value, str) else value


def _guard_labels(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays([_guard_labels(level) for level in levels])
    guarded = labels.map(_guard_text) if labels.dtype.kind in "OU" else labels
    return guarded.rename(_guard_text(labels.name))


def _text_columns(table: pd.DataFrame) -> list[int]:
    return [place for place, dtype in enumerate(table.dtypes) if dtype.kind in "OU"]


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    table = frame.copy(deep=False)
    for place in _text_columns(table):
        table.isetitem(place, table.iloc[:, place].astype(object).map(_guard_text))
    table.index, table.columns = _guard_labels(table.index), _guard_labels(table.columns)
    return table


def _could_split(table: pd.DataFrame) -> bool:
    """Whether any text, left unquoted, would start a new cell in some locale's spreadsheet."""
    texts = [table.columns, table.index.names, *(table.iloc[:, i] for i in _text_columns(table))]
    if table.index.dtype.kind in "OU":
        texts.append(table.index)
    joined = "".join(str(text) for group in texts for text in group)
    return any(mark in joined for mark in ";\t\r")
