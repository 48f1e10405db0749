"""What a joint model's recursion takes from its window, whatever the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.backends.lanes import when
from jaxvol.core.params import Params
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    definite,
    outer,
    products_given,
    restricted,
)

GAP_FREE = "gap_free"
# Sums of weights stay this far below 1, which keeps every intercept positive.
MARGIN = 1e-6
LEAST_OMEGA = 1e-8


class Setting(NamedTuple):
    usable: Flags
    level: Array
    """The mean of x x', or of x^2 for a recursion of variances."""
    first: Array
    """The same quantity on the first day."""
    weights: Any = None
    """(stages, assets, assets)."""
    gap_free: Any = None
    """Not None if the host has seen that no asset misses a day on which another trades."""

    def products(self, x: Vector, seen: Flags, with_gaps: Callable[[], Matrix]) -> Matrix:
        """x x', or `with_gaps()` on a day when only some of the assets trade."""
        products = outer(jnp.where(seen, x, 0))
        if self.gap_free is not None:
            return products
        return when(jnp.any(self.usable & ~seen) & jnp.any(seen), with_gaps, products)

    def expected_products(self, x: Vector, seen: Flags, moments: Callable[[], Matrix]) -> Matrix:
        """x x', or on a day with gaps its expectation under the semi-definite `moments()`.

        Filling each gap with its forecast would be simpler, but can make the result indefinite.
        """
        return self.products(
            x, seen, lambda: products_given(x, seen, definite(restricted(moments(), self.usable)))
        )


def usable_cells(params: Params, y: Array, mask: Array) -> tuple[Flags, Array]:
    """The assets in the model, and their returns."""
    usable = jnp.any(mask, axis=0)
    if "left_out" in params:
        usable &= jnp.asarray(params.left_out) == 0
    return usable, mask & usable[None]
