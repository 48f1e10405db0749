"""Size limits, so that a wrong or damaged file is refused before it fills the memory."""

from jaxvol.errors import InputError

MAX_BYTES = 2 * 2**30  # One file or archive, unpacked.
MAX_CELLS = 250_000_000  # One file, and the table that results.
MAX_COLUMNS = 100_000
MAX_POSITION_LINES = 1_000_000
MAX_FILES = 100_000
MAX_WORKBOOK_CELLS = 20_000_000
# Tables of numbers pack 3 to 20 times. Beyond a size that is harmless anyway, far more than that
# is a sign of something else.
MAX_EXPANSION = 200
HARMLESS_BYTES = 128 * 2**20


def unpacked_limit(packed: int) -> int:
    """The most bytes that `packed` compressed bytes may give."""
    return min(MAX_BYTES, max(HARMLESS_BYTES, MAX_EXPANSION * packed))


def check(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InputError(
            f"too large: more than the limit of {limit:,} {what}; read a part of the data"
        )


def check_shape(rows: int, columns: int) -> None:
    check(columns, MAX_COLUMNS, "columns")
    check(rows * columns, MAX_CELLS, "cells")
