"""The functions of `matrices` in JAX, for weights that are being traced.

A traced weight cannot raise, so a negative one makes the result NaN.
"""

import jax.numpy as jnp
from jax import Array, lax


def _checked(weights: Array) -> Array:
    weights = weights.astype(jnp.result_type(weights, float))
    return weights * jnp.where(jnp.all(weights >= 0), 1, jnp.nan).astype(weights.dtype)


def spectral_radius(weights: Array) -> Array:
    """From the growth of the matrix's powers, because GPUs have no general eigenvalue routine."""
    weights = _checked(weights)
    scale = lax.stop_gradient(jnp.max(weights))
    scale = jnp.where(scale == 0, 1, scale)

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.sum(power)
        return (power / size) @ (power / size), jnp.log(size)

    # The shift adds 1 to the radius, and leaves no other eigenvalue of the same modulus.
    shifted = weights / scale + jnp.eye(len(weights), dtype=weights.dtype)
    logs = lax.scan(square, shifted, length=jnp.finfo(weights.dtype).nmant)[1]
    radius = scale * jnp.expm1(logs @ 0.5 ** jnp.arange(len(logs), dtype=logs.dtype))
    walks = (weights != 0).astype(weights.dtype)
    walks = lax.fori_loop(0, len(weights).bit_length(), lambda _, x: jnp.minimum(x @ x, 1), walks)
    return jnp.where(jnp.any(walks > 0), radius, 0)


def normalize_spectral(weights: Array) -> Array:
    radius, weights = spectral_radius(weights), _checked(weights)
    size = jnp.where(radius == 0, jnp.max(jnp.sum(weights, axis=1)), radius)
    return weights / jnp.where(size == 0, 1, size)


def raw_stages(weights: Array, stages: int) -> Array:
    """1 / the length of the shortest path of r links, between assets that have none of fewer."""
    weights, reached = _checked(weights), jnp.eye(len(weights), dtype=bool)

    def one_link_on(row: Array) -> Array:
        both = row[:, None] + weights
        return jnp.max(row[:, None] * weights / jnp.where(both == 0, 1, both), axis=0)

    found: list[Array] = []
    for _ in range(stages):
        found.append(jnp.where(reached, 0, lax.map(one_link_on, found[-1]) if found else weights))
        reached |= found[-1] > 0
    return jnp.stack(found) if found else jnp.zeros((0, *weights.shape), weights.dtype)
