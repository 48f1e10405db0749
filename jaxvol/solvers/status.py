"""How the estimation of one lane ended."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(IntEnum):
    """The core holds these as integers; labelled results hold their names in lower case."""

    CONVERGED = 0
    BOUNDARY = 1
    MAX_STEPS = 2
    CONSTANT = 3
    TOO_SHORT = 4
    FAILED = 5
    DEGENERATE = 6
    """There is an estimate, but its forecasts are out of all proportion to the data."""
    NOT_INVERTIBLE = 7
    """The search ran out of steps where the variance never forgets its start-up value."""

    @property
    def label(self) -> str:
        """The name in lower case."""
        return self.name.lower()


WITHOUT_ESTIMATE = {
    Status.CONSTANT: "the values are constant",
    Status.TOO_SHORT: "the series is too short",
    Status.FAILED: "the fit failed",
}


WITH_ESTIMATE = [status.label for status in Status if status not in WITHOUT_ESTIMATE]


def first_status(*cases: tuple[ArrayLike, Status], otherwise: ArrayLike) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, case in reversed(cases):
        status = jnp.where(condition, int(case), status)
    return status


def has_estimate(status: Array) -> Array:
    return (status <= int(Status.MAX_STEPS)) | (status >= int(Status.DEGENERATE))
