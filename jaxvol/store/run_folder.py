"""The folder of a backtest: one writer, one set of data and settings, and work that resumes."""

import contextlib
import dataclasses
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxvol.core.estimator import Solution
from jaxvol.core.model import Model
from jaxvol.core.plan import Block
from jaxvol.engine.arrays import Arrays, pack_result, read_arrays, unpack_result, write_arrays
from jaxvol.engine.checkpoint import Checkpoint
from jaxvol.engine.growth import Growth, Rules, joined
from jaxvol.engine.inputs import Dataset
from jaxvol.engine.study import Study
from jaxvol.errors import InputError, warn
from jaxvol.store import output_files, saving, staging
from jaxvol.store.lock import locked
from jaxvol.store.resuming import describe_penalty, reconciled
from jaxvol.store.specification import decode, encode

_RESULTS = re.compile(r"model-\d+\.(parquet|blocks)")
_LEFTOVERS = re.compile(r"\.(.+\.parquet|manifest\.json)\.[0-9a-f]{32}\.tmp")


class Before(NamedTuple):
    """The saved run that an extension starts from. Its data hold up to each asset's row `first`."""

    folder: "RunFolder"
    study: Study
    first: np.ndarray


class RunFolder:
    """Files are numbered, because a model's name need not be a safe file name."""

    def __init__(self, path: Path, names: list[str], before: Before | None = None) -> None:
        self.path, self._names, self.before = path, names, before
        self.notes: list[str] = []
        """What was done to continue the folder's data."""

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        out: str | os.PathLike[str],
        study: Study,
        models: Mapping[str, Model],
        rules: Rules,
        is_final: bool = False,
    ) -> Iterator[tuple["RunFolder", Study]]:
        """Where to write, and the study with the data that the folder and the call agree on.

        Data that continue the folder's get a subfolder, whose files replace the old ones when all
        are there. The data of a study that `is_final` are kept as they are.
        """
        path, names, content = Path(out), list(models), _describe(study, models)
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and a run needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        with locked(path):
            output_files.sweep(path)
            staging.settle(path)
            folder = cls(path, names)
            if not (path / saving.MANIFEST).exists():
                _begin(path, study, content)
            elif (saved := saving.read_manifest(path)).get("data") == content["data"]:
                _check_same(path, saved, reconciled(saved, content, study, models, folder.blocks))
                _restore_data(path, study.data, content)
                if any(saved.get(key) != x for key, x in _remarks(study).items()):
                    saving.write_manifest(path, "backtest", saved | _remarks(study))
            else:
                old, growth = folder._growth(saved, content, study, models, rules, is_final)
                study = dataclasses.replace(study, data=growth.data)
                if is_final or growth.data.digest != saved["data"]:
                    before = Before(folder, old, growth.first)
                    folder = cls(_stage(path, saved, study, growth.first), names, before)
                folder.notes = growth.notes
            for leftover in _matching(path, _LEFTOVERS):
                leftover.unlink()
            try:
                yield folder, study
            except InputError:
                # A run refused before any work was done must not claim the folder.
                if folder.before is None and not _matching(path, _RESULTS):
                    for name in (saving.MANIFEST, *saving.DATA_FILES):
                        (path / name).unlink()
                raise
            if folder.before is not None:
                staging.commit(path, folder.path)

    def _growth(
        self,
        saved: dict[str, Any],
        content: dict[str, Any],
        study: Study,
        models: Mapping[str, Model],
        rules: Rules,
        is_final: bool,
    ) -> tuple[Study, Growth]:
        """The saved study, and its data continued by the new ones."""
        if saved["kind"] != "backtest":
            _check_same(self.path, saved, content)
        try:
            old = dataclasses.replace(study, data=saving.read_dataset(self.path, saved))
        except InputError as error:
            raise InputError(f"{error}; repeat the call with the data that made the run") from None
        content = {**content, "data": saved["data"]}
        _check_same(self.path, saved, reconciled(saved, content, old, models, self.blocks))
        try:
            _check_inputs(old.data, study.data)
            growth = joined(old.data, study.data, rules, whole=True)
            if (extra := len(growth.data.index) - len(study.data.index)) and is_final:
                raise InputError(f"it has {extra} earlier rows")
            if is_final and not rules.redo and _counts(growth.data) != _counts(study.data):
                raise InputError("they have other assets or values; pass redo=True to replace it")
        except InputError as error:
            raise InputError(
                f"{self.path} holds a run that differs from this one in its data, and was left as "
                f"it is: {error}"
            ) from None
        if extra > 0:
            warn(f"the data start later than the run in {self.path}, which keeps its first rows")
        return old, growth._replace(data=study.data) if is_final else growth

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


def _begin(path: Path, study: Study, content: dict[str, Any]) -> None:
    taken = [name for name in saving.DATA_FILES if (path / name).exists()]
    if taken := taken or [file.name for file in _matching(path, _RESULTS)]:
        raise InputError(f"{path} already holds a {taken[0]}; use another folder")
    saving.write_manifest(path, "backtest", {**content, **_remarks(study), saving.OUTPUTS: {}})
    saving.write_dataset(path, study.data)


def _stage(path: Path, saved: dict[str, Any], study: Study, first: np.ndarray) -> Path:
    """The subfolder of an extension. What a killed one of the same data finished is kept."""
    staged = path / staging.PARTIAL
    manifest = {key: x for key, x in saved.items() if key not in ("format", "jaxvol")}
    manifest |= {"data": study.data.digest, **saving.describe_dataset(study.data)}
    manifest |= {"extends": [saved["data"], first.tolist()], **_remarks(study)}
    try:
        begun = saving.read_manifest(staged)
        resumes = all(begun.get(key) == manifest[key] for key in ("data", "extends"))
    except InputError:
        resumes = False
    if not resumes:
        shutil.rmtree(staged, ignore_errors=True)
        staged.mkdir()
    for leftover in _matching(staged, _LEFTOVERS):
        leftover.unlink()
    saving.write_dataset(staged, study.data)
    saving.write_manifest(staged, "backtest", manifest)
    return staged


def _counts(data: Dataset) -> dict[Any, int]:
    return dict(zip(data.assets, np.isfinite(data.panel.returns).sum(axis=0), strict=True))


def _check_inputs(old: Dataset, new: Dataset) -> None:
    if old.given != new.given or set(old.panel.series) != set(new.panel.series):
        raise InputError(f"it was made with {', '.join(sorted(old.given))}")
    for name, before in old.panel.constants.items():
        if not np.array_equal(before, new.panel.constants[name][: len(before)]):
            raise InputError("its weights by age are others")


def _remarks(study: Study) -> dict[str, Any]:
    """Settings that change no estimate, so that the latest call may change them."""
    return {"proxy": study.proxy} | ({"units": study.units} if study.units else {})


def _describe(study: Study, models: Mapping[str, Model]) -> dict[str, Any]:
    return {
        "data": study.data.digest,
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
