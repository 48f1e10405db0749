"""Flags and output that the estimating commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli.options import Reading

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
    from jaxvol.errors import InputError

    if not files and realized is None:
        raise InputError("give a FILE of prices or returns, or --realized FILE")
    returns, notes = reading.returns(files) if files else (None, [])
    for note in notes:
        typer.echo(note, err=True)
    return {"returns": returns, "realized": None if realized is None else reading.table(realized)}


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
