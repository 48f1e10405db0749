"""`jaxvol risk`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxvol as jv
from jaxvol.cli import shared
from jaxvol.cli.fitting import AllowGaps, Fitting, Redo, Save, Update
from jaxvol.cli.options import Files, Reading, reads_files
from jaxvol.cli.positions import BookReading
from jaxvol.errors import InputError, name_some

if TYPE_CHECKING:
    from jaxvol.api.risk.result import Risk

_JSON = "risk.json"
# The JSON file comes last, so that a program which waits for it finds the others complete.
_FILES = ("risk.csv", "contributions.csv", "scenarios.csv", "worst.csv", "report.html", _JSON)
_SHOWN = 5


@reads_files
def risk(
    files: Files,
    reading: Reading,
    book: BookReading,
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
    from jaxvol.api.risk.entry import check_settings

    if not book.positions:
        raise InputError("give --positions FILE, with a ticker and a market value on each row")
    if reading.input == "levels":
        raise InputError("a position is revalued by its return, so risk takes no --input levels")
    if window is not None and update is not None:
        raise InputError("a saved fit keeps its own rows, so --update takes no --window")
    days = [1, *shared.whole_numbers("--horizon", horizon)]
    check_settings(days, level, es_level, method, paths)
    usual = "panel" if method == "historical" else "panel-covariance"
    fitting = Fitting(
        model, usual, realized, network, hours, None, device, None, update, redo, save, allow_gaps
    )
    if out is not None:
        sources = shared.input_files([*files, *book.positions], realized, network)
        shared.keep_inputs((out / name for name in _FILES), sources)
        _check_folder(out, save or update)
    market = shared.read_inputs(files, reading, realized)
    positions = book.read(market, reading)
    check_scenarios(fitting.model, days, paths, positions, market.inputs["returns"].shape[1])
    if window is not None:
        market.inputs["returns"] = market.inputs["returns"].iloc[-window:]
    result = jv.risk(
        fitting.fit(market.inputs), positions, days, level, es_level, method, seed, paths=paths
    )
    _show(result)
    if out is not None:
        about = shared.about(files, realized, book.positions)
        _write(result, out, about)
        typer.echo(f"\nReport: {out / 'report.html'}")


def _show(result: "Risk") -> None:
    from jaxvol.report.text import counted, label, money_for

    money, settings = money_for(result.positions.abs().sum()), result.settings
    names = {
        "value_at_risk": f"{100 * settings['level']:g}% VaR",
        "expected_shortfall": f"{100 * settings['es_level']:g}% ES",
    }
    table = result.summary().rename_axis(None).rename(index=lambda h: counted(h, "day"))
    table = table[list(names)].map(money).rename(columns=names).assign(scenarios=table["scenarios"])
    positions = result.positions
    heading = (
        f"Losses of {counted(len(positions), 'position')} (net {money(positions.sum())}, gross "
        f"{money(positions.abs().sum())}) as of {label(result.as_of)}, {settings['method']}"
    )
    shared.show(table, heading)
    cash, skipped = result.left_out["cash"], result.left_out["skipped"]
    if left_out := [("cash", cash)] * bool(cash) + list(skipped.items()):
        named = (f"{label(k)} ({'size unknown' if x is None else money(x)})" for k, x in left_out)
        typer.echo(f"Not in these figures: {name_some(named, _SHOWN)}.")
    parts = result.contributions
    largest = parts.iloc[:, -1].abs().nlargest(_SHOWN).index
    parts = parts.rename(columns=lambda h: counted(h, "day")).assign(position=positions)
    heading = "The largest contributions to the expected shortfall"
    shared.show(parts.loc[largest].map(money).rename_axis(index=None, columns=None), heading)
    if (worst := result.worst(3).loc[1])["date"].notna().all():
        places = (f"{label(row.date)} ({money(row.loss)})" for row in worst.itertuples())
        typer.echo(f"\nThe worst days replay the shocks of {', '.join(places)}.")


def _check_folder(out: Path, fit: Path | None) -> None:
    """Tonight's files replace last night's, and nothing else."""
    from jaxvol.data.saved_files import saved_kind
    from jaxvol.store.lock import locked
    from jaxvol.store.output_files import leftovers, sweep

    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and --out needs a folder")
    if saved_kind(out) or (fit is not None and fit.resolve() == out.resolve()):
        raise InputError(f"{out} is for a saved {saved_kind(out) or 'fit'}; choose another --out")
    if leftovers(out):  # A first night that was killed may have left tables without their JSON.
        with locked(out):
            sweep(out)
    try:
        is_own = "jaxvol" in json.loads((out / _JSON).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        is_own = False
    if not is_own and (taken := [name for name in _FILES if (out / name).exists()]):
        raise InputError(
            f"{out} holds {name_some(taken)}, which `jaxvol risk` did not write; move that away or "
            "choose another --out"
        )


def _write(result: "Risk", out: Path, about: dict[str, str]) -> None:
    from jaxvol.data import write_csv
    from jaxvol.report.text import label
    from jaxvol.store.lock import locked
    from jaxvol.store.output_files import replacing_all

    parts = result.contributions.rename(columns=lambda h: f"contribution_{h}")
    tables = (
        result.summary().assign(as_of=label(result.as_of)),
        result.positions.to_frame().join([result.volatility, parts]).rename_axis("asset"),
        result.scenarios,
        result.worst(),
    )
    warnings = shared.session().warnings
    content = result.to_dict()
    content |= {"notes": list(dict.fromkeys([*content["notes"], *warnings]))}
    content |= {name.lower(): text for name, text in about.items() if name != "Positions"}
    out.mkdir(parents=True, exist_ok=True)
    with locked(out), replacing_all(out, _FILES) as scratch:
        for name, table in zip(_FILES, tables, strict=False):
            write_csv(table, scratch / name)
        result.report(scratch / "report.html", about=about, notes=warnings)
        text = json.dumps(content, indent=1, allow_nan=False)
        (scratch / _JSON).write_text(f"{text}\n", encoding="utf-8")
