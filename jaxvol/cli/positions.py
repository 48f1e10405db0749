"""The flags that say how to read a file of positions."""

import dataclasses
from collections.abc import Hashable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxvol.cli.options import Flags, Reading
from jaxvol.cli.shared import Market
from jaxvol.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.holdings.exchange import Exchange
    from jaxvol.data.holdings.statement import Statement


class Holds(StrEnum):
    values = "values"
    quantities = "quantities"


class Holdings(NamedTuple):
    statement: "Statement"
    positions: "pd.Series | pd.DataFrame"
    returns: "pd.DataFrame"
    """Of every asset, with the exchange rates' moves in those that were converted."""
    priced: list[Hashable]
    """The assets whose returns are in the book's currency."""


@dataclasses.dataclass(frozen=True)
class BookReading(Flags):
    positions: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="A ticker and a market value or a quantity a row. Repeatable."
        ),
    ] = None
    positions_hold: Annotated[
        Holds | None, typer.Option(help="What the amounts are, if their heading does not say.")
    ] = None
    positions_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The heading of the amounts.")
    ] = None
    positions_sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of the positions.")
    ] = None
    positions_decimal: Annotated[
        str | None, typer.Option(metavar=".|,", help="Their decimal mark. Default: --decimal.")
    ] = None
    positions_dayfirst: Annotated[
        bool | None,
        typer.Option(
            "--positions-dayfirst/--positions-monthfirst",
            help="How to read their dates. Default: as for the other files.",
            show_default=False,
        ),
    ] = None
    skip: Annotated[
        list[str] | None,
        typer.Option(metavar="TICKER", help="Leave this position out. Repeatable."),
    ] = None
    skip_unpriced: Annotated[
        bool, typer.Option("--skip-unpriced", help="Leave out the rows that cannot be priced.")
    ] = False
    one_currency: Annotated[
        bool,
        typer.Option(
            "--one-currency",
            help="Values and prices are all in one currency already. With --rates, the values are.",
        ),
    ] = False
    rates: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Exchange rates by date, to convert prices and values."),
    ] = None
    base: Annotated[
        str | None, typer.Option(metavar="CODE", help="The currency to convert to, such as USD.")
    ] = None
    currencies: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A ticker and the currency of its prices a row. Default: the positions' column.",
        ),
    ] = None

    @property
    def files(self) -> list[Path]:
        return [*(self.positions or []), *filter(None, (self.rates, self.currencies))]

    def check(self) -> None:
        given = [name for name, value in vars(self).items() if value]
        given += ["positions_monthfirst"] * (self.positions_dayfirst is False)
        if given and not self.positions:
            raise InputError(f"--{given[0].replace('_', '-')} needs --positions FILE")
        if (self.rates or self.base or self.currencies) and not (self.rates and self.base):
            raise InputError("to convert currencies, give both --rates FILE and --base CODE")

    def exchange(self, prices: "pd.DataFrame | None", reading: Reading) -> "Exchange | None":
        from jaxvol.data import in_currency
        from jaxvol.data.holdings.exchange import Exchange, read_listings
        from jaxvol.data.holdings.tickers import Tickers
        from jaxvol.data.reading import make_options

        if self.rates is None or self.base is None:
            return None
        if prices is None:
            raise InputError("--rates converts prices, and the files hold none")
        tickers, options = Tickers(prices.columns), make_options(encoding=reading.encoding)
        listings = read_listings(self.currencies, tickers, options) if self.currencies else {}
        base = self.base.upper()
        to_base = partial(in_currency, rates=reading.table(self.rates), base=base)
        return Exchange(prices, base, to_base, listings)

    def statement(
        self,
        assets: "pd.Index",
        prices: "pd.DataFrame | None",
        reading: Reading,
        exchange: "Exchange | None",
        dated: bool | None = False,
    ) -> "Statement":
        """Every row of the files, and how it was read."""
        from jaxvol.data.holdings.files import BookOptions
        from jaxvol.data.holdings.statement import read_statement
        from jaxvol.data.reading import make_options

        spelling = make_options(
            field=self.positions_column,
            sheet=self.positions_sheet,
            decimal=self.positions_decimal or reading.decimal,
            encoding=reading.encoding,
            dayfirst=reading.dayfirst
            if self.positions_dayfirst is None
            else self.positions_dayfirst,
        )
        holds = self.positions_hold and str(self.positions_hold)
        skip = tuple(self.skip or ())
        options = BookOptions(
            spelling, holds, skip, self.skip_unpriced, self.one_currency, dated, exchange
        )
        return read_statement(self.positions or [], options, assets, prices)

    def read(self, market: Market, reading: Reading, dated: bool | None = False) -> Holdings:
        """How the files were read is printed. `dated` is that of `BookOptions`."""
        from jaxvol.data import log_returns, printable

        if (returns := market.inputs["returns"]) is None:
            raise InputError("--positions needs a FILE of prices or returns")
        if self.rates and market.inputs["realized"] is not None:
            raise InputError(
                "realized variances leave out the exchange rates, so --rates takes none"
            )
        exchange = self.exchange(market.prices, reading)
        statement = self.statement(returns.columns, market.prices, reading, exchange, dated)
        positions = statement.by_date() if statement.dated else statement.latest()
        for text, urgent in statement.notes:
            if urgent:
                warn(printable(text))
            else:
                typer.echo(printable(text), err=True)
        if exchange is None:
            return Holdings(statement, positions, returns, list(returns.columns))
        currencies = exchange.currencies(statement.entries)
        if set(currencies.values()) <= {exchange.base}:
            warn(f"--rates converted no prices, since all are said to be in {exchange.base}")
        converted = log_returns(exchange.prices_in_base(currencies))
        return Holdings(statement, positions, converted, list(currencies))
