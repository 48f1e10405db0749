"""Derivatives of a minimum with respect to whatever its problem closes over."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.backends.tracing import trace
from jaxvol.solvers.problem import Problem

Result = TypeVar("Result")

# Each column of a Hessian needs memory for a whole pass over the data.
_COLUMNS_AT_ONCE = 32


def without_derivatives(compute: Callable[[], Result]) -> Result:
    """Run `compute` with everything that it closes over held constant."""
    traced, captured = trace(compute)
    return jax.tree.unflatten(traced.tree, traced(*lax.stop_gradient(captured)))


def attach_derivatives(problem: Problem, minimum: Array, sides: Array) -> Array:
    """Return `minimum`, differentiable by the implicit function theorem.

    The optimality conditions are differentiated with the exact Hessian and the active set
    (`sides`, as in `QuadraticStep`) held as it is.
    """
    n = len(minimum)
    held, active = sides[:n] != 0, sides[n:] == 0

    def stationarity(x: Array, multipliers: Array) -> Array:
        return jax.grad(lambda x: problem.loss(x) - multipliers @ problem.constraints(x))(x)

    def conditions(unknowns: Array) -> Array:
        x, multipliers = unknowns[:n], unknowns[n:]
        bound = jnp.where(sides[:n] < 0, problem.lower, problem.upper)
        on_x = jnp.where(held, x - jnp.where(held, bound, 0), stationarity(x, multipliers))
        return jnp.concatenate([on_x, jnp.where(active, problem.constraints(x), multipliers)])

    def with_multipliers() -> Array:
        normals = jnp.where(
            active[:, None] & ~held[None], jax.jacfwd(problem.constraints)(minimum), 0
        )
        gram = normals @ normals.T + jnp.diag(~active).astype(minimum.dtype)
        multipliers = jnp.linalg.solve(gram, normals @ jax.grad(problem.loss)(minimum))
        return jnp.concatenate([minimum, multipliers])

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        identity = jnp.eye(len(target), dtype=target.dtype)
        matrix = lax.map(linear, identity, batch_size=min(len(target), _COLUMNS_AT_ONCE)).T
        # A variable that the loss ignores, such as beta when alpha is 0, must not give NaN.
        ridge = jnp.finfo(target.dtype).eps * identity
        return jnp.linalg.solve(matrix + ridge, target)

    root = without_derivatives(with_multipliers)
    return lax.custom_root(conditions, root, lambda _, root: root, solve_linear)[:n]
