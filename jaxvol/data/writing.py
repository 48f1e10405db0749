"""Write tables as CSV."""

import csv
import os
import uuid
from pathlib import Path

import pandas as pd
import pyarrow as pa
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
        is_bulk = not packed and _is_large_and_plain(table)
        (table.iloc[:0] if is_bulk else table).to_csv(
            scratch,
            sep=sep,
            index=not numbered,
            quoting=csv.QUOTE_NONNUMERIC if _could_split(table) else csv.QUOTE_MINIMAL,
            compression="gzip" if packed else None,
            encoding="utf-8",
            lineterminator="\n",
        )
        if is_bulk:
            _append_rows(table, scratch, sep)
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def _is_large_and_plain(table: pd.DataFrame) -> bool:
    dated = isinstance(table.index, pd.DatetimeIndex)
    return table.size >= _BULK_CELLS and dated and bool((table.dtypes == "float64").all())


def _append_rows(table: pd.DataFrame, path: Path, sep: str) -> None:
    """Arrow spells floats as exactly as pandas does, and many times faster."""
    columns = [pa.array(x, from_pandas=True) for x in table.to_numpy().T]
    columns.insert(0, pa.array(table.index.astype(str).tolist(), pa.string(), from_pandas=True))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=sep, quoting_style="none")
    with path.open("ab") as file:
        pyarrow.csv.write_csv(pa.table(columns, list(map(str, range(len(columns))))), file, options)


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
