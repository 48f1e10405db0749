"""The folder of a backtest: one writer, one set of data and settings, and work that resumes."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxvol.core.estimator import Solution
from jaxvol.core.plan import Block
from jaxvol.core.protocol import Model
from jaxvol.engine.arrays import Arrays, pack_result, read_arrays, unpack_result, write_arrays
from jaxvol.engine.checkpoint import Checkpoint
from jaxvol.engine.inputs import Dataset
from jaxvol.engine.study import Study
from jaxvol.errors import InputError, warn
from jaxvol.store import saving
from jaxvol.store.lock import locked
from jaxvol.store.resuming import describe_penalty, reconciled
from jaxvol.store.specification import decode, encode

_RESULTS = re.compile(r"model-\d+\.(parquet|blocks)")
_LEFTOVERS = re.compile(r"\..+\.parquet\.[0-9a-f]{32}\.tmp")


class RunFolder:
    """Files are numbered, because a model's name need not be a safe file name."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path, self._names = path, names

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, out: str | os.PathLike[str], study: Study, models: Mapping[str, Model]
    ) -> Iterator["RunFolder"]:
        path, content = Path(out), _describe(study, models)
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and a run needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        with locked(path):
            if (path / saving.MANIFEST).exists():
                saved, folder = saving.read_manifest(path), cls(path, list(models))
                _check_same(path, saved, reconciled(saved, content, study, models, folder.blocks))
                _restore_data(path, study.data, content)
            else:
                taken = [name for name in saving.DATA_FILES if (path / name).exists()]
                if taken := taken or [file.name for file in _matching(path, _RESULTS)]:
                    raise InputError(f"{path} already holds a {taken[0]}; use another folder")
                saving.write_manifest(path, "backtest", {**content, saving.OUTPUTS: {}})
                saving.write_dataset(path, study.data)
            for leftover in _matching(path, _LEFTOVERS):
                leftover.unlink()
            try:
                yield cls(path, list(models))
            except InputError:
                # A run refused before any work was done must not claim the folder.
                if not _matching(path, _RESULTS):
                    for name in (saving.MANIFEST, *saving.DATA_FILES):
                        (path / name).unlink()
                raise

    def file(self, name: str) -> Path:
        return self.path / f"model-{self._names.index(name) + 1}.parquet"

    def checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint(self.file(name).with_suffix(".blocks"))

    def keep(self, name: str, solution: Solution, outputs: Arrays) -> None:
        write_arrays(self.file(name), pack_result(solution, outputs))
        shutil.rmtree(self.checkpoint(name).folder, ignore_errors=True)

    def results(self, name: str) -> tuple[Solution, Arrays] | None:
        """Those of a model that has finished."""
        try:
            return unpack_result(read_arrays(self.file(name)))
        except FileNotFoundError:
            return None
        except (pa.ArrowException, OSError):
            warn(f"{self.file(name)}, the results of {name}, is damaged")
            return None

    def blocks(self, name: str) -> dict[Block, Solution]:
        """A model's estimates so far."""
        if whole := self.results(name):
            return {Block(0, len(whole[0].status)): whole[0]}
        return {block: found[0] for block, found in self.checkpoint(name).load().items()}


def _matching(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return sorted(file for file in folder.iterdir() if pattern.fullmatch(file.name))


def _restore_data(path: Path, data: Dataset, content: dict[str, Any]) -> None:
    """The manifest has shown that these are the run's data, so a lost copy can be made again."""
    try:
        saving.read_dataset(path, content)
    except InputError as error:
        if all((path / name).exists() for name in saving.DATA_FILES):
            warn(f"{error}; it was written again")
        saving.write_dataset(path, data)


def _digest(data: Dataset) -> str:
    labels = repr([list(map(str, x)) for x in (data.index, data.assets)]).encode()
    return data.panel.digest(
        b"".join([labels, *map(np.ndarray.tobytes, data.panel.constants.values())])
    )


def _describe(study: Study, models: Mapping[str, Model]) -> dict[str, Any]:
    return {
        "data": _digest(study.data),
        "models": [[name, encode(model)] for name, model in models.items()],
        "window": study.schedule.window,
        "refit_every": study.schedule.refit_every,
        "expanding": study.schedule.expanding,
        "paths": study.paths,
        "seed": study.seed,
        **saving.describe_options(study.options, study.compute.dtype),
        "penalty": describe_penalty(study, models),
        **saving.describe_dataset(study.data),
    }


def _check_same(path: Path, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
    if saved["kind"] != "backtest":
        raise InputError(f"{path} holds a saved fit; use another folder")
    if saved["models"] != wanted["models"]:
        # Rebuilding fills in any field that a later release added with its default.
        with contextlib.suppress(InputError):
            saved["models"] = [[name, encode(decode(model))] for name, model in saved["models"]]
    if differing := [key for key in wanted if key != "frequency" and saved[key] != wanted[key]]:
        raise InputError(
            f"{path} holds a run that differs from this one in its {', '.join(differing)}; it was "
            "left as it is, so use another folder or delete that one"
        )
