"""A run that goes on keeps the estimators that it began with, whatever the default is now."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxvol.core.model import Model
from jaxvol.errors import InputError, warn
from jaxvol.store import saving
from jaxvol.store.specification import decode, earlier_version, encode


def as_begun(
    models: Mapping[str, Model], out: str | os.PathLike[str] | None, is_extended: bool
) -> dict[str, Model]:
    """The `models`, but in their earlier version where the run in `out` was made with that."""
    found = dict(models)
    for name, model in models.items():
        if out is not None and (earlier := earlier_version(model)) is not model:
            is_same = encode(earlier) == encode(model)
            if not is_same and encode(earlier) == _saved(Path(out), name):
                found[name] = earlier
        is_earlier = any(getattr(model, key) == x for key, x in model._earlier.items())
        if found[name] is not model or (is_extended and is_earlier):
            settings = ", ".join(f"{key}={x!r}" for key, x in model._earlier.items())
            warn(
                f"the run began with {type(model).__name__}({settings}) as {name}, and keeps it; "
                "start a new run, in another folder, for today's default"
            )
    return found


def _saved(folder: Path, name: str) -> Any:
    try:
        return encode(decode(dict(saving.read_manifest(folder).get("models", ())).get(name)))
    except InputError:  # Opening the folder will say what is wrong, if anything is.
        return None
