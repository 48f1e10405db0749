"""Read the amounts in a table of positions."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from jaxvol.data.holdings.currencies import split_amount
from jaxvol.data.reader.numerals import NumberReader, is_missing, is_number, settle_decimal
from jaxvol.data.reader.request import Notes, ReadOptions
from jaxvol.errors import InputError


def bare_number(cell: str) -> str:
    """Without its currency, and with the minus first, which accounting systems put last."""
    number = split_amount(cell)[0]
    return re.sub(r"^(.*\d)\s?-$", r"-\1", number) if number.endswith("-") else number


def is_amount(cell: str) -> bool:
    return is_number(cell) or is_number(bare_number(cell))


def share_of_amounts(cells: Sequence[str]) -> float:
    """Among the first few hundred cells that are filled."""
    filled = [cell for cell in cells if not is_missing(cell)][:300]
    return sum(map(is_amount, filled)) / max(len(filled), 1)


def _column(cells: Sequence[str]) -> pa.ChunkedArray:
    return pa.chunked_array([[bare_number(cell) or None for cell in cells]], pa.string())


def decimal_mark(
    amounts: list[list[str]],
    others: list[list[str]],
    delimiter: str | None,
    options: ReadOptions,
    notes: Notes,
) -> str:
    """From the amounts or, if they read either way, from the `others`."""
    if delimiter is None and not (options.decimal or any("," in "".join(x) for x in amounts)):
        return "."  # A workbook's numbers are not spelled.
    try:
        return settle_decimal(map(_column, amounts), delimiter, options, notes)
    except InputError:
        if delimiter == ",":  # Whole amounts such as "250,000" are usual.
            return "."
        return settle_decimal(map(_column, [*amounts, *others]), delimiter, options, notes)


def read_amounts(cells: Sequence[str], decimal: str, place: Callable[[int], str]) -> list[float]:
    """NaN for an empty cell. Any other must be a number."""
    reader = NumberReader(decimal, (), abbreviations=True)
    try:
        numbers = reader.read(_column(cells), place)
    except InputError as error:  # A position cannot be missing, so that remedy is not offered.
        raise InputError(str(error).partition(" or, if it stands for no value")[0]) from None
    if reader.met_per_cent:
        row = next(i for i, cell in enumerate(cells) if "%" in cell)
        raise InputError(f"{place(row)} is in per cent; give market values or quantities")
    return numbers.tolist()


def read_evidence(cells: Sequence[str], decimal: str) -> list[float]:
    """A column that only serves as a check. What cannot be read is NaN, and stops nothing."""
    numbers = [cell.removesuffix("%").strip() for cell in cells]
    try:
        return read_amounts([x if is_amount(x) else "" for x in numbers], decimal, str)
    except InputError:
        return [np.nan] * len(cells)
