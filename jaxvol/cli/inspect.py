"""`jaxvol inspect`."""

import typer

from jaxvol.cli.options import Files, Reading, reads_files


@reads_files
def inspect(files: Files, reading: Reading) -> None:
    """Show how files are read."""
    typer.echo("\n".join(reading.returns(files)[1]))
