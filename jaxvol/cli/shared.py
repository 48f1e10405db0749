"""Flags and output that the estimating commands share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli.options import Reading
from jaxvol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Files = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="FILE...",
        help="Prices or returns. Models of realized variance alone need none.",
        show_default=False,
    ),
]
Realized = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Realized variances, in the returns' units squared."),
]
Loss = Annotated[str | None, typer.Option(help="Fit on qlike or mse instead of the likelihood.")]
Network = Annotated[
    str | None,
    typer.Option(help="threshold:DENSITY, nearest:K, inverse:DISTANCE, or a CSV edge list."),
]
Hours = Annotated[
    list[str] | None, typer.Option(help="MARKET=Asia/Tokyo,09:00,15:00 for nar-garch. Repeatable.")
]
Device = Annotated[str | None, typer.Option(help="cpu, gpu or gpu:N. Default: GPUs, if any.")]
Dtype = Annotated[str, typer.Option(help="float64 or float32.")]

_MOST_ROWS = 60


def read_inputs(
    files: list[Path] | None, reading: Reading, realized: Path | None
) -> dict[str, Any]:
    """The keyword arguments `returns` and `realized`. How the files were read is printed."""
    if not files and realized is None:
        raise InputError("give a FILE of prices or returns, or --realized FILE")
    returns, notes = reading.returns(files) if files else (None, [])
    for note in notes:
        typer.echo(note, err=True)
    return {"returns": returns, "realized": None if realized is None else reading.table(realized)}


def input_files(files: list[Path] | None, realized: Path | None, network: str | None) -> list[Path]:
    """Every file that a command reads, with folders and patterns expanded."""
    from jaxvol.data.reader.request import Notes
    from jaxvol.data.reader.sources import find_files

    sources = [*(files or []), *([realized] if realized else [])]
    found = find_files(sources, Notes()) if sources else []
    return found + ([Path(network)] if network and os.path.isfile(network) else [])


def keep_inputs(outputs: Iterable[Path | None], inputs: Sequence[Path]) -> None:
    """Refuse to write over an input, under whatever name or link."""
    for out in filter(None, outputs):
        # Writing makes the missing folders of a path such as new/../prices.csv.
        target = out.resolve()
        if target.exists() and any(target.samefile(file) for file in inputs):
            raise InputError(f"{out} is an input, and would be replaced; choose another --out")


def show(table: "pd.DataFrame", heading: str = "", digits: int = 5) -> None:
    from jaxvol.data import printable

    text = table.rename(index=printable, columns=printable).to_string(
        float_format=lambda x: f"{x:.{digits}g}", na_rep="-"
    )
    typer.echo(f"\n{heading}\n{text}" if heading else text)


def deliver(table: "pd.DataFrame", out: Path | None) -> None:
    """Print a table; with `out`, write it and print only its start."""
    from jaxvol.data import printable, write_csv

    if out is None:
        show(table)
        return
    write_csv(table, out)
    if table.shape[1] <= _MOST_ROWS:
        show(table.head(_MOST_ROWS))
    typer.echo(f"Wrote {len(table)} rows to {printable(out)}")
