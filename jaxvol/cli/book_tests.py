"""The flags and the printed verdict of `jaxvol backtest --positions`."""

import dataclasses
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli import shared
from jaxvol.cli.options import Flags
from jaxvol.cli.scenario_flags import ScenarioFlags
from jaxvol.errors import InputError, warn

if TYPE_CHECKING:
    from jaxvol.report.content import Validation


class Method(StrEnum):
    historical = "historical"
    normal = "normal"
    t = "t"


@dataclasses.dataclass(frozen=True)
class BookTests(Flags):
    hold_latest: Annotated[
        bool,
        typer.Option("--hold-latest", help="Of dated positions, test the latest on all the days."),
    ] = False
    book_horizon: Annotated[
        str | None,
        typer.Option(metavar="DAYS", help="The --horizon of `jaxvol risk`. Default: 10."),
    ] = None
    method: Annotated[
        Method | None, typer.Option(help="Of the book's risk. Default: all that a model offers.")
    ] = None
    paths: Annotated[
        int | None,
        typer.Option(
            "--scenarios", "--paths", min=100, help="How many are drawn for the book's risk."
        ),
    ] = None

    def check(self, scenarios: ScenarioFlags, has_book: bool) -> None:
        given = [name for name, value in (vars(self) | vars(scenarios)).items() if value]
        if given and not has_book:
            raise InputError(f"--{given[0].replace('_', '-')} needs --positions FILE")
        if has_book:  # Before the estimation, which may take long.
            from jaxvol.api.book.settings import check_settings

            days, method = self.keywords().get("horizons", 1), self.method or "historical"
            check_settings(days, 0.01, 0.01, method, 100, scenarios.filter or "auto")

    def keywords(self) -> dict[str, Any]:
        """For `risk=` of `Backtest.report`."""
        days = self.book_horizon and shared.whole_numbers("--book-horizon", self.book_horizon)
        found = {
            "horizons": days,
            "method": self.method and str(self.method),
            "paths": self.paths,
        }
        return {name: value for name, value in found.items() if value}


def show_book(validation: "Validation") -> None:
    import pandas as pd

    from jaxvol.report import verdict
    from jaxvol.report.text import percent
    from jaxvol.report.validation import BOOK

    if notes := [note for note in validation.notes if note.startswith(BOOK)]:
        warn("\n".join(dict.fromkeys(notes)))
    if validation.book is None or not validation.portfolio:
        return
    found = verdict.on_book(validation)
    typer.echo(f"{found.topic}\n{found.headline}\n{found.detail}")
    rows = {
        key: {
            "periods": x.tests["observations"].item(),
            "breached": percent(x.rate, 2),
            "verdict": verdict.finding(x, validation.level),
        }
        for key, x in validation.portfolio.items()
    }
    table = pd.DataFrame(rows).T.rename_axis(["model", "method", "days"]).reset_index()
    lines = table.drop(columns="verdict").to_string(index=False).splitlines()
    typer.echo(f"\nTested on {validation.book.description}")
    for line, words in zip(lines, ["verdict", *table["verdict"]], strict=True):
        typer.echo(f"{line}  {words}")
