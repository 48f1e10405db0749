"""Checks of the arguments of a model or a call."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from jaxvol.errors import InputError


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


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
