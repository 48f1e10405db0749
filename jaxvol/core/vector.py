"""A model's free parameters as one vector without bounds or constraints."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.coordinates import Coordinates
from jaxvol.core.params import Layout
from jaxvol.errors import InputError
from jaxvol.solvers.interior import inside, outside

# What one unit of the vector moves a standardised parameter by.
_STEP = 0.1


def first_start(layout: Layout) -> np.ndarray:
    """The first fresh start, standardised and in the searched coordinates."""
    values = np.asarray(layout.flatten(layout.starts()[0]), float)
    return np.divide(1, values, out=values, where=layout.each("reciprocal"))


class Unbounded:
    """Maps any real vector to the `moving` coordinates of a search, given the others.

    A positive parameter that has units is taken in logarithms, so that no choice of units suits it
    badly. The zero vector is near the model's first start.
    """

    def __init__(
        self, layout: Layout, constraints: Callable[[Array], Array], moving: np.ndarray
    ) -> None:
        lower, upper = (layout.each(end).astype(float) for end in ("lower", "upper"))
        flipped = layout.each("reciprocal")
        lower[flipped], upper[flipped] = 1 / upper[flipped], 1 / lower[flipped]
        in_logs = (layout.each("units") != 0) & (lower >= 0) & np.isinf(upper)
        self.places, self.constraints = np.flatnonzero(moving), constraints
        self.in_logs = in_logs[moving]
        self.lower, self.upper = np.where(in_logs, -np.inf, lower)[moving], upper[moving]
        start = first_start(layout)[moving]
        self.centre = np.where(self.in_logs, _STEP * np.log(np.maximum(start, 1e-3)), start)

    def _placed(self, u: Array, others: Array) -> Array:
        # Beyond this reach the exponential would give 0 or infinity.
        reach = 0.1 * _STEP * jnp.finfo(u.dtype).maxexp
        positive = jnp.exp(jnp.clip(u, -reach, reach) / _STEP)
        return others.at[self.places].set(jnp.where(self.in_logs, positive, u))

    def _slack(self, others: Array) -> Callable[[Array], Array]:
        lower, upper = (x.astype(others.dtype) for x in (self.lower, self.upper))
        ends = np.flatnonzero(np.isfinite([*lower, *upper]))
        # A constraint on the other coordinates alone is not this map's to meet.
        own = jnp.isnan(self.constraints(others.at[self.places].set(jnp.nan)))

        def slack(u: Array) -> Array:
            room = jnp.where(own, self.constraints(self._placed(u, others)), 1)
            return jnp.concatenate([jnp.concatenate([u - lower, upper - u])[ends], room])

        return slack

    def point(self, vector: Array, others: Array) -> Array:
        """All the coordinates."""
        if not len(self.places):
            return others
        centre = jnp.asarray(self.centre, others.dtype)
        u = inside(centre + _STEP * vector, self._slack(others), centre)
        return self._placed(
            jnp.clip(u, *(x.astype(u.dtype) for x in (self.lower, self.upper))), others
        )

    def vector(self, point: Array) -> Array:
        x = point[self.places]
        logs = jnp.log(jnp.where(self.in_logs, jnp.maximum(x, jnp.finfo(x.dtype).tiny), 1))
        u = jnp.where(self.in_logs, _STEP * logs, x)
        return (outside(u, self._slack(point)) - self.centre.astype(x.dtype)) / _STEP


def at_scale(model: Any, layout: Layout, scale: Any, dtype: Any) -> Coordinates:
    """The coordinates of a search on returns whose standard deviation is `scale`."""
    fixed = model.fixed_vector(layout).astype(dtype)
    own = Coordinates(model, layout, fixed, jnp.asarray(scale, dtype) ** 2, {})
    own.held = model.with_tuned(layout, fixed)
    return own


def as_vector(model: Any, x: Any, size: int | None = None) -> Array:
    x = jnp.asarray(x)
    if x.ndim != 1 or size not in (None, len(x)):
        raise InputError(
            f"{type(model).__name__} has {size} free parameters with these inputs; got a vector of "
            f"the shape {x.shape}"
        )
    return x.astype(jnp.result_type(x, float))
