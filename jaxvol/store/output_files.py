"""Replace several files that people and other programs open: all of them, or none.

Each is renamed over its predecessor, so that a reader never finds it missing or half written. Any
of those renames may fail, as on Windows while Excel shows the file, and copies then undo the rest.
"""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxvol.errors import InputError

_SCRATCH = ".outputs.{}.tmp"
_NEW, _OLD, _JOURNAL = "new", "old", "journal.json"


@contextlib.contextmanager
def replacing_all(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yields a folder to write `names` in. They then replace those of `folder`, in that order.

    The caller holds the lock of `folder`.
    """
    sweep(folder)
    # Not from `tempfile`: on Windows, files keep the owner-only rights of its folders.
    scratch = folder / _SCRATCH.format(uuid.uuid4().hex)
    try:
        (scratch / _NEW).mkdir(parents=True)
        yield scratch / _NEW
        _swap(scratch, names)
    finally:
        _clear(scratch)


def leftovers(folder: Path) -> list[Path]:
    return [x for x in folder.glob(_SCRATCH.format("*")) if x.is_dir() and not x.is_symlink()]


def sweep(folder: Path) -> None:
    """Undo and remove what killed writers left. The caller holds the lock of `folder`."""
    for scratch in leftovers(folder):
        _clear(scratch)


def _swap(scratch: Path, names: Sequence[str]) -> None:
    (scratch / _OLD).mkdir()
    stamps = {name: _stamp(scratch / _NEW / name) for name in names}
    (scratch / _JOURNAL).write_text(json.dumps(stamps), encoding="utf-8")
    targets = [scratch.parent / name for name in names]
    try:
        for target in targets:
            with contextlib.suppress(FileNotFoundError):
                shutil.copy2(target, scratch / _OLD / target.name, follow_symlinks=False)
        for target in targets:
            (scratch / _NEW / target.name).replace(target)
    except OSError as error:
        raise InputError(
            f"cannot replace {target} ({error.strerror or error}), so no output was replaced; "
            "close any program that has it open, and repeat the command"
        ) from error
    (scratch / _JOURNAL).unlink()


def _clear(scratch: Path) -> None:
    """Remove the folder. While it has a journal its swap is unfinished, and is undone first."""
    try:
        stamps = json.loads((scratch / _JOURNAL).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        stamps = {}
    for target in [path for path in scratch.parent.iterdir() if path.name in stamps]:
        new, old = scratch / _NEW / target.name, scratch / _OLD / target.name
        # A file that somebody has changed since is theirs.
        if new.exists() or _stamp(target) != stamps[target.name]:
            continue
        try:
            if os.path.lexists(old):
                old.replace(target)
            else:
                target.unlink()
            new.touch()  # Marks it as undone, should the rest have to wait for a later writer.
        except OSError as error:
            raise InputError(
                f"cannot put back {target} ({error.strerror or error}), so old and new outputs are "
                "mixed; close any program that has it open, and repeat the command"
            ) from error
    shutil.rmtree(scratch, ignore_errors=True)


def _stamp(path: Path) -> list[int]:
    """What tells a file from another, and survives a rename."""
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]
