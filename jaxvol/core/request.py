"""What a forecast is asked for."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


@dataclass(frozen=True)
class Request:
    """What to forecast. It is static: a different request compiles a different kernel.

    Args:
        horizons: The steps ahead.
        targets: The quantities wanted, such as "variance" and "mean".
        method: "analytic", "simulation" or "bootstrap"; "auto" simulates only without a formula.
        paths, seed: How many paths a simulation draws, and their seed.
        level: The tail probability of historical value at risk.
        floor: The quantile at which squared returns are floored, for a derived log-square forecast.
    """

    horizons: tuple[int, ...] = (1,)
    targets: tuple[str, ...] = ("variance",)
    method: str = "auto"
    paths: int = 1000
    seed: int = 0
    level: float = 0.01
    floor: float = 0.01

    def pick(self, every_step: Float[Array, "steps ..."]) -> Float[Array, "horizons ..."]:
        """The requested rows of `every_step`, which holds steps 1, 2, ..., max(horizons)."""
        return jnp.stack([every_step[horizon - 1] for horizon in self.horizons])
