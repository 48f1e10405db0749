"""Replace several files of a folder at once, so that a kill leaves the old set or the new one.

The new files are gathered elsewhere, and one rename makes them the subfolder `.next`. From then on
readers open that. They are then linked into place, and any later writer finishes doing so.
"""

import os
import re
import shutil
from pathlib import Path

from jaxvol.data.saved_files import MANIFEST
from jaxvol.engine.arrays import replacing

READY, PARTIAL, _SPENT = ".next", ".next.partial", ".next.spent"


def current(folder: Path) -> Path:
    """Where the folder's newest complete set of files is."""
    return folder / READY if (folder / READY / MANIFEST).exists() else folder


def is_leftover(path: Path) -> bool:
    """Whether a writer that was killed left this behind."""
    return path.name in (READY, _SPENT) or bool(re.fullmatch(r"\..+\.[0-9a-f]{32}\.tmp", path.name))


def commit(folder: Path, staged: Path) -> None:
    settle(folder)
    staged.rename(folder / READY)
    settle(folder)


def settle(folder: Path) -> None:
    shutil.rmtree(folder / _SPENT, ignore_errors=True)
    if not (ready := folder / READY).is_dir():
        return
    # Unfinished blocks are numbered by the lanes of the old data.
    for blocks in folder.glob("model-*.blocks"):
        shutil.rmtree(blocks)
    for file in [*ready.glob("*.parquet"), ready / MANIFEST]:
        with replacing(folder / file.name) as temporary:
            try:
                os.link(file, temporary)
            except OSError:
                shutil.copyfile(file, temporary)
    ready.rename(folder / _SPENT)
    shutil.rmtree(folder / _SPENT, ignore_errors=True)
