"""What the folders of `models` declare, and their tools under their public names."""

import functools
import importlib
import pkgutil
from types import ModuleType
from typing import Any

from jaxvol import models


@functools.cache
def _families() -> list[ModuleType]:
    folders = (x.name for x in pkgutil.iter_modules(models.__path__) if x.ispkg)
    return [importlib.import_module(f"{models.__name__}.{name}") for name in folders]


def command_names() -> dict[str, tuple[str, dict[str, Any]]]:
    return {k: x for each in _families() for k, x in getattr(each, "COMMAND_NAMES", {}).items()}


def __getattr__(name: str) -> ModuleType:
    for family in () if name.startswith("_") else _families():
        if getattr(family, "TOOLS", None) == name:
            return importlib.import_module(f"{family.__name__}.tools")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
