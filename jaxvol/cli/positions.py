"""The flags that say how to read a file of positions."""

import dataclasses
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxvol.cli.options import Flags, Reading
from jaxvol.cli.shared import Market
from jaxvol.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.holdings.statement import Statement


class Holds(StrEnum):
    values = "values"
    quantities = "quantities"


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
        typer.Option("--one-currency", help="Values and prices are all in one currency already."),
    ] = False

    def check(self) -> None:
        given = [name for name, value in vars(self).items() if value]
        given += ["positions_monthfirst"] * (self.positions_dayfirst is False)
        if given and not self.positions:
            raise InputError(f"--{given[0].replace('_', '-')} needs --positions FILE")

    def statement(
        self, assets: "pd.Index", prices: "pd.DataFrame | None", reading: Reading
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
        options = BookOptions(spelling, holds, skip, self.skip_unpriced, self.one_currency)
        return read_statement(self.positions or [], options, assets, prices)

    def read(self, market: Market, reading: Reading) -> "pd.Series | None":
        """The market values, if there is a file. How it was read is printed."""
        from jaxvol.data.names import printable

        self.check()
        if not self.positions:
            return None
        if (returns := market.inputs["returns"]) is None:
            raise InputError("--positions needs a FILE of prices or returns")
        statement = self.statement(returns.columns, market.prices, reading)
        values = statement.latest()
        for text, urgent in statement.notes:
            if urgent:
                warn(printable(text))
            else:
                typer.echo(printable(text), err=True)
        return values
