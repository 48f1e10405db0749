"""What the user asked of the reader, and what the reader has to tell the user."""

import codecs
import dataclasses
import zoneinfo
from typing import NamedTuple

from jaxvol.errors import InputError


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table` and `read_returns`, checked."""

    input: str | None = None
    field: str | None = None
    date_column: str | None = None
    asset_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    timezone: str | None = None
    returns_wanted: bool = False

    def __post_init__(self) -> None:
        for name in ("field", "date_column", "asset_column", "delimiter", "encoding", "sheet"):
            self._require(name, isinstance(getattr(self, name), str | None), "text")
        kinds = (None, "prices", "returns", "levels")
        self._require("input", self.input in kinds, "'prices', 'returns' or 'levels'")
        self._require("dayfirst", self.dayfirst in (None, True, False), "True or False")
        self._require("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        if self.delimiter is not None:
            usable = len(self.delimiter.encode()) == 1 and self.delimiter not in '"\r\n'
            self._require("delimiter", usable, "one character, such as ';'")
        if self.encoding is not None:
            self._require("encoding", _is_encoding(self.encoding), "an encoding such as 'cp1252'")
        if self.timezone is not None:
            self._require("timezone", is_time_zone(self.timezone), "a zone such as 'Asia/Tokyo'")

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(
                f"{name} ({_flag(name)}) must be {expected}, not {getattr(self, name)!r}"
            )


def _is_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
        "".encode(name)  # Refuses codecs such as zlib, which do not give text.
    except (LookupError, ValueError):
        return False
    return True


def is_time_zone(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        return False
    return True


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str, value: str = "NAME") -> str:
    """An option in both its spellings, for a message: `field="open" (--field open)`."""
    shell_word = value if value.replace("/", "").isalnum() else f'"{value}"'
    return f'{name}="{value}" ({_flag(name)} {shell_word})'


def quoted(cell: object, most: int = 60) -> str:
    """A cell for a message, cut short if it is long."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= most else text[:most] + "...")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class Note(NamedTuple):
    text: str
    urgent: bool


class Notes(list[Note]):
    """How a file was read. `read_table` warns of the urgent notes; commands print them all."""

    def tell(self, text: str) -> None:
        self.append(Note(text, urgent=False))

    def alert(self, text: str) -> None:
        self.append(Note(text, urgent=True))
