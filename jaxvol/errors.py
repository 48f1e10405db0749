"""The error and the warning that jaxvol raises on purpose."""

import contextlib
import contextvars
import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)
_LISTENERS = contextvars.ContextVar[tuple[list[str], ...]]("listeners", default=())


class InputError(ValueError):
    """The data or the arguments cannot be used; the message names the cause and the place."""


class JaxvolWarning(UserWarning):
    """The work was done, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `JaxvolWarning` that points at the first caller outside jaxvol."""
    for heard in _LISTENERS.get():
        heard.append(message)
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxvolWarning, stacklevel=level)


@contextlib.contextmanager
def overhearing() -> Iterator[list[str]]:
    """Yields what `warn` says meanwhile, so that a result which is kept can say it again."""
    heard: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), heard))
    try:
        yield heard
    finally:
        _LISTENERS.reset(token)


def name_some(names: Iterable[object], most: int = 10) -> str:
    """List names for a message: 'A, B, C and 40 more'."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def among_windows(count: int, windows: int) -> str:
    """' (3 of 40 windows)', or nothing for a single fit."""
    return f" ({count} of {windows} windows)" if windows > 1 else ""


def about_assets(
    trouble: str,
    assets: Iterable[object],
    counts: Iterable[int],
    windows: Iterable[int] | int,
    most: int = 10,
) -> list[str]:
    """A warning's line that names the assets with a count, or no line if none has one."""
    totals = itertools.repeat(windows) if isinstance(windows, int) else windows
    places = [
        f"{asset}{among_windows(count, total)}"
        for asset, count, total in zip(assets, counts, totals, strict=False)
        if count
    ]
    return [f"{trouble}: {name_some(places, most)}"] if places else []
