"""The tables and the report in a run's folder. Only what the run wrote is ever replaced."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxvol.data.saved_files import MANIFEST
from jaxvol.errors import InputError, name_some
from jaxvol.store import saving, staging
from jaxvol.store.lock import locked
from jaxvol.store.output_files import replacing_all

REPORT = "report.html"
Writer = Callable[[Path], object]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def report_options(folder: Path) -> dict[str, Any]:
    """Those with which the command that made the run wrote its report."""
    return saving.read_manifest(staging.current(folder)).get(saving.REPORT_OPTIONS, {})


def write_outputs(
    folder: Path,
    writers: Mapping[str, Writer],
    *,
    named: bool = False,
    report: Mapping[str, Any] | None = None,
) -> None:
    """Write each file by name, and record it in the manifest with any options of the `report`.

    A file that the user `named` may replace anything, as may those of a run that keeps no record.
    """
    with locked(folder), replacing_all(folder, [MANIFEST, *writers]) as scratch:
        staging.settle(folder)
        manifest = saving.read_manifest(folder)
        record = manifest.get(saving.OUTPUTS)
        present = {name: _digest(folder / name) for name in writers if (folder / name).is_file()}
        foreign = [name for name in writers if (folder / name).is_dir()]
        if record is not None and not named:
            foreign += [name for name, x in present.items() if x not in record.get(name, ())]
        if foreign:
            raise InputError(
                f"{folder} holds {name_some(foreign)}, which this run did not write or which "
                "changed since, and nothing was replaced; move that away and repeat the command. "
                "The estimates are saved"
            )
        for name, write in writers.items():
            write(scratch / name)
        if record is not None:
            # The old content stays on record, in case the run dies before the files are renamed.
            for name in writers:
                old = [present[name]] if present.get(name) in record.get(name, ()) else []
                record[name] = sorted({*old, _digest(scratch / name)})
        if report is not None:
            manifest[saving.REPORT_OPTIONS] = dict(report)
        saving.write_manifest(scratch, manifest["kind"], manifest)
