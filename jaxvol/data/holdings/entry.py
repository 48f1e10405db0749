"""One row of a file of positions: what it says, and what was made of it."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from enum import StrEnum

import pandas as pd

from jaxvol.data.holdings.columns import Columns
from jaxvol.data.reader.request import quoted
from jaxvol.errors import name_some


class Kind(StrEnum):
    POSITION = "position"
    CASH = "cash"
    CLOSED = "closed"
    TOTAL = "total"
    LOT = "lot"
    TEXT = "text"
    EARLIER = "earlier date"
    SKIPPED = "skipped"
    UNPRICED = "cannot be priced"
    DOUBTFUL = "in doubt"


@dataclasses.dataclass(slots=True, eq=False)
class Entry:
    file: str
    line: int
    columns: Columns
    cells: list[str]
    ticker: str
    section: str = ""
    """The title that the row stands under, such as "Options"."""
    short_title: str = ""
    """The title that makes it short, such as "Securities sold short"."""
    kind: Kind = Kind.POSITION
    remark: str = ""
    """How its size was found, or why it has none."""

    value: float = math.nan
    notional: float = math.nan
    quantity: float = math.nan
    amount: float = math.nan
    """From a column with a vague heading, such as "Position", beside a clear one."""
    price: float = math.nan
    multiplier: float = math.nan
    rate: float = math.nan
    weight: float = math.nan
    strike: float = math.nan
    coupon: float = math.nan
    side: int = 0
    currency: str = ""
    """Of the value and, once it is found, of the size."""
    listing: str = ""
    """The currency in which the file says that the asset trades."""
    date: pd.Timestamp | None = None
    written_date: str = ""
    series: str = ""
    """The rows of one series are snapshots of one account, and a later date replaces an earlier."""

    instrument: str = ""
    asset: Hashable = None
    size: float = math.nan
    """The signed market value or, for a future, the exposure."""
    at_close: bool = False
    """Whether the size is the quantity at the asset's close."""

    def text(self, role: str) -> str:
        column = self.columns.at.get(role)
        return "" if column is None else self.cells[column]

    @property
    def label(self) -> str:
        """The name for messages and for `skip`. An option may bear the ticker of its shares."""
        if self.instrument in ("option", "bond") and self.ticker.isalpha():
            return f"{self.ticker} {self.instrument}"
        return self.ticker or self.text("name") or f"line {self.line}"

    @property
    def units(self) -> float:
        return self.quantity * (1 if math.isnan(self.multiplier) else self.multiplier)

    @property
    def stated(self) -> float:
        """The first of the value, the notional and the quantity that the row gives."""
        return first_known(self.value, self.notional, self.quantity)

    def mark(self, kind: Kind, remark: str = "") -> None:
        self.kind, self.remark = kind, remark


def first_known(*numbers: float) -> float:
    return next((x for x in numbers if not math.isnan(x)), math.nan)


def is_near(one: float, other: float, factor: float) -> bool:
    """Whether two sizes, whatever their signs, are within a factor of each other."""
    return abs(other) / factor <= abs(one) <= abs(other) * factor


def of_kind(entries: Iterable[Entry], *kinds: Kind) -> list[Entry]:
    return [entry for entry in entries if entry.kind in kinds]


def labels(entries: Iterable[Entry], most: int = 10) -> str:
    return name_some(dict.fromkeys(entry.label for entry in entries), most)


def lines(entries: Iterable[Entry], most: int = 5) -> str:
    """Each row by its ticker or its first words, with its line."""
    firsts = ((x.ticker or next(filter(None, x.cells), ""), x.line) for x in entries)
    return name_some((f"{quoted(text, 30)} (line {line})" for text, line in firsts), most)


def money(amount: float) -> str:
    return f"{amount:z,.2f}".removesuffix(".00")
