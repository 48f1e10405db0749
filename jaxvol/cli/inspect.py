"""`jaxvol inspect`: show how files are read, and what in them may spoil a fit."""

import itertools
import math
from typing import TYPE_CHECKING, Annotated

import typer

from jaxvol.cli.options import Files, Reading, reads_files
from jaxvol.cli.positions import BookReading

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.holdings.entry import Entry

_MOST_SHOWN = 40
_LAST = {"position": 1, "lot": 2, "earlier date": 3}
_HEADINGS = {
    "split": "Jumps that look like unadjusted splits",
    "jump": "Other large jumps",
    "units": "Changes of unit",
    "stale": "Stale prices",
    "gap": "Gaps",
}


@reads_files
def inspect(
    files: Files,
    reading: Reading,
    book: BookReading,
    everything: Annotated[
        bool, typer.Option("--all", help=f"List everything, not {_MOST_SHOWN} lines a section.")
    ] = False,
) -> None:
    """Show how files are read: spans, gaps, stale prices, likely splits, and positions."""
    from jaxvol.data import printable, quality
    from jaxvol.data.reading import make_options, read_contents, settle_input
    from jaxvol.data.returns import check_prices
    from jaxvol.errors import InputError

    book.check()
    options = make_options(returns_wanted=True, **reading.given())
    contents = read_contents(files, options)
    table, kind = contents.table, None
    try:
        table, kind = settle_input(contents, options.input)
    except InputError as doubt:  # Realized variances are neither, and still worth a look.
        contents.notes.alert(f"Checked for gaps only: {doubt}.")
    for note in contents.notes:
        typer.echo(printable(note.text))

    def show(heading: str, lines: list[str]) -> None:
        shown = lines if everything else lines[:_MOST_SHOWN]
        typer.echo("\n".join(["", heading, *shown]))
        if len(shown) < len(lines):
            typer.echo(f"  and {len(lines) - len(shown)} more; --all lists them")

    heading, *rows = _span_lines(quality.spans(table))
    show(heading, rows)
    findings = quality.find_faults(table, kind)
    for fault, title in _HEADINGS.items():
        lines = [f"  {printable(f.asset)}: {f.text}" for f in findings if f.kind == fault]
        if lines or (fault not in ("jump", "units") and (kind or fault == "gap")):
            show(f"{title}: {len(lines) or 'none found'}", lines)
    if kind == "prices":
        check_prices(table)
    if book.positions:
        prices = table if kind == "prices" else None
        statement = book.statement(table.columns, prices, reading, book.exchange(prices, reading))
        typer.echo("\n".join(["", *(printable(note.text) for note in statement.notes)]))
        for file, entries in itertools.groupby(statement.entries, lambda entry: entry.file):
            rows_read = list(entries)
            heading, *rows = _position_lines(rows_read)
            if not everything and len(rows) > _MOST_SHOWN:  # The unusual rows must not be cut off.
                order = sorted(range(len(rows)), key=lambda i: _LAST.get(rows_read[i].kind, 0))
                rows = [rows[i] for i in order]
            show(f"{printable(file)}\n{heading}", rows)
        statement.check()


def _position_lines(entries: "list[Entry]") -> list[str]:
    from jaxvol.data import printable

    rows = [["Line", "In the file", "Read as", "Asset", "Value", "How"]]
    for entry in entries:
        written = entry.ticker or entry.text("name") or next(filter(None, entry.cells), "")
        asset = "" if entry.asset is None else entry.asset
        value = "" if math.isnan(entry.size) else f"{entry.size:z,.2f}"
        cells = (entry.line, written[:32], entry.kind, asset, value, entry.remark.partition(";")[0])
        rows.append([printable(cell) for cell in cells])
    return _aligned(rows, "><<<><")


def _span_lines(spans: "pd.DataFrame") -> list[str]:
    from jaxvol.data import printable

    rows = [["Asset", "First", "Last", "Values", "Empty between"]]
    for asset, *cells in spans.itertuples():
        texts = ("-" if cell is None else str(cell).removesuffix(" 00:00:00") for cell in cells)
        rows.append([printable(asset), *texts])
    return _aligned(rows, "<>>>>")


def _aligned(rows: list[list[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]
