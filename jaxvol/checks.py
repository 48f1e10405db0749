"""Checks of the arguments of a model or a call."""

import functools
import os
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

from jaxvol.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} may be at most {most:,}; got {int(value):,}")
    return int(value)


def checked_spans(name: str, spans: Any, may_be_empty: bool = False) -> tuple[int, ...]:
    if isinstance(spans, Iterable):
        found = tuple(whole_number(f"each span of {name}", span) for span in spans)
        if list(found) == sorted(set(found)) and (found or may_be_empty):
            return found
    raise InputError(f"{name} must list rising numbers of days, such as (1, 5, 22); got {spans!r}")


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def probability(name: str, value: Any, below: float = 1.0) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < below:
        raise InputError(f"{name} must be a probability between 0 and {below:g}; got {value!r}")
    return float(value)


def tail_level(level: Any) -> float:
    return probability("level (the tail's share: 0.01 for a 99% value at risk)", level, 0.5)


def older_name(old: str, new: str, opposite: bool = False) -> Callable[[Function], Function]:
    """Let the keyword `old` set `new`, which is the only one that the function reads."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if old in keywords:
                meant = not keywords[old] if opposite else keywords[old]
                if keywords.setdefault(new, meant) is not meant and keywords[new] != meant:
                    both = f"{old}={keywords[old]!r} contradicts {new}={keywords[new]!r}"
                    raise InputError(f"{both}; give {new}= alone")
            return function(*arguments, **keywords)

        return call

    return decorate


def switched_on(variable: str) -> bool:
    """An environment variable that is 1 unless it is set to 0."""
    if (given := os.environ.get(variable) or "1") not in ("0", "1"):
        raise InputError(f"{variable} must be 0 or 1; got {given!r}")
    return given == "1"
