"""`jaxvol fit` and `jaxvol forecast`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli import shared
from jaxvol.cli.names import build_models
from jaxvol.cli.options import Reading, reads_files

ModelName = Annotated[str, typer.Option(help="Such as gjr-t; `jaxvol models` lists them.")]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as CSV.")]


@reads_files
def fit(
    reading: Reading,
    files: shared.Files = None,
    model: ModelName = "garch",
    out: Out = None,
    summary: Annotated[bool, typer.Option("--summary", help="Also print standard errors.")] = False,
    save: Annotated[Path | None, typer.Option(metavar="DIR", help="Save it for jv.load.")] = None,
    realized: shared.Realized = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    device: shared.Device = None,
    dtype: shared.Dtype = "float64",
) -> None:
    """Fit one model to every asset, and print the parameters."""
    (built,) = build_models([model], network, hours).values()
    shared.keep_inputs([out], shared.input_files(files, realized, network))
    inputs = shared.read_inputs(files, reading, realized)
    result = jv.fit(built, **inputs, loss=loss, device=device, dtype=dtype)
    # What the assets of a joint model share is repeated on each row, so that one table has it all.
    by_lane = {x.name: x.iloc[0] if built.joint else x for x in (result.loglik, result.status)}
    table = result.params.assign(**result.common).assign(**by_lane).rename_axis("asset")
    shared.deliver(table, out)
    if summary:
        typer.echo(f"\n{result.summary()}")
    if save is not None:
        result.save(save)


@reads_files
def forecast(
    reading: Reading,
    files: shared.Files = None,
    model: ModelName = "garch",
    horizon: Annotated[int, typer.Option(min=1, help="How many steps ahead.")] = 1,
    out: Out = None,
    target: Annotated[
        str | None,
        typer.Option(
            help="variance (default), volatility, mean, cumulative_variance, covariance..."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="For forecasts that are simulated.")] = 0,
    realized: shared.Realized = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    device: shared.Device = None,
    dtype: shared.Dtype = "float64",
) -> None:
    """Fit one model, and forecast every asset from the last row."""
    from jaxvol.api.forecast import as_of_text

    (built,) = build_models([model], network, hours).values()
    shared.keep_inputs([out], shared.input_files(files, realized, network))
    inputs = shared.read_inputs(files, reading, realized)
    horizons = range(1, horizon + 1) if getattr(built, "direct", False) else (1,)
    result = jv.fit(built, **inputs, horizons=horizons, loss=loss, device=device, dtype=dtype)
    target = target or built.targets[0]
    ahead = result.forecast(horizon, seed=seed)
    table = ahead.target(target)
    origin = as_of_text(ahead.as_of)
    typer.echo(f"Forecasts of the {target}, in the units of the returns, {origin}.", err=True)
    shared.deliver(table, out)
