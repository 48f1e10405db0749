"""The error and the warning that jaxvol raises on purpose."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or the arguments cannot be used; the message names the cause and the place."""


class JaxvolWarning(UserWarning):
    """The work was done, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `JaxvolWarning` that points at the first caller outside jaxvol."""
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxvolWarning, stacklevel=level)


def name_some(names: Iterable[object], most: int = 10) -> str:
    """List names for a message: 'A, B, C and 40 more'."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
