"""The saved format: a folder with a JSON manifest and Parquet files. See docs/saving.md."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import jaxvol
from jaxvol.data.saved_files import MANIFEST, saved_kind
from jaxvol.engine.arrays import pack_result, prefixed, read_arrays, replacing, under, write_arrays
from jaxvol.engine.inputs import Dataset
from jaxvol.engine.run import Estimates
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options
from jaxvol.store import staging
from jaxvol.store.specification import describe_loss, describe_optimizer, encode

FORMAT = 2
OUTPUTS = "outputs"  # In a run's manifest: the digests of the tables and report that it wrote.
REPORT_OPTIONS = "report"  # And the options with which the command wrote that report.
DATA_FILES = ("data.parquet", "dates.parquet", "assets.parquet")
ESTIMATES = "estimates.parquet"


def describe_options(options: Options, dtype: str) -> dict[str, Any]:
    return {
        "horizons": list(options.horizons),
        "loss": describe_loss(options.loss),
        "optimizer": describe_optimizer(options.optimizer),
        "penalty": options.penalty and "a function",
        "tolerance": encode(options.tolerance),
        "max_steps": encode(options.max_steps),
        "dtype": dtype,
    }


def write_manifest(folder: Path, kind: str, content: dict[str, Any]) -> None:
    manifest = {"format": FORMAT, "kind": kind, "jaxvol": jaxvol.__version__, **content}
    with replacing(folder / MANIFEST) as temporary, temporary.open("w", encoding="utf-8") as file:
        json.dump(manifest, file, indent=1)
        file.flush()
        os.fsync(file.fileno())


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, _ = int(manifest["format"]), manifest["jaxvol"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a saved fit or run: it has no {MANIFEST}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST} is damaged, or was not written by jaxvol") from None
    if version > FORMAT:
        raise InputError(
            f"{folder} has format {version}, from jaxvol {manifest['jaxvol']}; this version reads "
            f"formats up to {FORMAT}, so upgrade jaxvol"
        )
    return {"penalty": None} | manifest  # Format 1 had no penalties.


def write_dataset(folder: Path, data: Dataset) -> None:
    panel = data.panel
    others = prefixed("series", panel.series) | prefixed("constants", panel.constants)
    write_arrays(folder / DATA_FILES[0], {"returns": panel.returns, **others})
    for name, labels in zip(DATA_FILES[1:], (data.index, data.assets), strict=True):
        with replacing(folder / name) as temporary:
            table = pd.DataFrame({"position": np.arange(len(labels))}, labels)
            try:
                table.to_parquet(temporary)
            except (TypeError, ValueError) as error:
                raise InputError(f"cannot save labels of mixed types: {error}") from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Path]:
    """Name a damaged file, which Arrow's own message does not."""
    try:
        yield path
    except FileNotFoundError:
        raise InputError(f"{path.parent} is incomplete: {path.name} is missing") from None
    except PermissionError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or cut short ({error})") from None


def read_dataset(folder: Path, manifest: dict[str, Any]) -> Dataset:
    with reading(folder / DATA_FILES[0]) as path:
        arrays = read_arrays(path)
    labels = []
    for name in DATA_FILES[1:]:
        with reading(folder / name) as path:
            labels.append(pd.read_parquet(path).index)
    index, assets = labels
    if manifest["frequency"] and isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index, freq=manifest["frequency"])
    columns = {name: tuple(labels) for name, labels in manifest["columns"].items()}
    series, constants = under("series", arrays), under("constants", arrays)
    return Dataset.of(index, assets, arrays["returns"], series, columns, constants)


def describe_dataset(data: Dataset) -> dict[str, Any]:
    frequency = getattr(data.index, "freqstr", None)
    return {
        "columns": {name: list(labels) for name, labels in data.panel.columns.items()},
        # A custom calendar's holidays are not in its name.
        "frequency": None if frequency is None or "C" in frequency[:2] else frequency,
    }


def save_fit(
    path: str | os.PathLike[str], data: Dataset, estimates: Estimates, options: Options
) -> None:
    folder, job = Path(path), estimates.job
    if folder.exists() and not _holds_only_a_fit(folder):
        raise InputError(f"{folder} holds something other than a saved fit; choose another name")
    content = {
        "model": encode(job.model),
        "rows": job.schedule.rows,
        **describe_options(options, job.dtype.name),
        **describe_dataset(data),
    }
    folder = folder.resolve()
    new = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}.tmp")
    try:
        new.mkdir(parents=True)
        write_dataset(new, data)
        write_arrays(new / ESTIMATES, pack_result(estimates.solution, {}))
        write_manifest(new, "fit", content)
        if folder.exists():
            staging.commit(folder, new)
        else:
            new.rename(folder)
    finally:
        shutil.rmtree(new, ignore_errors=True)


def _holds_only_a_fit(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    names = {path.name for path in folder.iterdir() if not staging.is_leftover(path)}
    is_fit = saved_kind(staging.current(folder)) == "fit"
    own = names <= {MANIFEST, ESTIMATES, *DATA_FILES} and is_fit
    return not names or own
