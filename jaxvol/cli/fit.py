"""`jaxvol fit` and `jaxvol forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxvol.cli import shared
from jaxvol.cli.fitting import AllowGaps, Fitting, Redo, Save, Update
from jaxvol.cli.options import Reading, reads_files
from jaxvol.errors import InputError, name_some
from jaxvol.limits import checked_horizon

if TYPE_CHECKING:
    import pandas as pd

_ANNUAL = "annual_volatility"

ModelName = Annotated[
    str | None, typer.Option(help="Default: garch. `jaxvol models` lists them all.")
]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as CSV.")]


@reads_files
def fit(
    reading: Reading,
    files: shared.Files = None,
    model: ModelName = None,
    out: Out = None,
    summary: Annotated[bool, typer.Option("--summary", help="Also print standard errors.")] = False,
    save: Save = None,
    update: Update = None,
    redo: Redo = False,
    allow_gaps: AllowGaps = False,
    realized: shared.Realized = None,
    measures: shared.Measures = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
) -> None:
    """Fit one model to every asset, and print the parameters."""
    settings = (realized, network, hours, loss, device, dtype)
    fitting = Fitting(model, "garch", *settings, update, redo, save, allow_gaps)
    shared.keep_inputs([out], shared.input_files(files, realized, network, measures))
    built, inputs = fitting.model, shared.read_inputs(files, reading, realized, measures).inputs
    result = fitting.fit(inputs)
    # What the assets of a joint model share is repeated on each row, so that one table has it all.
    by_lane = {x.name: x.iloc[0] if built.joint else x for x in (result.loglik, result.status)}
    table = result.params.assign(**result.common).assign(**by_lane).rename_axis("asset")
    shared.deliver(table, out)
    if summary:
        typer.echo(f"\n{result.summary()}")


@reads_files
def forecast(
    reading: Reading,
    files: shared.Files = None,
    model: ModelName = None,
    horizon: Annotated[int, typer.Option(min=1, help="How many steps ahead.")] = 1,
    out: Out = None,
    target: Annotated[
        str | None,
        typer.Option(
            help="variance (default), volatility, mean, cumulative_variance, covariance..."
        ),
    ] = None,
    annual: Annotated[
        bool,
        typer.Option("--annual", help="Give the volatility a year, on each asset's own calendar."),
    ] = False,
    as_of: Annotated[
        bool, typer.Option("--with-as-of", help="Add a column with the date of the last return.")
    ] = False,
    seed: Annotated[int, typer.Option(help="For forecasts that are simulated.")] = 0,
    save: Save = None,
    update: Update = None,
    redo: Redo = False,
    allow_gaps: AllowGaps = False,
    realized: shared.Realized = None,
    measures: shared.Measures = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
) -> None:
    """Fit one model, and forecast every asset from the last row."""
    from jaxvol.api.arguments import check_forecast_size
    from jaxvol.api.fit.estimating import PATHS
    from jaxvol.api.fit.forecast import as_of_text
    from jaxvol.report.text import label

    steps = range(1, checked_horizon(horizon, "--horizon") + 1)
    if annual and target not in (None, "volatility", _ANNUAL):
        raise InputError(f"--annual gives the volatility, so it takes no --target {target}")
    settings = (realized, network, hours, loss, device, dtype)
    fitting = Fitting(model, "garch", *settings, update, redo, save, allow_gaps)
    shared.keep_inputs([out], shared.input_files(files, realized, network, measures))
    built, inputs = fitting.model, shared.read_inputs(files, reading, realized, measures).inputs
    data = inputs["realized" if inputs["returns"] is None else "returns"]
    check_forecast_size(built, steps, PATHS, data.shape[1])
    result = fitting.fit(inputs, horizons=steps if built.direct else (1,))
    target = _ANNUAL if annual else target or built.targets[0]
    ahead = result.forecast(horizon, seed=seed)
    table = ahead.target(target)
    if as_of:
        table = table.copy()
        table.insert(0, "as_of", label(ahead.as_of.dropna().max()), allow_duplicates=True)
    origin = as_of_text(ahead.as_of)
    subject = "annual volatility" if target == _ANNUAL else target
    typer.echo(f"Forecasts of the {subject}, in the units of the returns, {origin}.", err=True)
    if target == _ANNUAL:
        typer.echo(f"Observations a year: {_calendars(ahead.observations_per_year)}.", err=True)
    shared.deliver(table, out)


def _calendars(counts: "pd.Series") -> str:
    """'252 for A, B; 365 for C'."""
    from jaxvol.data import printable

    groups = counts.groupby(counts).groups.items()
    return "; ".join(f"{n:g} for {name_some(map(printable, assets), 3)}" for n, assets in groups)
