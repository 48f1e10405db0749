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

    def read(self, market: Market, reading: Reading) -> "pd.Series | None":
        """The market values, if there is a file. How it was read is printed."""
        from jaxvol.data.names import printable
        from jaxvol.data.positions import read_book
        from jaxvol.data.reading import make_options

        if not self.positions:
            if given := [name for name, value in vars(self).items() if value]:
                raise InputError(f"--{given[0].replace('_', '-')} needs --positions FILE")
            return None
        if (returns := market.inputs["returns"]) is None:
            raise InputError("--positions needs a FILE of prices or returns")
        options = make_options(
            field=self.positions_column,
            sheet=self.positions_sheet,
            decimal=self.positions_decimal or reading.decimal,
            encoding=reading.encoding,
        )
        holds = self.positions_hold and str(self.positions_hold)
        values, notes = read_book(self.positions, options, holds, returns.columns, market.prices)
        for text, urgent in notes:
            if urgent:
                warn(text)
            else:
                typer.echo(printable(text), err=True)
        return values
