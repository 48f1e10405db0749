"""From realized variances, returns or a user's labels to each asset's weights on the states."""

from typing import Any

import numpy as np

from jaxvol.core.panel import Panel
from jaxvol.errors import InputError

PROXY_DECAY = 0.8
FIRST_STATE = 1
"""The state of an asset until it has one of its own."""


def smoothed_squares(returns: np.ndarray) -> np.ndarray:
    """The exponentially weighted mean of each asset's own squared returns, up to each day."""
    proxy = np.full(returns.shape, np.nan)
    total, weight = np.zeros((2, returns.shape[1]))
    for day, row in enumerate(returns):
        seen = ~np.isnan(row)
        total[seen] = PROXY_DECAY * total[seen] + row[seen] ** 2
        weight[seen] = PROXY_DECAY * weight[seen] + 1
        proxy[day, seen] = total[seen] / weight[seen]
    return proxy


def as_weights(memberships: Any, states: range, smooth: bool, xp: Any = np) -> Any:
    """One asset's labels (rows,) or weights (rows, states), as weights without gaps.

    A row with NaN repeats the last one without. `xp` is NumPy or `jax.numpy`.
    """
    choices = np.array(states, np.int32)[None]
    if memberships.ndim == 1:
        known, weights = ~xp.isnan(memberships), memberships[:, None] == choices
    else:
        known, weights = ~xp.isnan(memberships).any(axis=1), memberships
        if not smooth:
            weights = xp.argmax(memberships, axis=1)[:, None] == choices - states[0]
    latest = xp.maximum.accumulate(xp.where(known, xp.arange(len(known)), -1))
    filled = xp.where(latest[:, None] < 0, choices == FIRST_STATE, weights[latest])
    return filled.astype(memberships.dtype)


def check_layers(shape: tuple[int, ...], states: range) -> None:
    """`shape` is that of one asset's memberships."""
    if not shape or shape[1:] not in ((), (len(states),)):
        first = "" if states[0] else ", the first for the noise"
        raise InputError(
            f"with groups={states[-1]}, memberships are a label from {states[0]} to {states[-1]} "
            f"or {len(states)} weights a day{first}; got shape {shape} for an asset"
        )


def check_memberships(memberships: np.ndarray, states: range, panel: Panel) -> None:
    check_layers(memberships[:, 0].shape, states)
    missing, groups = np.isnan(memberships), states[-1]
    if memberships.ndim == 2:
        bad = ~missing & ~np.isin(memberships, states)
        rule = f"with groups={groups} a label is a whole number from {states[0]} to {groups}"
    else:
        valid = (memberships >= 0).all(axis=-1) & (np.abs(memberships.sum(axis=-1) - 1) < 1e-3)
        bad = ~valid & ~missing.all(axis=-1)
        rule = "weights must not be negative, and must sum to 1"
    if bad.any():
        row, asset = np.argwhere(bad)[0]
        raise InputError(
            f"the membership of {panel.place(row, asset)} is {memberships[row, asset]}; {rule}"
        )
