"""The one form that every file format is turned into: named columns of cells."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.reader import limits
from jaxvol.data.reader.header import Header, Row


@dataclasses.dataclass(frozen=True)
class Grid:
    """The rows below the header. A column holds text or, where there is no doubt, floats."""

    names: list[str]
    owners: list[str] | None
    columns: list[pa.ChunkedArray]
    lines: np.ndarray  # Each row's number in the file.
    widths: np.ndarray | None = None  # How many cells each line of a text file has.
    header_width: int = 0  # Zero if there is no header.
    delimiter: str | None = None

    @property
    def labels(self) -> list[str]:
        """The names by which an option may pick a column."""
        if self.header_width:
            return list(self.names)
        return [name or f"column{j + 1}" for j, name in enumerate(self.names)]

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def text(self, column: int) -> pa.ChunkedArray:
        return pc.utf8_trim_whitespace(self.columns[column].cast(pa.string()).fill_null(""))

    def keep(self, rows: np.ndarray) -> "Grid":
        if rows.all():
            return self
        mask = pa.array(rows)
        return dataclasses.replace(
            self,
            columns=[column.filter(mask) for column in self.columns],
            lines=self.lines[rows],
            widths=None if self.widths is None else self.widths[rows],
        )


def assemble(header: Header, columns: list[pa.ChunkedArray], **rest: Any) -> Grid:
    def padded(cells: Row) -> Row:
        return (cells + [""] * len(columns))[: len(columns)]

    owners = None if header.owners is None else padded(header.owners)
    return Grid(padded(header.names), owners, columns, header_width=len(header.names), **rest)


def to_columns(rows: list[Row], width: int) -> list[pa.Array]:
    limits.check_shape(len(rows), width)
    cells = [[row[j] or None if j < len(row) else None for row in rows] for j in range(width)]
    return [pa.array(column, pa.string()) for column in cells]
