"""The coordinates in which a model's parameters are searched."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.contract import listed_constraints
from jaxvol.core.params import Layout, Params


class Coordinates:
    """The solver works on x, the parameters of the data scaled to unit variance.

    The recursion itself runs on the data as given, at theta = `natural(x)`, so fixed parameters and
    a user's loss keep their units. `held` is theta with NaN wherever a parameter is free.
    """

    def __init__(
        self,
        model: Any,
        layout: Layout,
        held: Any,
        typical: Array,
        sizes: Mapping[str, Array],
        freedom: Array | None = None,
    ) -> None:
        self._freedom = freedom
        self.model, self.layout, self.held, self.sizes = model, layout, held, sizes
        self.typical, self.scale, self.dtype = typical, jnp.sqrt(typical), typical.dtype
        self.free = (jnp if isinstance(held, Array) else np).isnan(held)

    def freedom(self) -> Array | None:
        return self._freedom

    def flip(self, vector: Any) -> Array:
        """Between the searched coordinates and the standardised parameters, either way."""
        reciprocal = self.layout.each("reciprocal")
        if not reciprocal.any():
            return vector
        return jnp.where(reciprocal, 1 / jnp.where(reciprocal, vector, 1), vector)

    def natural(self, x: Array) -> Array:
        params = self.model.rescale(self.layout.unflatten(self.flip(x)), self.scale)
        params = params.replace(**{name: params[name] / size for name, size in self.sizes.items()})
        return jnp.where(self.free, self.layout.flatten(params), self.held)

    def standardised(self, params: Params) -> Array:
        """The inverse of `natural`."""
        params = self.model.rescale(params, 1 / self.scale)
        params = params.replace(**{name: params[name] * size for name, size in self.sizes.items()})
        return self.flip(self.layout.flatten(params))

    def rescaled(self, x: Array, factor: Array) -> Array:
        params = self.model.rescale(self.layout.unflatten(self.flip(x)), factor)
        return self.flip(self.layout.flatten(params))

    def constraints(self, x: Array) -> Array:
        slack = listed_constraints(self.model, self.layout.unflatten(self.natural(x)))
        # The margin keeps rounding from carrying an estimate across its constraint.
        margin = max(1e-10, 16 * float(jnp.finfo(self.dtype).eps))
        return jnp.concatenate([x[:0], *map(jnp.atleast_1d, slack)]) - margin

    def pinned(self) -> Array:
        """Coordinates for the parameters that are held; anything for the others."""
        return self.flip(jnp.where(self.free, 1, self.held))

    def bounds(self) -> tuple[Array, Array]:
        freedom = self.freedom()

        def end(name: str) -> Array:
            loose, tight = (
                self.flip(layout.each(name).astype(self.dtype))
                for layout in (self.layout, self.layout.when_stale())
            )
            return loose if freedom is None else _narrowed(loose, tight, freedom)

        ends = [end("lower"), end("upper")]
        lower, upper, pinned = jnp.minimum(*ends), jnp.maximum(*ends), self.pinned()
        return jnp.where(self.free, lower, pinned), jnp.where(self.free, upper, pinned)


def _narrowed(loose: Array, tight: Array, freedom: Array) -> Array:
    """A bound on its way from `loose`, which may be infinite, to `tight`."""
    loose, endless = jnp.asarray(loose), jnp.isinf(loose)
    gap = jnp.where(endless, 0.02 * jnp.sign(loose) / (1 - freedom), loose - tight)
    return jnp.where((freedom == 1) | (loose == tight), loose, tight + freedom * gap)
