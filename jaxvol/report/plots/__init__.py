"""The plots that belong to no family. `jv.plots` gathers them with the others."""

import importlib.util
from typing import Any


def __getattr__(name: str) -> Any:
    """Release 0.1 exported every plot from here."""
    if name == "__all__" or not (
        name.startswith("_") or importlib.util.find_spec(f"{__name__}.{name}")
    ):
        return getattr(importlib.import_module("jaxvol.plots"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
