"""The rule for future states: a day's state and standardised shock depend on the last state alone.

An asset enters a turbulent state on the days of its large shocks. A chain that ignored this would
give those shocks the calm states' alpha, and overstate the variance far ahead. So alpha has a
transition matrix of its own, in which each move counts as its squared standardised shock.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvol.core.params import Params

Moves = Float[Array, "2 from to"]
"""Changes of state: counted, and weighted by the squared standardised shock."""


def record(moves: Moves, yesterday: Array, today: Array, square: Array, variance: Array) -> Moves:
    # Rows on which an ARMA mean only conditions have no variance.
    sizes = jnp.where(variance > 0, jnp.stack([jnp.ones_like(square), square / variance]), 0)
    return moves + (sizes[:, None] * yesterday[None])[:, :, None] * today[None, None]


def _transitions(moves: Moves) -> Moves:
    """Rows that sum to 1. A state with no move yet takes the pooled row of the others."""
    pooled = jnp.sum(moves, axis=1, keepdims=True)
    moves = jnp.where(jnp.sum(moves, axis=2, keepdims=True) > 0, moves, pooled)
    return moves / jnp.sum(moves, axis=2, keepdims=True)


def expected_weights(
    params: Params, moves: Moves, today: Array, variance: Array, steps: int
) -> Float[Array, "steps 3 states"]:
    """For each day ahead, the weights of the states' omegas, alphas and betas.

    The loop carries each state's probability, and its part of the next day's expected variance.
    """
    by_days, by_shocks = _transitions(moves)
    transitions = jnp.stack([by_days, by_shocks, by_days])
    coefficients = jnp.stack([params.omega, params.alpha, params.beta])

    def move(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        chances, parts = carry
        moved = jnp.sum(jnp.stack([chances, parts, parts])[:, :, None] * transitions, axis=1)
        weights = moved / jnp.sum(moved, axis=1, keepdims=True)
        return (moved[0], jnp.sum(coefficients * moved, axis=0)), weights

    return lax.scan(move, (today, today * variance), length=steps)[1]
