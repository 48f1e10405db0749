"""How much a forecast or a simulation may be asked for. Each limit is far above real use."""

import math
from typing import Any

from jaxvol.checks import whole_number
from jaxvol.errors import InputError

MOST_PATHS = 10**7
MOST_ROWS = 10**8
LONGEST_HORIZON = 10**4
MOST_STEPS = 10**11
"""Of simulated returns, which bounds the time."""
MOST_NUMBERS = 10**9
"""In one result, which bounds the memory."""


def checked_paths(paths: Any, least: int = 1) -> int:
    return whole_number("paths", paths, least, MOST_PATHS)


def checked_horizon(horizon: Any, name: str = "horizon") -> int:
    return whole_number(name, horizon, 1, LONGEST_HORIZON)


def check_steps(paths: int, horizon: int, assets: int) -> None:
    """For a simulation, whose paths each hold all their steps while they run."""
    check_size((paths, "paths"), (horizon, "steps"))
    _check(MOST_STEPS, "to simulate", (paths, "paths"), (horizon, "steps"), (assets, "assets"))


def check_size(*axes: tuple[int, str]) -> None:
    """For an array with these lengths and names of axes."""
    _check(MOST_NUMBERS, "to hold in memory", *axes)


def _check(most: int, purpose: str, *axes: tuple[int, str]) -> None:
    if (count := math.prod(int(length) for length, _ in axes)) > most:
        product = " x ".join(f"{length:,} {name}" for length, name in axes)
        raise InputError(
            f"{product} are {count:,} numbers {purpose}, and the limit is {most:,}; ask for fewer"
        )
