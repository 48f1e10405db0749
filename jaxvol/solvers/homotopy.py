"""The lasso's active set, followed down its piecewise linear path (Osborne, Presnell, Turlach).

Active coefficients live in a fixed number of places, with the inverse of their Gram matrix kept up
by rank-one changes. Nothing here checks the result: it is a start for a solver that does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvol.solvers.rows import entry, sum_rows, with_entry

_DEGENERATE = 1e-10
_BENDS_FOR_EACH_PLACE = 50


class _Knot(NamedTuple):
    strength: Array
    correlations: Array
    """Of every regressor with the residuals."""
    barred: Array
    """Regressors that are active, or that depend linearly on active ones."""
    members: Array
    values: Array
    signs: Array
    """0 in an empty slot."""
    inverse: Array
    filled: Array
    """No slot from this one on has been used."""
    steps: Array


def follow_path(
    gram: Float[Array, "n n"],
    moment: Float[Array, " n"],
    strengths: Float[Array, " grid"],
    capacity: int,
    native: bool,
) -> tuple[Array, Array, Array]:
    """At each of the falling `strengths`, the places' regressors and values. Also the steps taken.

    `native` loops over the places in use, where an accelerator does better to multiply them all.
    """
    places, everyone = jnp.arange(capacity, dtype=jnp.int32), jnp.arange(len(gram), dtype=jnp.int32)

    def combine(matrix: Array, rows: Array, weights: Array, count: Array) -> Array:
        return sum_rows(matrix, rows, weights, count) if native else weights @ matrix[rows]

    def add_outer(inverse: Array, left: Array, right: Array, count: Array) -> Array:
        def add(k: Array, inverse: Array) -> Array:
            return with_entry(inverse, k, entry(inverse, k) + entry(left, k) * right)

        if native:
            return lax.fori_loop(0 * count, count, add, inverse)
        return inverse + jnp.outer(left, right)

    def bend(knot: _Knot, target: Array) -> _Knot:
        """Lower the strength until a regressor joins, one leaves, or `target` is reached."""
        active = knot.signs != 0
        direction = jnp.where(active, combine(knot.inverse, places, knot.signs, knot.filled), 0)
        drift = combine(gram, knot.members, direction, knot.filled)

        def until(gap: Array, speed: Array) -> Array:
            return jnp.where(speed > _DEGENERATE, jnp.maximum(gap, 0) / speed, jnp.inf)

        rising = until(knot.strength - knot.correlations, 1 - drift)
        falling = until(knot.strength + knot.correlations, 1 + drift)
        to_join = jnp.where(knot.barred | active.all(), jnp.inf, jnp.minimum(rising, falling))
        to_leave = jnp.where(direction * knot.signs < 0, jnp.abs(knot.values / direction), jnp.inf)
        joiner, leaver = lax.argmin(to_join, 0, jnp.int32), lax.argmin(to_leave, 0, jnp.int32)
        to_bend = jnp.minimum(entry(to_join, joiner), entry(to_leave, leaver))
        bends = to_bend < knot.strength - target
        leaves = bends & (to_bend == entry(to_leave, leaver))
        distance = jnp.minimum(to_bend, knot.strength - target)
        correlations = knot.correlations - distance * drift

        row = entry(gram, joiner)
        overlap = jnp.where(active, row.at[knot.members].get(mode="promise_in_bounds"), 0)
        explained = jnp.where(active, combine(knot.inverse, places, overlap, knot.filled), 0)
        pivot = entry(row, joiner) - overlap @ explained
        joins = bends & ~leaves & (pivot > _DEGENERATE * entry(row, joiner))
        slot = jnp.where(leaves, leaver, lax.argmin(active, 0, jnp.int32))
        chosen, changes = places == slot, joins | leaves

        vector = jnp.where(leaves, entry(knot.inverse, leaver), jnp.where(chosen, -1, explained))
        weight = jnp.where(leaves, -1 / entry(vector, leaver), jnp.where(joins, 1 / pivot, 0))
        filled = jnp.maximum(knot.filled, jnp.where(joins, slot + 1, 0))
        mover = jnp.where(leaves, entry(knot.members, leaver), joiner)
        sign = jnp.where(entry(rising, joiner) <= entry(falling, joiner), 1, -1)
        return _Knot(
            jnp.where(bends, knot.strength - distance, target),
            correlations,
            jnp.where(bends & (everyone == mover), ~leaves, knot.barred),
            jnp.where(chosen & joins, joiner, knot.members),
            jnp.where(chosen & changes, 0, knot.values + distance * direction),
            jnp.where(chosen & changes, jnp.where(joins, sign, 0), knot.signs),
            add_outer(knot.inverse, weight * vector, vector, jnp.where(changes, filled, 0)),
            filled,
            knot.steps + 1,
        )

    def reach(knot: _Knot, target: Array) -> tuple[_Knot, tuple[Array, Array]]:
        most = _BENDS_FOR_EACH_PLACE * capacity + len(strengths)
        knot = lax.while_loop(
            lambda knot: (knot.strength > target) & (knot.steps < most),
            lambda knot: bend(knot, target),
            knot,
        )
        return knot, (knot.members, knot.values)

    empty, zero = jnp.zeros(capacity, gram.dtype), jnp.int32(0)
    top = jnp.max(jnp.abs(moment))
    first = _Knot(
        top, moment, everyone < 0, 0 * places, empty, empty, jnp.outer(empty, empty), zero, zero
    )
    last, path = lax.scan(reach, first, strengths)
    return *path, last.steps
