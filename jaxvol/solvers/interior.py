"""A smooth, invertible map from all real vectors to the inside of a constrained region.

The image of v minimises |x - v|^2 / 2 - softness^2 sum(ln slack(x)). It is v itself deep inside the
region, and bends away from each edge over a distance of about `softness`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.solvers.implicit import without_derivatives
from jaxvol.solvers.quadratic import solve_definite

Slack = Callable[[Array], Array]
"""Expressions that are positive inside the region, which should be convex."""

_BARRIER = 0.01**2
_MOST_STEPS = 100


def _linearised(slack: Slack, x: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (slack(x),) * 2, has_aux=True)(x)


def outside(x: Array, slack: Slack) -> Array:
    """The inverse of `inside`. A point on an edge goes to a far but finite one."""
    normals, room = _linearised(slack, x)
    nearest = 1e-10 if jnp.finfo(x.dtype).bits == 64 else 1e-6
    return x - jnp.sum(normals * (_BARRIER / jnp.maximum(room, nearest))[:, None], axis=0)


def inside(v: Array, slack: Slack, guess: Array) -> Array:
    """By a primal-dual interior-point method from `guess`, which need not be inside."""
    identity, eps = np.eye(len(v), dtype=v.dtype), float(jnp.finfo(v.dtype).eps)

    def stiffness(normals: Array, ratios: Array) -> Array:
        # Beyond this the identity would be lost in rounding.
        ratios = jnp.minimum(ratios, 0.01 / eps)
        return identity + jnp.sum(ratios[:, None, None] * normals[:, :, None] * normals[:, None], 0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, room, push, _, count, last_inside = state
        normals, actual = _linearised(slack, x)
        target = jnp.maximum(_BARRIER, 0.1 * jnp.mean(room * push))
        wanted = (target - push * (actual - room)) / room
        dx = solve_definite(stiffness(normals, push / room), v - x + wanted @ normals)
        d_room = normals @ dx + actual - room
        d_push = (target - push * d_room) / room - push
        shrinking = jnp.concatenate([-d_room / room, -d_push / push])
        length = 0.95 / jnp.max(shrinking, initial=0.95)
        # Rounding in x limits how well a small room can be known.
        noise = jnp.tile(64 * eps * (1 + jnp.abs(normals) @ jnp.abs(x)) / room, 2)
        settled = (target == _BARRIER) & jnp.all(jnp.abs(shrinking) < eps**0.5 + noise)
        moved = (x + length * dx, room + length * d_room, push + length * d_push)
        return *moved, settled, count + 1, jnp.where(jnp.all(actual > 0), x, last_inside)

    def search() -> tuple[Array, Array]:
        room = jnp.maximum(slack(guess), 0.1)
        push = jnp.full_like(room, 0.01) + jnp.max(jnp.abs(v - guess))
        first: tuple[Array, ...] = (guess, room, push, jnp.array(False), jnp.int32(0), guess)
        last = lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_STEPS), step, first)
        # Far outside a region that is not convex, the steps may circle without settling.
        return jnp.where(jnp.all(slack(last[0]) >= 0), last[0], last[5]), last[2]

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, push = unknowns
        normals, room = _linearised(slack, x)
        return x - v - push @ normals, room - _BARRIER / push

    def solve_linear(linear: Callable, target: tuple[Array, Array]) -> tuple[Array, ...]:
        def flat(z: Array) -> Array:
            return jnp.concatenate(linear((z[: len(v)], z[len(v) :])))

        wanted = jnp.concatenate(target)
        return tuple(
            jnp.split(jnp.linalg.solve(jax.jacfwd(flat)(jnp.zeros_like(wanted)), wanted), [len(v)])
        )

    if not jax.eval_shape(slack, v).size:
        return v
    return lax.custom_root(conditions, without_derivatives(search), lambda _, x: x, solve_linear)[0]
