"""Read numbers however they are spelled, exactly: the digits reach the float parser unrounded."""

import contextlib
import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.reader.request import Notes, ReadOptions, option, quoted
from jaxvol.errors import InputError

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "\\n", "<na>", "#n/a n/a"}
    | {"na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "nan", "-nan", "nat", "nd", "n/d"}
    | {"null", "(null)", "none", "nil", "missing"}
)

# These patterns serve both Python's re and Arrow's RE2.
_SPACE = " \u00a0\u202f\u2009"
_MINUS = "\u2212\u2013-"
_GROUPERS = _SPACE + "'\u2019"
_CURRENCY = (
    "(?:[A-Z]{0,3}[$¢£¥\u20a0-\u20bf]|USD|EUR|GBP|GBp|GBX|JPY|CHF|CAD|AUD|CNY|HKD|INR|SEK|NOK|"
    r"DKK|PLN|BRL|KRW|zł|Kč|kr\.?|Rs\.?|円)"
)
_GAP = f"[{_SPACE}]*"
_DECORATED = (
    rf"^(?:{_CURRENCY}{_GAP})?(?P<sign>[(+{_MINUS}]?){_GAP}(?:{_CURRENCY}{_GAP})?"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,{_GROUPERS}]*[0-9.,])?)(?:[eE]\+?(?P<power>-?[0-9]{{1,4}}))?"
    rf"{_GAP}(?P<scale>[%KMB]?)(?:{_CURRENCY})?(?P<end>\)?)$"
)
_NUMBER = re.compile(_DECORATED)
_POWERS = {"": 0, "%": -2, "K": 3, "M": 6, "B": 9}
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = r"^[1-9][0-9]{0,2}[.,][0-9]{3}$"


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether a column holds words, and nothing that even starts like a number."""
    if not pa.types.is_string(column.type) or is_number(column[0].as_py() or ""):
        return False
    cells = [cell.strip() for cell in pc.unique(column).drop_null().to_pylist()]
    words = [cell for cell in cells if not is_missing(cell)]
    return bool(words) and not any(is_number(word) or re.match(r"\W*\d", word) for word in words)


def _well_formed(decimal: str) -> str:
    """Digits with this decimal mark, and thousands in groups of three (or Indian lakhs)."""
    group = f"[{_OTHER_MARK[decimal]}{_GROUPERS}]"
    whole = f"[1-9][0-9]{{0,2}}(?:(?:,[0-9]{{2}})*|(?:{group}[0-9]{{3}})*){group}[0-9]{{3}}"
    return f"^(?:{whole}|[0-9]*)(?:[{decimal}][0-9]*)?$"


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy()


def settle_decimal(
    columns: Iterable[pa.ChunkedArray], delimiter: str | None, options: ReadOptions, notes: Notes
) -> str:
    """The file's decimal mark, from the first numbers that read one way only."""
    if options.decimal is not None:
        return options.decimal
    doubtful = None
    texts = (column for column in columns if pa.types.is_string(column.type))
    for column in (text[at : at + 1000] for text in texts for at in range(0, len(text), 1000)):
        if not pc.any(pc.match_substring_regex(column, "[.,]")).as_py():
            continue
        parts = pc.extract_regex(pc.utf8_trim_whitespace(column), _DECORATED)
        digits = pc.struct_field(parts, "digits")
        point, comma = (_matches(digits, _well_formed(mark)) for mark in ".,")
        if (point != comma).any():
            if point.sum() >= comma.sum():
                return "."
            notes.tell("Numbers have a decimal comma.")
            return ","
        either = digits.filter(_matches(digits, _EITHER_WAY))
        if len(either) and "," not in (doubtful or ""):
            doubtful = either[0].as_py()
    if doubtful is None or ("." in doubtful and delimiter not in (";", "\t")):
        return "."
    doubt = (
        f"{doubtful} may be {doubtful.replace(',', '.')} or {re.sub('[.,]', '', doubtful)}, and no "
        f"other number tells which; give the decimal mark as {option('decimal', '.')} or "
        f"{option('decimal', ',')}"
    )
    if "," in doubtful or delimiter == ";":
        raise InputError(doubt)
    notes.alert(f"Took the point for the decimal mark: {doubt}.")
    return "."


class NumberReader:
    """Turns a file's columns into floats, and remembers whether any was in per cent."""

    def __init__(self, decimal: str, missing: Iterable[str], abbreviations: bool = False) -> None:
        self.decimal = decimal
        self.missing = pa.array(sorted(MISSING | {word.strip().lower() for word in missing}))
        self.scales = pa.array(list(_POWERS) if abbreviations else ["", "%"])
        self.met_per_cent = False

    def read(self, column: pa.ChunkedArray, place: Callable[[int], str]) -> np.ndarray:
        """`place(row)` names a cell for a message."""
        if not pa.types.is_string(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy()
        if (values := self._plain(column)) is not None:
            return values
        cells = pc.utf8_trim_whitespace(column)
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), self.missing), None, cells)
        if (values := self._plain(cells)) is not None:
            return values
        return self._decorated(cells, place)

    def _plain(self, cells: pa.ChunkedArray) -> np.ndarray | None:
        if self.decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        # A cast that fails is slow, since it words a complaint about every cell: try a few first.
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:8].cast(pa.float64())
            return cells.cast(pa.float64()).to_numpy()
        return None

    def _decorated(self, cells: pa.ChunkedArray, place: Callable[[int], str]) -> np.ndarray:
        parts = pc.extract_regex(cells, _DECORATED)
        sign, digits, power, scale, end = parts.flatten()
        present = cells.is_valid().to_numpy()
        sound = _matches(digits, _well_formed(self.decimal))
        sound = sound & (_matches(sign, r"\(") == _matches(end, r"\)"))
        sound = sound & pc.is_in(scale, self.scales).to_numpy()
        if (present & ~sound).any():
            row = int((present & ~sound).argmax())
            raise InputError(f"{place(row)} is {self._complaint(cells[row].as_py())}")
        shifts = np.take(list(_POWERS.values()), pc.index_in(scale, self.scales).fill_null(0))
        powers = pc.if_else(pc.equal(power, ""), "0", power).cast(pa.int64())
        digits = pc.replace_substring_regex(digits, f"[^0-9{self.decimal}]", "")
        spelled = pc.binary_join_element_wise(
            pc.replace_substring(digits, ",", "."), pc.add(powers, shifts).cast(pa.string()), "e"
        )
        values = spelled.cast(pa.float64()).to_numpy()
        per_cent = shifts == _POWERS["%"]
        if per_cent.any():
            self.met_per_cent = True
            if (bare := present & ~per_cent & (values != 0)).any():
                row = int(bare.argmax())
                raise InputError(
                    f"{place(row)} is {quoted(cells[row])}, but other values in the column have "
                    "a per cent sign; write them all in one way"
                )
        return np.where(_matches(sign, f"[({_MINUS}]"), -values, values)

    def _complaint(self, cell: str) -> str:
        other = _OTHER_MARK[self.decimal]
        parts = _NUMBER.match(cell)
        if parts and other in cell and re.match(_well_formed(other), parts["digits"]):
            return (
                f"{quoted(cell)}, but the decimal mark was taken to be '{self.decimal}'; "
                f"correct the cell, or pass {option('decimal', other)}"
            )
        return (
            f"{quoted(cell)}, which is not a number; correct it or, if it stands for no value, "
            f"pass {option('missing', cell[:60])}"
        )
