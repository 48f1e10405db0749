"""The small quadratic programme inside each Newton step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

_MOST_UNROLLED = 24


class Region(NamedTuple):
    """The steps d with lower <= d <= upper and slack + normals @ d >= 0."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    slack: Float[Array, " m"]
    normals: Float[Array, "m n"]


class QuadraticStep(NamedTuple):
    direction: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    sides: Int[Array, " n+m"]
    """For each variable, then each multiplier: -1 at its lower bound, 1 at its upper, else 0."""
    solved: Bool[Array, ""]
    noise: Float[Array, ""]
    """How much of the slope g'd may be rounding error in the active constraints."""


def nothing_active(variables: int, constraints: int) -> Int[Array, " n+m"]:
    return jnp.asarray(np.repeat([0, -1], [variables, constraints]), jnp.int32)


def solve_definite(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan without pivoting: at this size it beats a LAPACK call, and it fuses on a GPU."""
    rows = np.arange(len(vector), dtype=np.int32)[:, None]

    def eliminate(k: Any, table: Array) -> Array:
        row = lax.dynamic_slice_in_dim(table, k, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        row = row * (1 / lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False))
        return jnp.where(rows == k, row, table - column * row)

    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    if len(vector) > _MOST_UNROLLED:
        return lax.fori_loop(np.int32(0), np.int32(len(vector)), eliminate, table)[:, -1]
    for k in range(len(vector)):
        # The pivot's column is never read again.
        row = table[k : k + 1, 1:] * (1 / table[k : k + 1, :1])
        table = jnp.where(rows == k, row, table[:, 1:] - table[:, :1] * row)
    return table[:, 0]


def minimize_quadratic(
    curvature: Float[Array, "n n"],
    gradient: Float[Array, " n"],
    region: Region,
    sides: Int[Array, " n+m"],
) -> QuadraticStep:
    """Minimise g'd + d'Hd/2 over a region, from a guess of the active set.

    The optimality conditions are a bounded complementarity problem in the step and the
    multipliers, solved by switching one of them a round between free and held. The point d = 0
    need not be feasible.
    """
    n, m = len(gradient), len(region.slack)
    dtype = gradient.dtype
    tiny = 50 * float(jnp.finfo(dtype).eps)
    identity = np.eye(n + m, dtype=dtype)

    # A unit diagonal and unit normals make violations comparable and the ridge relative.
    scale = lax.rsqrt(jnp.sum(curvature * identity[:n, :n], axis=1) + 1e-8)
    normals = region.normals * jnp.where(region.lower < region.upper, scale, 0)[None]
    length = jnp.sqrt(jnp.sum(normals**2, axis=1))
    shrink = jnp.where(length > 0, 1 / length, 0)
    normals = normals * shrink[:, None]
    top = jnp.concatenate([curvature * scale[:, None] * scale[None], -normals.T], axis=1)
    matrix = jnp.concatenate([top, jnp.pad(normals, ((0, 0), (0, m)))]) + tiny * identity
    offset = jnp.concatenate([gradient * scale, region.slack * shrink])
    lower = jnp.pad(region.lower / scale, (0, m))
    upper = jnp.pad(region.upper / scale, (0, m), constant_values=jnp.inf)
    is_multiplier = np.arange(n + m) >= n
    position = np.arange(n + m, dtype=np.int32)

    def switch_one(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        sides, _, _, rounds = carry
        free = sides == 0
        target = jnp.where(free, -offset, jnp.where(sides < 0, lower, upper))
        z = solve_definite(jnp.where(free[:, None], matrix, identity), target)
        force = jnp.sum(matrix * z[None], axis=1) + offset
        pulled_inside = jnp.where(lower < upper, sides.astype(dtype) * force, 0)
        violation = jnp.where(free, jnp.maximum(lower - z, z - upper), pulled_inside)
        wrong = violation > tiny
        # Releasing a constraint before adding one keeps the active ones independent. The
        # least-index rule (Murty) takes over from the greedy one because it cannot cycle.
        greedy = violation / (1 + violation) + (free == is_multiplier).astype(dtype)
        urgency = jnp.where(wrong, jnp.where(rounds < 2 * (n + m), greedy, 1), 0)
        chosen = wrong & (position == lax.argmax(urgency, 0, np.int32))
        switched = jnp.where(free, jnp.where(z < lower, -1, 1), 0).astype(sides.dtype)
        return jnp.where(chosen, switched, sides), z, ~jnp.any(wrong), rounds + 1

    sides = jnp.where(lower < upper, sides, -1)
    sides, z, solved, _ = lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < 8 * (n + m)),
        switch_one,
        (sides, jnp.zeros_like(offset), jnp.array(False), jnp.int32(0)),
    )
    direction = jnp.clip(z[:n] * scale, region.lower, region.upper)
    multipliers = jnp.maximum(z[n:], 0) * shrink
    noise = tiny * jnp.sum(2 * z[n:] ** 2 + multipliers)
    return QuadraticStep(direction, multipliers, sides, solved, noise)
