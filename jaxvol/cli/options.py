"""The flags that say how to read files, shared by every command that takes files.

@reads_files
def fit(files: Files, reading: Reading, model: str = "garch") -> None:
    returns, notes = reading.returns(files)
"""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class InputKind(StrEnum):
    prices = "prices"
    returns = "returns"
    levels = "levels"


def _flag(name: str, metavar: str | None, help: str) -> Any:
    return typer.Option(
        name, metavar=metavar, help=help, show_default=False, rich_help_panel="Reading files"
    )


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Prices or returns: CSV, TSV, Parquet, xlsx, gzip or zip files, or folders of them.",
        show_default=False,
    ),
]
Input = Annotated[
    InputKind | None,
    _flag(
        "--input",
        None,
        "What the files hold; levels are differenced. Default: told from the values.",
    ),
]
Field = Annotated[
    str | None, _flag("--field", "NAME", "The column to read. Default: adjusted close, then close.")
]
DateColumn = Annotated[str | None, _flag("--date-column", "NAME", "The column of dates.")]
AssetColumn = Annotated[
    str | None, _flag("--asset-column", "NAME", "The column of tickers in a long file.")
]
DayFirst = Annotated[
    bool | None, _flag("--dayfirst/--monthfirst", None, "How to read a date such as 01/02/2024.")
]
Decimal = Annotated[str | None, _flag("--decimal", ".|,", "The decimal mark.")]
Delimiter = Annotated[str | None, _flag("--delimiter", "CHAR", "What separates the cells.")]
Encoding = Annotated[str | None, _flag("--encoding", "NAME", "The text encoding, as in cp1250.")]
Missing = Annotated[
    list[str] | None, _flag("--missing", "TEXT", "Another spelling of 'no value'. Repeatable.")
]
Sheet = Annotated[str | None, _flag("--sheet", "NAME", "The sheet of a workbook.")]
Timezone = Annotated[
    str | None, _flag("--timezone", "ZONE", "Convert stamps that have a UTC offset to this zone.")
]


class Flags:
    """A dataclass whose fields `reads_files` turns into flags."""


@dataclasses.dataclass(frozen=True)
class Reading(Flags):
    """The reading flags as given; each field is the `read_returns` argument of that name."""

    input: Input = None
    field: Field = None
    date_column: DateColumn = None
    asset_column: AssetColumn = None
    dayfirst: DayFirst = None
    decimal: Decimal = None
    delimiter: Delimiter = None
    encoding: Encoding = None
    missing: Missing = None
    sheet: Sheet = None
    timezone: Timezone = None

    def given(self) -> dict[str, Any]:
        """The flags that were set, as plain keyword arguments."""
        flags = {**vars(self), "input": self.input and str(self.input)}
        return {name: value for name, value in flags.items() if value is not None}

    def returns(self, files: Sequence[Path]) -> "tuple[pd.DataFrame, list[str]]":
        """The returns in the files, and notes on how they were read."""
        from jaxvol.data import read_returns

        return read_returns(files, **self.given())

    def ranges(self, files: Sequence[Path]) -> "pd.DataFrame":
        """Parkinson's variances, from the highs and lows in the files. A flat bar has none."""
        from jaxvol.data import parkinson, read_table

        flags = {k: x for k, x in self.given().items() if k not in ("field", "input")}
        try:
            with warnings.catch_warnings(action="ignore"):  # Reading the closes has warned.
                high, low = (read_table(files, field=x, **flags) for x in ("high", "low"))
        except InputError as error:
            raise InputError(f"--realized range needs each day's high and low: {error}") from None
        variances: Any = parkinson(high, low)
        return variances.where(variances > 0)

    def table(self, file: Path | str) -> "pd.DataFrame":
        """A second table, such as realized variances, under the flags that concern spelling.

        The flags that name a column or a sheet describe the main files only.
        """
        from jaxvol.data import read_table

        spelling = ("dayfirst", "decimal", "delimiter", "encoding", "missing", "timezone")
        return read_table(file, **{k: v for k, v in self.given().items() if k in spelling})


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each group of `Flags` in place of the command's parameter."""
    own = inspect.signature(command, eval_str=True).parameters
    groups = {
        name: kind
        for name, parameter in own.items()
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, Flags)
    }
    flags = {name: inspect.signature(kind).parameters for name, kind in groups.items()}
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for each in (own, *reversed(flags.values()))
        for parameter in each.values()
        if parameter.name not in groups
    ]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        for name, kind in groups.items():
            arguments[name] = kind(**{flag: arguments.pop(flag, None) for flag in flags[name]})
        command(**arguments)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
