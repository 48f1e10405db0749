"""`jaxvol backtest` and `jaxvol report`."""

import contextlib
import time
from collections.abc import Sequence
from functools import partial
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
    from jaxvol.store.run_outputs import Writer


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
            shared.input_files(files, realized, network),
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
    from jaxvol.store.run_outputs import REPORT, write_outputs

    run = jv.load(folder)
    if not isinstance(run, jv.Backtest):
        raise InputError(f"{folder} holds a fit, and a report needs a backtest")
    if out is None:
        write_outputs(folder, {REPORT: run.report})
    typer.echo(f"Report: {folder / REPORT if out is None else run.report(out)}")


def _connect(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs the dask extra: pip install '.[dask]'") from None
    return Client(scheduler)


def run_and_show(
    models: dict[str, Any], out: Path | None, inputs: Sequence[Path] = (), **arguments: Any
) -> None:
    from jaxvol.store.run_outputs import REPORT, write_outputs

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
        writers = {**_tables(run), REPORT: run.report}
        shared.keep_inputs((out / name for name in writers), inputs)
        write_outputs(out, writers)
        typer.echo(f"Report: {out / REPORT}")


def _tables(run: "Backtest") -> "dict[str, Writer]":
    """Each table is made when it is written, so that one is in memory at a time."""
    from jaxvol.data import write_csv

    def scores(loss: str, horizon: int, target: str, path: Path) -> None:
        write_csv(run.scores(loss, horizon, target=target).rename_axis("asset"), path)

    def forecasts(name: str, horizon: int, target: str, path: Path) -> None:
        write_csv(run.forecasts(name, target, horizon), path)

    writers: dict[str, Writer] = {}
    for number, (target, loss) in enumerate(run.usual_losses().items()):
        for horizon in run.horizons:
            suffix = f"-{target}" * (number > 0) + f"-h{horizon}" * (len(run.horizons) > 1)
            writers[f"scores{suffix}.csv"] = partial(scores, loss, horizon, target)
            for name, model in run.models.items():
                if target in model.targets and target != "covariance":
                    writers[f"{name}{suffix}.csv"] = partial(forecasts, name, horizon, target)
    return writers
