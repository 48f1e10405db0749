"""Guards against stale prices, on which a likelihood can grow without limit.

Every return that equals its mean rewards a variance nearer zero. Normal shocks make the next real
move pay for that, but fat tails hardly do, and after the window's last move nothing does. So a
window's closing halt is left out, and the staler the rest, the nearer normal its shocks are held.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.backends.lanes import fold
from jaxvol.core.params import Layout
from jaxvol.solvers.rows import entry
from jaxvol.stale import HARMLESS_SHARE, is_stale

# The days of a closing halt that still count, and the fewest rows that it may leave.
_HALT, _FEWEST_ROWS = 8, 40
# So many pairs of stale days are taken to have been followed by a move, which damps chance runs.
_PRIOR_PAIRS = 20


def before_closing_halt(y: Array, length: Array, scale: Array) -> Array:
    """How many of the first `length` rows count."""
    if len(y) <= _FEWEST_ROWS:
        return length
    y, scale = lax.stop_gradient((y, scale))

    def halted(rows: Array) -> Array:
        return (rows > _FEWEST_ROWS - _HALT) & is_stale(
            entry(y, rows - 1), entry(y, rows - 2), scale
        )

    return jnp.minimum(lax.while_loop(halted, lambda rows: rows - 1, length) + _HALT, length)


def freedom(y: Array, length: Array, scale: Array) -> Array:
    """1 for a window that trades, falling to 0 as stale days become the rule or come in runs.

    It keeps a t's nu above what both kinds of collapse need: share / (1 - share) for scattered
    zeros, and the length of a halt.
    """
    y, scale = lax.stop_gradient((y, scale))

    def count(carry: Any, today: Array) -> Any:
        before, run, stale_days, pairs, triples = carry
        stale, after_two = (x.astype(y.dtype) for x in (is_stale(today, before, scale), run >= 2))
        sums = (stale_days + stale, pairs + after_two, triples + after_two * stale)
        return today, (run + 1) * stale, *sums

    zeros: tuple[Array, ...] = (jnp.zeros((), y.dtype),) * 5
    stale_days, pairs, triples = fold(count, zeros, y, length=length)[2:]
    days = length.astype(y.dtype)
    share = jnp.maximum(stale_days / jnp.maximum(days, 1), triples / (pairs + _PRIOR_PAIRS))
    odds = jnp.maximum(share - HARMLESS_SHARE, 0) / jnp.maximum(1 - share, 1e-3)
    return 1 / (1 + 4 * odds + 12 * odds**2)


def narrows(layout: Layout) -> bool:
    return any(parameter.when_stale is not None for parameter in layout.parameters)
