"""A minimum that sits on a kink at a zero shock. To a derivative that is one more constraint."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends.programs import is_built_in
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.solvers.implicit import attach_derivatives, without_derivatives
from jaxvol.solvers.problem import Problem


def differentiable_minimum(
    window: VarianceWindow, point: Array, sides: Array, penalty: Any = None
) -> Array:
    """`attach_derivatives` for a window's loss, with each shock that is zero held at zero."""
    model, layout = window.model, window.layout
    in_mean = model.arma.parameters(len(window.sizes.get("x_mean", ())))
    count = sum(len(parameter.labels) for parameter in in_mean)

    def loss(x: Array, zeroed: Array | None = None) -> Array:
        theta = window.natural(x)
        return jnp.sum(window.terms(theta, zeroed)) + window.penalised(penalty)(theta)

    problem = Problem(loss, NotImplemented, *window.bounds(), window.size, window.constraints)
    # A user's step may have a kink without saying so.
    if not count or (is_built_in(type(model).step) and not model.kinked):
        return attach_derivatives(problem, point, sides)

    def shocks(x: Array) -> Array:
        params = layout.unflatten(window.natural(x))
        if model.arma.in_mean:
            return window.paths(params)[0] / window.scale
        return model.arma.shocks(params, window.y, window.inputs) / window.scale

    def find() -> tuple[Array, Array]:
        """The smallest shocks, as many as the mean could zero, and which of them it does."""
        slopes, found = jax.jacfwd(lambda x: (shocks(x),) * 2, has_aux=True)(point)
        movable = jnp.any((slopes != 0) & (sides[: len(point)] == 0)[None], axis=1)
        sizes = jnp.where(movable & (window.rows["weight"] > 0), jnp.abs(found), jnp.inf)
        negated, rows = lax.top_k(-sizes, count)
        # Equal returns make one constraint, not several.
        same = jnp.all(slopes[rows][:, None] == slopes[rows][None], axis=-1)
        repeated = jnp.any(same & np.tri(count, k=-1, dtype=bool), axis=1)
        return rows, (-negated < max(1e-8, 100 * float(jnp.finfo(point.dtype).eps))) & ~repeated

    rows, active = without_derivatives(find)
    zeroed = jnp.zeros(len(window.rows["y"]), bool).at[rows].set(active)
    problem = problem._replace(
        loss=lambda x: loss(x, zeroed),
        constraints=lambda x: jnp.concatenate([window.constraints(x), shocks(x)[rows]]),
    )
    return attach_derivatives(problem, point, jnp.append(sides, (~active).astype(sides.dtype)))
