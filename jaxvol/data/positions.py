"""Read a book of positions, and match it to the assets of a table of prices."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from jaxvol.checks import one_of
from jaxvol.data.holdings.files import BookOptions
from jaxvol.data.holdings.statement import read_statement
from jaxvol.data.names import printable
from jaxvol.data.reader.sources import Source
from jaxvol.data.reading import make_options
from jaxvol.data.tables import TableLike, as_table
from jaxvol.errors import InputError, warn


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
    dayfirst: bool | None = None,
    skip: str | Iterable[str] = (),
    skip_unpriced: bool = False,
    one_currency: bool = False,
    dated: bool = False,
) -> pd.Series | pd.DataFrame:
    """Market values by asset, negative for shorts, from a broker's export or a plain list.

    A row has a ticker, and a market value or a quantity. Titles, totals and the lots of a summary
    row are passed over. Rows that repeat a ticker are added up, and of several dates the latest is
    taken, each with a warning. Cash is left out, and its sum is in `attrs["cash"]`.

    Args:
        source: The path of a CSV, TSV, Parquet or xlsx file, or a list of them.
        prices: Dates x assets. Quantities are priced at each asset's last price, and tickers are
            matched to its columns, so that "brk.b" finds "BRK-B".
        holds: What the amounts are, where the heading does not say.
        field, asset_column: The headings of the amounts and of the tickers.
        decimal, delimiter, encoding, sheet, dayfirst: As for `read_table`.
        skip: Tickers to leave out. `attrs["skipped"]` gives the value of each, or None if the file
            does not tell.
        skip_unpriced: Leave out, in the same way, every row that cannot be priced.
        one_currency: The values and prices are all in one currency already, whatever a column of
            currencies or a ticker's exchange suggests.
        dated: Give a table of dates x assets, with 0 for an asset that a date does not list.
            Quantities are priced on their own dates, and each of the `attrs` is a dict by date.

    Raises:
        InputError: A row is an option or a bond, has no prices, or leaves its sign, size, currency
            or date in doubt.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "book.csv")
    ...     _ = path.write_text('Ticker,Market value\\nAAPL,"$1,500.00"\\nKO,(200)\\n')
    ...     read_positions(path).to_dict()
    {'AAPL': 1500.0, 'KO': -200.0}
    """
    reading = make_options(
        field=field,
        asset_column=asset_column,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    if not isinstance(skip, Iterable):
        raise InputError(f"skip must be a list of tickers; got {skip!r}")
    options = BookOptions(
        reading,
        one_of("holds", holds, (None, "values", "quantities")),
        (skip,) if isinstance(skip, str) else tuple(map(str, skip)),
        one_of("skip_unpriced", skip_unpriced, (False, True)),
        one_of("one_currency", one_currency, (False, True)),
        one_of("dated", dated, (False, True)),
    )
    table = None if prices is None else as_table(prices, "prices")
    statement = read_statement(source, options, None if table is None else table.columns, table)
    book = statement.by_date() if dated else statement.latest()
    for note in statement.notes:
        if note.urgent:
            warn(printable(note.text))
    return book


def left_out_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The cash and the skipped rows of a book. A row of a dated table has those of all dates."""
    cash = attrs.get("cash")
    if not isinstance(cash, int | float):
        return {"cash": None, "skipped": {}}
    return {"cash": float(cash), "skipped": dict(attrs.get("skipped", {}))}
