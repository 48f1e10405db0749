"""`jaxvol backtest` and `jaxvol report`."""

import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol as jv
from jaxvol.cli import shared
from jaxvol.cli.names import build_models
from jaxvol.cli.options import Reading, reads_files
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.api.results import Backtest


@reads_files
def backtest(
    reading: Reading,
    files: shared.Files = None,
    models: Annotated[
        str, typer.Option(help="Separated by commas; `jaxvol models` lists them.")
    ] = "garch,gjr-t,ewma",
    window: Annotated[int, typer.Option(help="Observations in an estimation window.")] = 1000,
    refit_every: Annotated[int, typer.Option(help="Observations between estimates.")] = 1,
    horizons: Annotated[str, typer.Option(help="Steps ahead, separated by commas.")] = "1",
    expanding: Annotated[bool, typer.Option("--expanding", help="Keep the old rows.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save here. The same command resumes.")
    ] = None,
    realized: shared.Realized = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    seed: Annotated[int, typer.Option(help="For forecasts that are simulated.")] = 0,
    device: shared.Device = None,
    dtype: shared.Dtype = "float64",
    workers: Annotated[int | None, typer.Option(help="Threads. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Forecast out of sample with several models, and rank them."""
    built = build_models(models.split(","), network, hours)
    try:
        steps = [int(step) for step in horizons.split(",")]
    except ValueError:
        raise InputError(f"--horizons takes whole numbers such as 1,5; got {horizons!r}") from None
    inputs = shared.read_inputs(files, reading, realized)
    with _connect(scheduler) as client:
        run_and_show(
            built,
            out,
            **inputs,
            window=window,
            refit_every=refit_every,
            horizons=steps,
            expanding=expanding,
            loss=loss,
            seed=seed,
            device=device,
            dtype=dtype,
            workers=workers,
            client=client,
        )


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a backtest.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: report.html in DIR.")
    ] = None,
) -> None:
    """Write the HTML report of a saved backtest."""
    run = jv.load(folder)
    if not isinstance(run, jv.Backtest):
        raise InputError(f"{folder} holds a fit, and a report needs a backtest")
    typer.echo(f"Report: {run.report(out or folder / 'report.html')}")


def _connect(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs the dask extra: pip install '.[dask]'") from None
    return Client(scheduler)


def run_and_show(models: dict[str, Any], out: Path | None, **arguments: Any) -> None:
    started = time.perf_counter()
    try:
        run = jv.backtest(models, out=out, **arguments)
    except (KeyboardInterrupt, OSError):
        if out is not None:
            typer.echo(
                f"Stopped. What had finished is in {out}; the same command resumes.", err=True
            )
        raise
    counts = run.status_counts()
    seconds = time.perf_counter() - started
    shared.show(
        counts.loc[:, counts.any()],
        f"{counts.to_numpy().sum():,} fits on {len(run.assets)} assets in {seconds:.1f} s",
    )
    for target, loss in run.usual_losses().items():
        for horizon in run.horizons:
            heading = f"{loss.upper()} of the {target} forecast at horizon {horizon}, best first"
            shared.show(run.ranking(loss, horizon, target=target), heading)
    typer.echo(
        "\npvalue: Diebold-Mariano against the best. in_set: in the 90% model confidence set."
    )
    if out is not None:
        _write_tables(run, out)
        typer.echo(f"Report: {run.report(out / 'report.html')}")


def _write_tables(run: "Backtest", out: Path) -> None:
    from jaxvol.data import write_csv

    for number, (target, loss) in enumerate(run.usual_losses().items()):
        for horizon in run.horizons:
            suffix = f"-{target}" * (number > 0) + f"-h{horizon}" * (len(run.horizons) > 1)
            scores = run.scores(loss, horizon, target=target).rename_axis("asset")
            write_csv(scores, out / f"scores{suffix}.csv")
            for name, model in run.models.items():
                if target in model.targets and target != "covariance":
                    write_csv(run.forecasts(name, target, horizon), out / f"{name}{suffix}.csv")
