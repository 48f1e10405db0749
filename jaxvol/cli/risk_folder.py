"""The folder of `jaxvol risk --out`, in which tonight's files replace last night's."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxvol.errors import InputError, name_some

if TYPE_CHECKING:
    from jaxvol.api.risk.result import Risk

REPORT, _JSON = "report.html", "risk.json"
# The JSON file comes last, so that a program which waits for it finds the others complete.
FILES = ("risk.csv", "contributions.csv", "scenarios.csv", "worst.csv", REPORT, _JSON)


def last_run(out: Path, fit: Path | None) -> dict[str, Any] | None:
    """The content of the folder's JSON file. A folder that holds anything else is refused."""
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
        content = json.loads((out / _JSON).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        content = None
    if isinstance(content, dict) and "jaxvol" in content:
        return content
    if taken := [name for name in FILES if (out / name).exists()]:
        raise InputError(
            f"{out} holds {name_some(taken)}, which `jaxvol risk` did not write; move that away or "
            "choose another --out"
        )
    return None


def write_folder(
    out: Path, result: "Risk", content: Mapping[str, Any], write_report: Callable[[Path], object]
) -> None:
    from jaxvol.data import write_csv
    from jaxvol.store.lock import locked
    from jaxvol.store.output_files import replacing_all

    parts = result.contributions.rename(columns=lambda h: f"contribution_{h}")
    tables = (
        result.summary().assign(as_of=content["as_of"]),
        result.positions.to_frame().join([result.volatility, parts]).rename_axis("asset"),
        result.scenarios,
        result.worst(),
    )
    out.mkdir(parents=True, exist_ok=True)
    with locked(out), replacing_all(out, FILES) as scratch:
        for name, table in zip(FILES, tables, strict=False):
            write_csv(table, scratch / name)
        write_report(scratch / REPORT)
        text = json.dumps(content, indent=1, allow_nan=False)
        (scratch / _JSON).write_text(f"{text}\n", encoding="utf-8")
