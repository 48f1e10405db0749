"""`jaxvol risk`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli import risk_folder, shared
from jaxvol.cli.fitting import AllowGaps, Fitting, Redo, Save, Update
from jaxvol.cli.options import Files, Reading, reads_files
from jaxvol.cli.positions import BookReading
from jaxvol.cli.risk_tables import show_night
from jaxvol.cli.scenario_flags import ScenarioFlags, period
from jaxvol.errors import InputError


@reads_files
def risk(
    files: Files,
    reading: Reading,
    book: BookReading,
    scenarios: ScenarioFlags,
    model: Annotated[
        str | None,
        typer.Option(help="Default: panel, or panel-covariance for the methods normal and t."),
    ] = None,
    horizon: Annotated[
        str, typer.Option(help="Days, separated by commas. One day is always given too.")
    ] = "10",
    level: Annotated[float, typer.Option(help="The tail of the value at risk.")] = 0.01,
    es_level: Annotated[float, typer.Option(help="The tail of the expected shortfall.")] = 0.025,
    method: Annotated[str, typer.Option(help="historical, normal or t.")] = "historical",
    paths: Annotated[
        int, typer.Option("--scenarios", "--paths", help="How many scenarios are drawn.")
    ] = 10_000,
    seed: Annotated[int, typer.Option(help="Of the random draws.")] = 0,
    window: Annotated[
        int | None, typer.Option(min=2, help="Use only the last so many returns.")
    ] = None,
    group_by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Add the risk of each group in this column of positions."
        ),
    ] = None,
    stress: Annotated[
        list[str] | None,
        typer.Option(
            metavar="START:END", help="Add the loss if these days came again. Repeatable."
        ),
    ] = None,
    export_scenarios: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each held asset's return in every scenario."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV files, JSON and a report here.")
    ] = None,
    save: Save = None,
    update: Update = None,
    redo: Redo = False,
    allow_gaps: AllowGaps = False,
    realized: shared.Realized = None,
    network: shared.Network = None,
    hours: shared.Hours = None,
    device: shared.Device = None,
) -> None:
    """Measure the value at risk and expected shortfall of a book."""
    from jaxvol.api.arguments import check_scenarios
    from jaxvol.api.book.settings import check_settings
    from jaxvol.data import write_csv
    from jaxvol.data.holdings.groups import groups_of
    from jaxvol.report.book import TITLE, write_report
    from jaxvol.report.change import change_since, earlier_night

    if not book.positions:
        raise InputError("give --positions FILE, with a ticker and a market value on each row")
    if reading.input == "levels":
        raise InputError("a position is revalued by its return, so risk takes no --input levels")
    if window is not None and update is not None:
        raise InputError("a saved fit keeps its own rows, so --update takes no --window")
    book.check()
    periods = list(dict.fromkeys(map(period, stress or ())))
    days = [1, *shared.whole_numbers("--horizon", horizon)]
    check_settings(days, level, es_level, method, paths, scenarios.filter or "auto")
    usual = "panel" if method == "historical" else "panel-covariance"
    fitting = Fitting(
        model, usual, realized, network, hours, None, device, None, update, redo, save, allow_gaps
    )
    outputs = [out / name for name in risk_folder.FILES] if out else []
    if export_scenarios and export_scenarios.resolve() in [path.resolve() for path in outputs]:
        raise InputError(f"--out writes {export_scenarios} itself; export under another name")
    sources = shared.input_files([*files, *book.files], realized, network)
    shared.keep_inputs([*outputs, export_scenarios], sources)
    last_run = risk_folder.last_run(out, save or update) if out else None

    market = shared.read_inputs(files, reading, realized)
    holdings = book.read(market, reading)
    check_scenarios(fitting.model, days, paths, holdings.positions, holdings.returns.shape[1])
    keywords = scenarios.keywords(holdings.returns.columns)
    groups = None if group_by is None else groups_of(holdings.statement.entries, group_by)
    fit = fitting.fit(market.inputs | {"returns": holdings.returns.iloc[-(window or 0) :]})
    settings = (days, level, es_level, method, seed)
    result = jv.risk(fit, holdings.positions, *settings, paths=paths, groups=groups, **keywords)

    night = result.to_dict()
    night |= {"paths": paths, "window": window, "group_by": group_by}
    night["base"] = book.base and book.base.upper()
    night["stress"] = [result.stress(*dates).to_dict() for dates in periods]
    night["previous"] = before = earlier_night(last_run, night["as_of"])
    night["change"] = before and change_since(before, night, result, fit.returns, holdings.priced)
    if export_scenarios is not None:
        write_csv(result.scenario_returns(), export_scenarios)
    show_night(result, night)
    if out is not None:
        about, warnings = shared.about(files, realized, book.positions), shared.session().warnings
        night["notes"] = list(dict.fromkeys([*night["notes"], *warnings]))
        night |= {name.lower(): text for name, text in about.items() if name != "Positions"}
        page = partial(write_report, result, fit.model, fit.returns.index)
        risk_folder.write_folder(
            out, result, night, lambda path: page(path, TITLE, about, warnings, night)
        )
        typer.echo(f"\nReport: {out / risk_folder.REPORT}")
