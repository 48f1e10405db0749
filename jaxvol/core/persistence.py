"""The figures that follow from how slowly a shock fades."""

import jax.numpy as jnp
from jax import Array


def is_integrated(persistence: Array) -> Array:
    """Whether persistence is 1, up to the margin at which the solver keeps it."""
    return jnp.abs(persistence) > 1 - max(1e-8, 64 * float(jnp.finfo(persistence.dtype).eps))


def will_settle(persistence: Array | float, days: int) -> Array:
    """Whether a burn-in halves a shock. If not it is a random walk, mostly towards no variance."""
    return ~(jnp.abs(jnp.asarray(persistence)) ** days > 0.5)


def lasting(persistence: Array) -> dict[str, Array]:
    """The persistence, and the days in which half of a shock fades."""
    half_life = jnp.log(0.5) / jnp.log(jnp.abs(persistence))
    half_life = jnp.where(is_integrated(persistence), jnp.inf, half_life)
    return {"persistence": persistence, "half_life": half_life}
