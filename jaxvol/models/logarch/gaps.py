"""What stands in for a missing ln r²: the asset's mean, plus how far the panel has lately been
from its means.

The mean alone would damp the neighbours' swings, the slopes would grow to make up for it, and
forecasts, in which every neighbour takes part, would overshoot. The stand-in uses earlier days
only, so that no asset's own shock comes back to it through a missing neighbour.
"""

import jax.numpy as jnp
from jax import Array

from jaxvol.backends.lanes import when

RECENT_DAYS = 22


def or_zero(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, values)


def tally(x: Array, present: Array, level: Array) -> Array:
    """For each row, the sum of the observed deviations and their number."""
    deviations = present * (x - or_zero(level)[None])
    return jnp.stack([jnp.sum(deviations, axis=1), jnp.sum(present, axis=1)], axis=1)


def _filled(x: Array, present: Array, level: Array, drift: Array) -> Array:
    counted = (~jnp.isnan(level)).astype(x.dtype)
    return present * x + (1 - present) * (or_zero(level)[None] + drift[:, None] * counted[None])


def _drift(totals: Array) -> Array:
    return totals[:, 0] / jnp.maximum(totals[:, 1], 1)


def fill_row(x: Array, present: Array, level: Array, recent: Array) -> Array:
    """`recent` is the tally of the last `RECENT_DAYS` rows."""
    return _filled(x[None], present[None], level, _drift(recent.sum(axis=0, keepdims=True)))[0]


def fill_window(x: Array, present: Array, level: Array) -> Array:
    def drift() -> Array:
        totals = jnp.pad(
            jnp.cumsum(tally(x, present, level), axis=0), ((RECENT_DAYS + 1, 0), (0, 0))
        )
        return _drift(totals[RECENT_DAYS:-1] - totals[: len(x)])

    none = jnp.zeros(len(x), x.dtype)
    if x.shape[1] == 1:
        return _filled(x, present, level, none)
    has_gaps = jnp.any((jnp.sum(present, axis=0) < len(x)) & ~jnp.isnan(level))
    return _filled(x, present, level, when(has_gaps, drift, none))
