"""One window of a pool: each asset's own rows, and coordinates in which the shared ones agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxvol.core.coordinates import Coordinates
from jaxvol.core.params import Params
from jaxvol.core.variance.window import VarianceWindow, WindowSummary
from jaxvol.core.vector import first_start
from jaxvol.core.windows import Inputs, blank
from jaxvol.models.pooled.sharing import Sharing
from jaxvol.solvers.minimize import Options


def assets_first(series: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), series)


def without_gaps(y: Array, series: Inputs) -> tuple[Array, Inputs, Array]:
    """Each asset's observations, moved to the front of a row of its own; and their places in y."""
    mask, rows = series["mask"].T, jnp.arange(len(y), dtype=np.int32)
    counts = jnp.sum(mask, axis=1, dtype=np.int32)

    def closed(mask: Array) -> Array:
        targets = jnp.where(mask, jnp.cumsum(mask, dtype=np.int32) - 1, len(rows))
        return jnp.zeros_like(rows).at[targets].set(rows, mode="drop")

    places, real = jax.vmap(closed)(mask), rows[None] < counts[:, None]
    taken = jax.tree.map(
        lambda x: blank(jax.vmap(lambda x, places: x[places], (1, 0))(x, places), real),
        (y, dict(series)),
    )
    return taken[0], taken[1], places


class Member(Coordinates):
    """An asset's own coordinates are scaled by its returns, and the shared ones by all assets'."""

    def __init__(self, members: "Members", summary: WindowSummary) -> None:
        sizes, common = summary.regressor_sizes, members.common
        super().__init__(
            common.model, common.layout, summary.held, summary.typical, sizes, summary.freedom
        )
        self.common, self.pooled = common, members.shared & members.free
        self.own = members.free & ~members.shared

    def natural(self, x: Array) -> Array:
        alone = jnp.where(self.pooled, x, first_start(self.layout).astype(x.dtype))
        return jnp.where(self.pooled, self.common.natural(alone), super().natural(x))

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (
            jnp.where(self.pooled, *ends)
            for ends in zip(self.common.bounds(), super().bounds(), strict=True)
        )
        return lower, upper

    def own_constraints(self, x: Array) -> Bool[Array, " constraints"]:
        """Those that involve a parameter of this asset alone."""
        return jnp.isnan(self.constraints(jnp.where(self.own, jnp.nan, x)))


class Members:
    """An asset that cannot be fitted is replaced by a copy of one that can, which does not count.

    Args:
        held: For each asset, values of the parameters that this loss does not identify.
    """

    def __init__(
        self,
        sharing: Sharing,
        y: Array,
        inputs: Inputs,
        options: Options,
        held: Array | None = None,
    ) -> None:
        model = self.model = sharing.model
        self.sharing, self.options, self.layout = sharing, options, model.layout(inputs)
        series, self.constants = model.split(inputs)
        self.shared, fixed = sharing.mask(self.layout), model.fixed_vector(self.layout)
        self.free = np.isnan(fixed) & (True if held is None else ~model.outside_loss(inputs))
        self.held: Any = fixed.astype(y.dtype)
        self.held = (
            jnp.broadcast_to(self.held, (y.shape[1], len(fixed)))
            if held is None
            else jnp.where(self.free, jnp.nan, held)
        )

        self.y, self.series, self.places = without_gaps(y, series)
        self.unfit = self.each(lambda window: window.summary().unfit)
        self.counted = self.unfit == 0
        source = jnp.where(
            self.counted,
            jnp.arange(len(self.y), dtype=np.int32),
            jnp.argmax(self.counted).astype(np.int32),
        )
        self.y, self.series, self.held = jax.tree.map(
            lambda x: x[source], (self.y, self.series, self.held)
        )
        self.summaries, self.factors = self.each(
            lambda window: (window.summary(), jnp.asarray(window.criterion.factor, y.dtype))
        )
        typical, sizes = jax.tree.map(
            lambda x: jnp.exp(self.mean(jnp.log(x))),
            (self.summaries.typical, self.summaries.regressor_sizes),
        )
        self.common = Coordinates(
            model, self.layout, np.full(len(fixed), np.nan, y.dtype), typical, sizes
        )
        units = jnp.ones_like(self.factors) if self.summaries.unit is None else self.summaries.unit
        self.factor = jax.lax.stop_gradient(1 / self.mean(units / self.factors))
        """What the summed loss is multiplied by, to put it on the scale of a log-likelihood."""
        self.shares = jnp.where(self.counted, self.factor * units / self.factors, 0)
        """What each asset's search would have to be multiplied by for that."""
        self.size = jnp.sum(self.summaries.size, where=self.counted)

    def mean(self, values: Array) -> Array:
        count = jnp.maximum(jnp.sum(self.counted, dtype=values.dtype), 1)
        return jnp.sum(blank(values, self.counted), axis=0) / count

    def each(
        self, function: Callable[..., PyTree], *arguments: PyTree, model: Any = None
    ) -> PyTree:
        """`function(window, *arguments)` of each asset."""

        def one(y: Array, series: Inputs, held: Array, *rest: PyTree) -> PyTree:
            inputs = {**series, **self.constants}
            return function(
                VarianceWindow(model or self.model, y, inputs, self.options.loss, held), *rest
            )

        return jax.vmap(one)(self.y, self.series, self.held, *arguments)

    def by_member(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(member, *arguments)` of each asset."""
        return jax.vmap(lambda s, *rest: function(Member(self, s), *rest))(
            self.summaries, *arguments
        )

    @property
    def first(self) -> Member:
        return Member(self, jax.tree.map(lambda x: x[0], self.summaries))

    def params(self, theta: Float[Array, "assets n"], weights: Array) -> Params:
        return self.sharing.joined(jax.vmap(self.layout.unflatten)(theta), weights)

    def penalty(self, theta: Float[Array, "assets n"], weights: Array) -> Any:
        penalty = self.options.penalty
        return 0 if penalty is None else self.factor * penalty(self.params(theta, weights))

    def terms(self, window: VarianceWindow, theta: Float[Array, " n"]) -> Array:
        """One asset's losses, on the scale of the pool's."""
        return window.terms(theta) * (self.factor / window.criterion.factor)

    def objective(self, x: Float[Array, "assets n"], weights: Array) -> Array:
        """What is minimised, in a form that has reverse derivatives."""
        theta = self.by_member(Member.natural, x)
        model = self.sharing.trained(self.sharing.by_field(weights))
        terms = self.each(self.terms, theta, model=model)
        return jnp.sum(blank(terms, self.counted)) + self.penalty(theta, weights)
