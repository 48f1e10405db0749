"""The `jaxvol` command. Its modules import JAX and pandas inside functions, for a quick help."""

import shlex
import sys
import warnings
from typing import Annotated, Any

import typer

import jaxvol
from jaxvol.cli import backtest, demo, doctor, fit, inspect, names, risk, shared
from jaxvol.errors import InputError, JaxvolWarning

# Plain help, because importing rich's would double the time to show it.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    inspect.inspect,
    fit.fit,
    fit.forecast,
    risk.risk,
    backtest.backtest,
    backtest.report,
    names.models,
    doctor.doctor,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxvol {jaxvol.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Fit, forecast and backtest volatility models on whole panels, and measure a book's risk."""


def _complain(kind: str, message: object) -> None:
    from jaxvol.data.names import printable

    for line in str(message).splitlines():
        typer.echo(f"{kind}: {printable(line)}", err=True)


def main(arguments: list[str] | None = None) -> None:
    shared.prepare_process()
    show_others = warnings.showwarning
    said: list[str] = []
    command = shlex.join(["jaxvol", *(sys.argv[1:] if arguments is None else arguments)])
    shared.SESSION.set(shared.Session(command, said))

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, JaxvolWarning):
            # The tables, the ranking and the report may each come across the same trouble.
            new = [line for line in str(message).splitlines() if line not in said]
            said.extend(new)
            _complain("warning", "\n".join(new))
        else:
            show_others(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, prog_name="jaxvol")
        except (InputError, OSError) as error:
            _complain("error", error)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError as error:  # Within the limits, but too much for this machine.
            _complain("error", f"out of memory; ask for fewer paths, horizons or assets. {error}")
            sys.exit(1)
