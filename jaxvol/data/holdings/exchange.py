"""Bring a book and its prices into one currency, by a table of exchange rates."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol.data.holdings.currencies import PENCE, code_of, of_exchange
from jaxvol.data.holdings.entry import Entry, Kind, labels, of_kind
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.names import unguard
from jaxvol.data.reader.formats import load_rows
from jaxvol.data.reader.request import Notes, ReadOptions
from jaxvol.data.reader.sources import blame, open_files
from jaxvol.errors import InputError, name_some

_CODE = re.compile("[A-Z]{3}")
_LIST_THEM = "list each ticker and the currency of its prices in --currencies FILE"


def read_listings(path: Path, tickers: Tickers, options: ReadOptions) -> dict[Hashable, str]:
    """Rows of a ticker and a currency. Those of tickers without prices are passed over."""
    found: dict[Hashable, str] = {}
    for file in open_files(path, Notes()):
        with blame(file.name):
            sheets, _ = load_rows(file.data, options, Notes())
            for line, row in (x for rows in sheets.values() for x in rows):
                if len(assets := tickers.matches(unguard(row[0])) if row else []) != 1:
                    continue
                if len(row) != 2 or not _CODE.fullmatch(code := code_of(row[1])):
                    raise InputError(f"line {line} must hold {row[0]} and a currency, such as EUR")
                if found.setdefault(assets[0], code) != code:
                    raise InputError(f"line {line} gives {row[0]} a second currency, {code}")
    if not found:
        raise InputError(f"{path} names none of the assets that have prices")
    return found


def _major(code: str) -> str:
    return "GBP" if code == PENCE else code


@dataclasses.dataclass(frozen=True, eq=False)
class Exchange:
    prices: pd.DataFrame
    base: str
    to_base: Callable[..., Any]
    """`in_currency`, with the rates and the base filled in."""
    listings: Mapping[Hashable, str]
    """The currency of each asset's prices, where the user has listed it."""

    def name_listings(self, entries: list[Entry], tickers: Tickers) -> None:
        """The user's list overrules a column of currencies, which may be of the values alone."""
        for entry in entries:
            if len(assets := tickers.matches(entry.ticker)) == 1 and assets[0] in self.listings:
                entry.listing = self.listings[assets[0]]

    def currencies(self, entries: list[Entry]) -> dict[Hashable, str]:
        """Of the prices of every asset that is listed or held."""
        held = [x for x in of_kind(entries, Kind.POSITION) if x.asset not in self.listings]
        if unknown := [entry for entry in held if not _CODE.fullmatch(entry.listing)]:
            raise InputError(f"nothing says in what {labels(unknown)} is priced; {_LIST_THEM}")
        found = {asset: _major(code) for asset, code in self.listings.items()}
        for entry in held:
            code = _major(entry.listing)
            usual = found.setdefault(entry.asset, of_exchange(str(entry.asset)) or code)
            if code != usual:
                raise InputError(
                    f"line {entry.line} has {entry.label} in {code}, but its prices seem to be in "
                    f"{usual}; {_LIST_THEM}"
                )
        return found

    def convert(
        self, entries: list[Entry], dated: bool, values_in_base: bool, notes: Notes
    ) -> str | None:
        """Convert each size at the rate of its close. Gives the refusal, if one is in doubt."""
        try:
            self._name_currencies(entries, values_in_base)
            sized = of_kind(entries, Kind.POSITION, Kind.CASH, Kind.SKIPPED)
            foreign = [x for x in sized if x.currency != self.base and abs(x.size) > 0]
            codes = list(dict.fromkeys(entry.currency for entry in foreign))
            for code in codes:
                self._convert([x for x in foreign if x.currency == code], code, dated)
        except InputError as error:
            return str(error)
        if foreign:
            notes.tell(f"Converted the amounts in {name_some(codes)} to {self.base}.")
        return None

    def _convert(self, entries: list[Entry], code: str, dated: bool) -> None:
        days = pd.DatetimeIndex(self.prices.index).tz_localize(None).normalize()
        dates = [entry.date if dated and entry.date else days[-1] for entry in entries]
        one = pd.DataFrame({f"the amount in {code}": 1.0}, pd.DatetimeIndex(sorted(set(dates))))
        rates = self.to_base(one, code).iloc[:, 0].to_dict()
        for entry, date in zip(entries, dates, strict=True):
            entry.size *= rates[date]
            entry.remark += f", in {code} at {rates[date]:.6g}"

    def _name_currencies(self, entries: list[Entry], values_in_base: bool) -> None:
        listings, doubtful = self.currencies(entries), []
        for entry in of_kind(entries, Kind.POSITION, Kind.CASH, Kind.SKIPPED):
            is_domestic = listings.get(entry.asset, self.base) == self.base
            if entry.at_close:
                entry.currency = listings.get(entry.asset, entry.currency)
            elif values_in_base or (is_domestic and not entry.currency):
                entry.currency = self.base
            elif not _CODE.fullmatch(entry.currency):
                doubtful.append(entry)
        if doubtful:
            raise InputError(
                f"the currency of the value of {labels(doubtful)} is in doubt; name it in a column "
                f"'Currency', or pass --one-currency if all values are in {self.base} already"
            )

    def prices_in_base(self, currencies: Mapping[Hashable, str]) -> pd.DataFrame:
        """An asset without a currency is not held, and keeps its own prices."""
        known = [asset for asset in self.prices if asset in currencies]
        converted = self.prices.copy()
        converted[known] = self.to_base(self.prices[known], currencies)
        return converted
