"""Guards against stale prices, on which a likelihood can grow without limit.

Every return that equals its mean rewards a variance nearer zero. Normal shocks make the next real
move pay for that, but fat tails hardly do, and after the window's last move nothing does. So a
window's closing halt is left out, and the staler the rest, the nearer normal its shocks are held.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.params import Layout

# Returns closer than this, in standard deviations, count as equal.
_RESOLUTION = 1e-4
# The days of a closing halt that still count, and the fewest rows that it may leave.
_HALT, _FEWEST_ROWS = 8, 40
# Liquid stocks had up to this share of zero returns when prices moved in eighths.
_HARMLESS_SHARE = 0.1
# So many pairs of stale days are taken to have been followed by a move, which damps chance runs.
_PRIOR_PAIRS = 20


def _yesterday(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros(1, x.dtype), x[:-1]])


def stale_rows(y: Array, scale: Array) -> Array:
    """Returns that are zero or repeat the last one, as the zeros of demeaned data do."""
    return jnp.minimum(jnp.abs(y), jnp.abs(y - _yesterday(y))) <= _RESOLUTION * scale


def before_closing_halt(stale: Array, mask: Array) -> Array:
    """How many rows count, given which are stale and which are not padding."""
    days = np.arange(1, len(stale) + 1, dtype=np.int32)
    last_move = jnp.max(jnp.where(mask & ~stale, days, 0), initial=0)
    return jnp.minimum(jnp.maximum(last_move + _HALT, _FEWEST_ROWS), jnp.sum(mask, dtype=np.int32))


def freedom(stale: Array, mask: Array, dtype: np.dtype) -> Array:
    """1 for a window that trades, falling to 0 as stale days become the rule or come in runs.

    It keeps a t's nu above what both kinds of collapse need: share / (1 - share) for scattered
    zeros, and the length of a halt.
    """
    stale &= mask
    after_two = _yesterday(stale & _yesterday(stale)) & mask
    days, stale_days, pairs, triples = (
        jnp.sum(x, dtype=dtype) for x in (mask, stale, after_two, after_two & stale)
    )
    share = jnp.maximum(stale_days / jnp.maximum(days, 1), triples / (pairs + _PRIOR_PAIRS))
    odds = jnp.maximum(share - _HARMLESS_SHARE, 0) / jnp.maximum(1 - share, 1e-3)
    return 1 / (1 + 4 * odds + 12 * odds**2)


def narrows(layout: Layout) -> bool:
    return any(parameter.when_stale is not None for parameter in layout.parameters)


def narrowed(loose: Array, tight: Array, freedom: Array) -> Array:
    """A bound on its way from `loose`, which may be infinite, to `tight`."""
    loose, endless = jnp.asarray(loose), jnp.isinf(loose)
    gap = jnp.where(endless, 0.02 * jnp.sign(loose) / (1 - freedom), loose - tight)
    return jnp.where((freedom == 1) | (loose == tight), loose, tight + freedom * gap)
