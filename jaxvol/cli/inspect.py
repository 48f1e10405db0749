"""`jaxvol inspect`: show how files are read, and what in them may spoil a fit."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxvol.cli.options import Files, Reading, reads_files

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 40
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
    everything: Annotated[
        bool, typer.Option("--all", help=f"List everything, not {_MOST_SHOWN} lines a section.")
    ] = False,
) -> None:
    """Show how files are read: spans, gaps, stale prices and likely splits."""
    from jaxvol.data import printable, quality
    from jaxvol.data.reading import make_options, read_contents, settle_input
    from jaxvol.data.returns import check_prices
    from jaxvol.errors import InputError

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


def _span_lines(spans: "pd.DataFrame") -> list[str]:
    from jaxvol.data import printable

    rows = [["Asset", "First", "Last", "Values", "Empty between"]]
    for asset, *cells in spans.itertuples():
        texts = ("-" if cell is None else str(cell).removesuffix(" 00:00:00") for cell in cells)
        rows.append([printable(asset), *texts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
