"""Tell the files of a saved fit or run, which are neither data to read nor free to replace."""

import json
import re
from pathlib import Path

from jaxvol.errors import InputError

MANIFEST = "manifest.json"
_PARTS = re.compile(r"manifest\.json|(data|dates|assets|estimates|model-\d+)\.parquet")


def saved_kind(folder: Path) -> str | None:
    """What jaxvol saved in this folder, if anything: "fit" or "backtest"."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        return str(manifest["kind"]) if "jaxvol" in manifest else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def part_of(path: Path) -> str | None:
    """The kind of saved result that this file belongs to, if any."""
    return saved_kind(path.parent) if _PARTS.fullmatch(path.name) else None


def refuse_saved_part(path: Path) -> None:
    if kind := part_of(path):
        raise InputError(f"{path} is part of a saved {kind}, and was kept; choose another name")
