"""A constrained minimisation, as the solvers see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvol.solvers.quadratic import Region

Constraints = Callable[[Array], Float[Array, " m"]]


class Evaluation(NamedTuple):
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    """A positive semi-definite stand-in for the Hessian; anything when it was not asked for."""


def unconstrained(x: Array) -> Array:
    return x[:0]


class Problem(NamedTuple):
    """Minimise `loss(x)` subject to lower <= x <= upper and `constraints(x) >= 0`.

    The loss is on the scale of a negative log-likelihood summed over `size` observations, which
    gives tolerances their meaning, and x is of order one. Equal bounds pin a variable.
    `evaluate(x, with_curvature)` is the fast route to the same loss, up to a constant; `loss`
    itself is only used to differentiate through a solution.
    """

    loss: Callable[[Array], Array]
    evaluate: Callable[[Array, Any], Evaluation]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    size: ArrayLike
    constraints: Constraints = unconstrained
    free_curvature: bool = False
    """Whether curvature costs so little that one evaluation, with it, should be compiled."""
    nudges: Float[Array, "nudges n"] | None = None
    """For a loss with kinks: offsets from the best minimum at which a cold search starts again."""
    resolution: ArrayLike | None = None
    """The finest tolerance that is worth asking for."""
    newton: Any = None
    """A `projected_newton` that suits it better than the usual one."""


def penalised(found: Evaluation, penalty: Callable[[Array], Array], x: Array) -> Evaluation:
    """With a penalty added. Its Hessian joins the curvature unless that would be indefinite."""
    hessian, (value, gradient) = jax.jacfwd(
        lambda x: (jax.grad(penalty)(x), jax.value_and_grad(penalty)(x)), has_aux=True
    )(x)
    rest = curvature = found.curvature + hessian
    is_definite = jnp.array(True)
    for _ in range(len(x)):  # Gaussian elimination. A variable that is held has the pivot 0.
        pivot = rest[0, 0]
        is_definite &= pivot >= 0
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / jnp.where(pivot > 0, pivot, 1)
    convex = found.curvature + jnp.abs(hessian) * np.eye(len(x), dtype=x.dtype)
    curvature = jnp.where(is_definite, curvature, convex)
    return Evaluation(found.value + value, found.gradient + gradient, curvature)


def region_around(x: Array, lower: Array, upper: Array, constraints: Constraints) -> Region:
    """The feasible steps from x, with the constraints linearised there."""
    normals, slack = jax.jacfwd(lambda x: (jnp.asarray(constraints(x)),) * 2, has_aux=True)(x)
    return Region(lower - x, upper - x, slack, normals)
