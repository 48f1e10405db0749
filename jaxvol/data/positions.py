"""Read a book of positions, and match it to the assets of a table of prices."""

import difflib
import re
from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jaxvol.checks import one_of
from jaxvol.data.names import printable
from jaxvol.data.reader.holdings import read_holdings
from jaxvol.data.reader.request import Notes, ReadOptions, count
from jaxvol.data.reader.sources import Source, blame, open_files
from jaxvol.data.reading import make_options
from jaxvol.data.tables import TableLike, as_table
from jaxvol.errors import InputError, name_some, warn


def read_positions(
    source: Source,
    prices: TableLike | None = None,
    *,
    holds: Literal["values", "quantities"] | None = None,
    field: str | None = None,
    asset_column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Market values by asset, negative for shorts, from a file with a row for each position.

    A row has a ticker, and a market value or a quantity. A column of "long" and "short" gives the
    signs. Rows that repeat a ticker are added up, with a warning.

    Args:
        source: The path of a CSV, TSV, Parquet or xlsx file, or a list of them.
        prices: Dates x assets. Quantities are priced at each asset's last price, and tickers are
            matched to its columns, so that "brk.b" finds "BRK-B". One that finds none is an error.
        holds: What the amounts are, where the heading does not say.
        field, asset_column: The headings of the amounts and of the tickers.
        decimal, delimiter, encoding, sheet: As for `read_table`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "book.csv")
    ...     _ = path.write_text('Ticker,Market value\\nAAPL,"$1,500.00"\\nKO,(200)\\n')
    ...     read_positions(path).to_dict()
    {'AAPL': 1500.0, 'KO': -200.0}
    """
    options = make_options(
        field=field,
        asset_column=asset_column,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
    )
    table = None if prices is None else as_table(prices, "prices")
    assets = None if table is None else table.columns
    values, notes = read_book(source, options, holds, assets, table)
    for note in notes:
        if note.urgent:
            warn(printable(note.text))
    return values


def _loosely(name: object) -> str:
    """Vendors differ in case and in the mark before a share class, and spreadsheets drop zeros."""
    text = re.sub(r"(\s[a-z]{2})?\sequity$", "", str(name).strip().casefold())
    return re.sub(r"[\s./_-]+", "-", re.sub(r"^0+(?=\d)", "", text))


class _Tickers:
    def __init__(self, assets: Sequence[Hashable]) -> None:
        self.exact = {str(asset): asset for asset in assets}
        self._loose: dict[str, list[Hashable]] = {}
        for asset in assets:
            self._loose.setdefault(_loosely(asset), []).append(asset)

    def matches(self, ticker: str) -> list[Hashable]:
        for spelling in (ticker, ticker.upper()):
            if spelling in self.exact:
                return [self.exact[spelling]]
        return self._loose.get(_loosely(ticker), [])

    def check(self, tickers: list[str]) -> None:
        unknown: list[str] = []
        for ticker in dict.fromkeys(x for x in tickers if len(self.matches(x)) != 1):
            near = self.matches(ticker) or difflib.get_close_matches(
                ticker.upper(), self.exact if len(unknown) < 20 else [], 1, 0.7
            )
            unknown.append(ticker + f" (is it {' or '.join(map(str, near))}?)" * bool(near))
        if unknown:
            raise InputError(
                f"there are no prices for {name_some(unknown, 20)}, and a position cannot count as "
                "riskless; add its prices, correct the ticker, or remove the row if it is cash"
            )


def read_book(
    source: Source,
    options: ReadOptions,
    holds: str | None,
    assets: pd.Index | None,
    prices: pd.DataFrame | None,
) -> tuple[pd.Series, Notes]:
    """The market values, and how they were read. `assets` are known even without `prices`."""
    one_of("holds", holds, (None, "values", "quantities"))
    notes, parts = Notes(), []
    known = _Tickers([] if assets is None else list(assets))
    for file in open_files(source, notes):
        own = Notes()
        with blame(file.name):
            tickers, values, quantities = read_holdings(
                file.data, options, holds, lambda cell: bool(known.matches(cell)), own
            )
            labels: list[Hashable] = list(tickers)
            if assets is not None:
                known.check(tickers)
                labels = [known.matches(ticker)[0] for ticker in tickers]
            pairs = dict.fromkeys(zip(tickers, map(str, labels), strict=True))
            if renamed := [f"{a} as {b}" for a, b in pairs if a != b]:
                own.tell(f"Read {name_some(renamed, 5)}.")
            if (priced := ~np.isnan(quantities)).any():
                counted = [label for label, x in zip(labels, priced, strict=True) if x]
                values[priced] = quantities[priced] * _last_prices(prices, counted)
                own.tell(f"Priced {count(len(counted), 'holding')} of shares at the last close.")
        parts.append(pd.Series(values, pd.Index(labels, tupleize_cols=False)))
        notes.tell(f"Read {file.name}: {count(len(labels), 'position')}.")
        notes += [note._replace(text=f"{file.name}: {note.text}") for note in own]
    book = pd.concat(parts).rename("position").rename_axis("asset")
    if len(repeated := book.index[book.index.duplicated()].unique()):
        notes.alert(f"Added up the rows that repeat a ticker: {name_some(repeated, 20)}.")
        book = book.groupby(level=0, sort=False).sum()
    return book, notes


def _last_prices(prices: pd.DataFrame | None, assets: list[Hashable]) -> np.ndarray:
    if prices is None:
        raise InputError(
            f"the quantities of {name_some(assets, 3)} need prices, and there are none; give "
            "prices and not returns, or list market values"
        )
    last = prices[assets].ffill().iloc[-1]
    if len(lacking := last.index[~(last > 0)]):
        raise InputError(f"there is no last price to value the shares of {name_some(lacking)}")
    return last.to_numpy()
