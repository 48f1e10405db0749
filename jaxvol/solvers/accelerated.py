"""Accelerated proximal gradient for a convex quadratic plus a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# The curvature along the iterates is far below the largest eigenvalue when the solution is sparse,
# so the step keeps growing until it overshoots.
_RELAX, _TIGHTEN = 0.95, 1.5


class ProximalResult(NamedTuple):
    point: Array
    curvature: Array
    """The reciprocal of the last step length."""
    residual: Array
    """The largest entry of a subgradient of the objective at `point`."""
    steps: Array


class _State(NamedTuple):
    tried: ProximalResult
    accepted: Array
    """The last accepted point, stacked on its product with the Hessian."""
    ahead: Array
    """Likewise for the extrapolated point."""
    momentum: Array


def accelerated_proximal_gradient(
    product: Callable[[Array], Array],
    moment: Array,
    prox: Callable[[Array, Array], Array],
    start: Array,
    curvature: Array,
    tolerance: ArrayLike,
    max_steps: int,
) -> ProximalResult:
    """Minimise b'Gb / 2 - moment'b + penalty(b), until the KKT residual is within `tolerance`.

    This is FISTA (Beck and Teboulle) with backtracking, and with the gradient restarts of
    O'Donoghue and Candès. `product(b)` is Gb, `prox(x, step)` is the penalty's proximal operator,
    and `curvature` is any positive first guess at the scale of G. A step takes one product.
    """

    def step(state: _State) -> _State:
        (ahead, ahead_product), curvature = state.ahead, state.tried.curvature
        length = 1 / curvature
        point = prox(ahead - length * (ahead_product - moment), length)
        new = jnp.stack([point, product(point)])
        move, change = new - state.ahead
        residual = jnp.max(jnp.abs(change - curvature * move))

        met = (move @ change) / jnp.maximum(move @ move, jnp.finfo(move.dtype).tiny)
        accept = met <= curvature
        momentum = jnp.where(move @ (point - state.accepted[0]) < 0, 1, state.momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        extrapolated = new + (momentum - 1) / following * (new - state.accepted)
        curvature = jnp.where(accept, _RELAX * curvature, jnp.maximum(met, _TIGHTEN * curvature))
        return _State(
            ProximalResult(point, curvature, residual, state.tried.steps + 1),
            jnp.where(accept, new, state.accepted),
            jnp.where(accept, extrapolated, state.ahead),
            jnp.where(accept, following, state.momentum),
        )

    def unfinished(state: _State) -> Array:
        return (state.tried.residual > tolerance) & (state.tried.steps < max_steps)

    first, one = jnp.stack([start, product(start)]), jnp.ones((), start.dtype)
    untried = ProximalResult(start, curvature, jnp.inf * one, jnp.int32(0))
    return lax.while_loop(unfinished, step, _State(untried, first, first, one)).tried
