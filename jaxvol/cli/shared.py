"""Flags and output that the estimating commands share."""

import atexit
import contextvars
import gc
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxvol.cli.options import Reading
from jaxvol.errors import InputError, name_some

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
RANGE = "range"
Realized = Annotated[
    str | None,
    typer.Option(
        metavar="FILE|range",
        help="Realized variances, in the returns' units squared. The word range takes them from "
        "the highs and lows in the files, as a help to the models that can use them.",
    ),
]
Measures = Annotated[
    list[str] | None,
    typer.Option(
        "--measure", metavar="NAME=FILE", help="quarticity, bipower or downside. Repeatable."
    ),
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
Dtype = Annotated[str | None, typer.Option(help="float64 (the default) or float32.")]

_MOST_ROWS = 60


class Session(NamedTuple):
    """The running command, for the record in its report."""

    command: str
    warnings: list[str]


SESSION: contextvars.ContextVar[Session] = contextvars.ContextVar("session")


def session() -> Session:
    return SESSION.get(Session("", []))


def about(
    files: Sequence[Path] | None, realized: str | None = None, positions: Sequence[Path] | None = ()
) -> dict[str, str]:
    """The record of what a report was made from."""
    found = {
        "Input": name_some(files or (), 5),
        "Realized": realized,
        "Positions": name_some(positions or (), 5),
        "Command": session().command,
    }
    return {heading: text for heading, text in found.items() if text}


class Market(NamedTuple):
    inputs: dict[str, Any]
    """The keyword arguments `returns`, `realized` and perhaps `measures`."""
    prices: "pd.DataFrame | None"


def read_inputs(
    files: list[Path] | None,
    reading: Reading,
    realized: str | None,
    measures: list[str] | None = None,
) -> Market:
    """How the files were read is printed."""
    from jaxvol.data.reading import read_market

    if not files and realized in (None, RANGE):
        raise InputError("give a FILE of prices or returns, or --realized FILE")
    returns, notes, prices = read_market(files, **reading.given()) if files else (None, [], None)
    for note in notes:
        typer.echo(note, err=True)
    inputs = {"returns": returns, "realized": None}
    if realized == RANGE:
        if prices is None:
            raise InputError("--realized range needs files of prices, with highs and lows")
        inputs["realized"] = reading.ranges(files or []).reindex(columns=prices.columns)
        typer.echo("Took Parkinson's range variances from the highs and lows.", err=True)
    elif realized is not None:
        inputs["realized"] = reading.table(realized)
    if measures:
        inputs["measures"] = {name: reading.table(x) for name, x in _measures(measures).items()}
    return Market(inputs, prices)


def _measures(texts: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=")[::2] for text in texts or ()]
    if not all(name and file for name, file in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError(f"--measure takes NAME=FILE, once for each name; got {texts}")
    return dict(pairs)


def whole_numbers(flag: str, text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 1,5; got {text!r}") from None


def input_files(
    files: list[Path] | None,
    realized: str | None,
    network: str | None,
    measures: list[str] | None = None,
) -> list[Path]:
    """Every file that a command reads, with folders and patterns expanded."""
    from jaxvol.data.reader.request import Notes
    from jaxvol.data.reader.sources import find_files

    sources: list[Any] = [*(files or []), *_measures(measures).values()]
    sources += [realized] if realized not in (None, RANGE) else []
    found = find_files(sources, Notes()) if sources else []
    return found + ([Path(network)] if network and os.path.isfile(network) else [])


def keep_inputs(outputs: Iterable[Path | None], inputs: Sequence[Path]) -> None:
    """Refuse to write over an input, under whatever name or link."""
    for out in filter(None, outputs):
        # Writing makes the missing folders of a path such as new/../prices.csv.
        target = out.resolve()
        if target.exists() and any(target.samefile(file) for file in inputs):
            raise InputError(f"{out} is an input, and would be replaced; choose another --out")


def prepare_process() -> None:
    # Python's last collections, over all that JAX and pandas define, would take half a second.
    atexit.register(gc.freeze)
    # A legacy code page, as of a log file on Windows, gets an escape for a letter that it lacks.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _as_printed(name: object) -> str:
    """Escaped before the table is laid out, so that its columns stay in line."""
    from jaxvol.data import printable

    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(name).encode(encoding, "backslashreplace").decode(encoding)


def show(table: "pd.DataFrame", heading: str = "", digits: int = 5) -> None:
    text = table.rename(index=_as_printed, columns=_as_printed).to_string(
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
