"""`jaxvol backtest` and `jaxvol report`."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol as jv
from jaxvol.checks import tail_level
from jaxvol.cli import shared
from jaxvol.cli.book_tests import BookTests, show_book
from jaxvol.cli.fitting import AllowGaps, Redo
from jaxvol.cli.names import build_models
from jaxvol.cli.options import Reading, reads_files
from jaxvol.cli.positions import BookReading
from jaxvol.cli.scenario_flags import ScenarioFlags
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.api.backtest.result import Backtest
    from jaxvol.report.content import Validation
    from jaxvol.store.run_outputs import Writer

Level = Annotated[float, typer.Option(help="The tail of the value at risk that is tested.")]


@reads_files
def backtest(
    reading: Reading,
    book: BookReading,
    scenarios: ScenarioFlags,
    tests: BookTests,
    files: shared.Files = None,
    models: Annotated[
        str, typer.Option(help="Separated by commas; `jaxvol models` lists them.")
    ] = "garch,gjr-t,ewma",
    window: Annotated[int, typer.Option(help="Observations in an estimation window.")] = 1000,
    refit_every: Annotated[int, typer.Option(help="Observations between estimates.")] = 1,
    horizons: Annotated[str, typer.Option(help="Steps ahead, separated by commas.")] = "1",
    expanding: Annotated[bool, typer.Option("--expanding", help="Keep the old rows.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Save here. The same command resumes, or adds the files' new rows."
        ),
    ] = None,
    redo: Redo = False,
    allow_gaps: AllowGaps = False,
    level: Level = 0.01,
    realized: shared.Realized = None,
    measures: shared.Measures = None,
    loss: shared.Loss = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    seed: Annotated[int, typer.Option(help="For forecasts that are simulated.")] = 0,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
    workers: Annotated[
        int | None, typer.Option(help="Threads. Default: one a core, or two a GPU.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Forecast out of sample with several models, and rank them."""
    from jaxvol.data.holdings.entry import Kind, labels, of_kind

    ranges = realized == shared.RANGE
    built = build_models(models.split(","), network, hours, ranges)
    steps, level = shared.whole_numbers("--horizons", horizons), tail_level(level)
    if ranges and loss is not None:
        raise InputError("--loss would fit the models to the ranges, which leave out the night")
    book.check()
    tests.check(scenarios, has_book=bool(book.positions))
    market = shared.read_inputs(files, reading, realized, measures)
    sources = [*(files or []), *book.files]
    record: dict[str, Any] = {
        "about": shared.about(files, realized, book.positions),
        "level": level,
        "positions": None,
    }
    if book.positions:
        holdings = book.read(market, reading, dated=False if tests.hold_latest else None)
        market.inputs["returns"], record["positions"] = holdings.returns, holdings.positions
        risk = tests.keywords() | scenarios.keywords(holdings.returns.columns)
        risk |= {"seed": seed} if seed else {}
        risk |= {"linear": True} if reading.input == "levels" else {}
        record |= {"risk": risk} if risk else {}
        if skipped := of_kind(holdings.statement.entries, Kind.SKIPPED):
            record["about"]["Skipped"] = labels(skipped)
    with _connect(scheduler) as client:
        run_and_show(
            built,
            out,
            record,
            shared.input_files(sources, realized, network, measures),
            **market.inputs,
            proxy="returns" if ranges else None,
            redo=redo,
            allow_gaps=allow_gaps,
            window=window,
            refit_every=refit_every,
            horizons=steps,
            expanding=expanding,
            loss=loss,
            seed=seed,
            device=device,
            dtype=dtype or "float64",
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
    from jaxvol.store.recorded_book import positions_of
    from jaxvol.store.run_outputs import REPORT, report_options, write_outputs

    run, options = jv.load(folder), report_options(folder)
    if not isinstance(run, jv.Backtest):
        raise InputError(f"{folder} holds a fit, and a report needs a backtest")
    options["positions"] = positions_of(options.get("positions"), folder)

    def write(path: Path) -> Path:
        return run.report(path, **options)

    if out is None:
        write_outputs(folder, {REPORT: write})
    typer.echo(f"Report: {folder / REPORT if out is None else write(out)}")


def _connect(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs the dask extra: pip install '.[dask]'") from None
    return Client(scheduler)


def run_and_show(
    models: dict[str, Any],
    out: Path | None,
    record: Mapping[str, Any],
    inputs: Sequence[Path] = (),
    **arguments: Any,
) -> None:
    """`record` holds the options of the report, which `jaxvol report` will use again."""
    from jaxvol.api.backtest.reported_book import held_book
    from jaxvol.report.assembly import TITLE, write_report
    from jaxvol.report.text import merged
    from jaxvol.report.validation import validate
    from jaxvol.store.recorded_book import record_of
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
    level, positions = record.get("level", 0.01), record.get("positions")
    book = held_book(run.returns, positions, record.get("risk"), run.units)
    validation = validate(run, level, book)
    if book is not None:
        show_book(validation)
        _show_risk(validation)
    shared.show(
        counts.loc[:, counts.any()],
        f"{counts.to_numpy().sum():,} fits on {len(run.assets)} assets in {seconds:.1f} s",
    )
    for target, loss in run.usual_losses().items():
        for horizon in run.horizons:
            heading = f"{loss.upper()} of the {target} forecast at horizon {horizon}, best first"
            shared.show(merged(run.ranking(loss, horizon, target=target)), heading)
    typer.echo(
        "\npvalue: Diebold-Mariano against the best. in_set: in the 90% model confidence set."
    )
    if book is None:
        _show_risk(validation)
    if out is not None:
        options = (TITLE, None, None, level, book, run.units, record["about"], validation)
        recorded, writers = record_of(positions)
        writers |= _tables(run) | _book_table(validation)
        writers[REPORT] = lambda path: write_report(run, path, *options)
        shared.keep_inputs((out / name for name in writers), inputs)
        write_outputs(out, writers, report={**record, "positions": recorded})
        typer.echo(f"Report: {out / REPORT}")


def _show_risk(validation: "Validation") -> None:
    import pandas as pd

    from jaxvol.report import verdict
    from jaxvol.report.content import TESTS
    from jaxvol.report.text import percent

    if not validation.assets:
        return
    tests = dict(zip(TESTS, ("wrong rate", "clustered", "ES too small"), strict=True))
    rows = {
        name: {
            "breached": percent(x.rate, 2),
            **{heading: verdict.rejected(x.tests[test]) for test, heading in tests.items()},
            "green/yellow/red": "/".join(map(str, x.zones)),
        }
        for name, x in validation.assets.items()
    }
    heading = f"{verdict.on_risk(validation).topic}, and the assets that its tests reject"
    shared.show(pd.DataFrame(rows).T, heading)
    for name, coverage in validation.assets.items():
        typer.echo(f"{name}: {verdict.finding(coverage, validation.level)}.")


def _book_table(validation: "Validation") -> "dict[str, Writer]":
    import pandas as pd

    from jaxvol.data import write_csv
    from jaxvol.report.validation import BOOK

    if not (tracks := {key: x.tracks[BOOK] for key, x in validation.portfolio.items()}):
        return {}
    table = pd.concat(tracks, names=["model", "method", "horizon", "date"])
    return {"book-risk.csv": partial(write_csv, table)}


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
