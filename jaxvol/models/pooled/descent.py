"""Train a pool by reverse-mode gradients and an optax optimiser, as a network's weights need."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxvol.errors import InputError
from jaxvol.models.pooled.members import Member, Members
from jaxvol.models.pooled.newton import Found
from jaxvol.models.pooled.vector import PoolVector
from jaxvol.solvers.newton import NewtonState
from jaxvol.solvers.status import Status, first_status

PATIENCE = 25
"""Training has converged when the loss stays within the tolerance for this many steps."""


class _Training(NamedTuple):
    vector: Array
    inner: Any
    best: Array
    least: Array
    recent: Array
    steps: Array


def fit_by_descent(members: Members, warm: Array) -> tuple[Found, Array]:
    """Also gives the vector that was searched, which is zero at the model's own start."""
    options, assets, dtype = members.options, len(members.y), members.y.dtype
    first_weights = members.sharing.first_weights(dtype)
    layout = PoolVector(members.shared, members.free, len(first_weights))

    def unpacked(vector: Array) -> tuple[Array, Array]:
        shared, weights, own = layout.split(vector, assets)
        imagined = layout.imagined(members.first, shared)

        def point(member: Member, own: Array) -> Array:
            # An asset's own parameters bend the mean loss less than shared ones, by their number.
            return jnp.clip(layout.point(member, assets**0.5 * own, imagined), *member.bounds())

        return members.by_member(point, own), first_weights + weights

    @jax.jit
    def mean_loss(vector: Array) -> Array:
        value = members.objective(*unpacked(vector)) / members.size
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    optimizer = optax.with_extra_args_support(options.optimizer)
    inner = optimizer.init(warm)
    if isinstance(inner, NewtonState):
        raise InputError(
            "projected_newton cannot fit a pool with arrays or a penalty; leave out optimizer="
        )
    remembers = all(optax.tree.get(inner, name) is not None for name in ("value", "grad"))

    def step(state: _Training) -> _Training:
        if remembers:
            value, grad = optax.value_and_grad_from_state(mean_loss)(
                state.vector, state=state.inner
            )
        else:
            value, grad = jax.value_and_grad(mean_loss)(state.vector)
        updates, inner = optimizer.update(
            grad, state.inner, state.vector, value=value, grad=grad, value_fn=mean_loss
        )
        best = jnp.where(value < state.least, state.vector, state.best)
        recent = jnp.append(state.recent[1:], value)
        return _Training(
            state.vector + updates,
            inner,
            best,
            jnp.minimum(value, state.least),
            recent,
            state.steps + 1,
        )

    def has_settled(state: _Training) -> Array:
        return members.size * jnp.ptp(state.recent) <= jnp.asarray(options.tolerance)

    def goes_on(state: _Training) -> Array:
        alive = jnp.any(members.counted) & ((state.steps == 0) | jnp.isfinite(state.recent[-1]))
        return alive & ~has_settled(state) & (state.steps < jnp.asarray(options.max_steps))

    unknown = jnp.full(PATIENCE, jnp.inf, dtype)
    last = lax.while_loop(
        goes_on, step, _Training(warm, inner, warm, unknown[0], unknown, jnp.int32(0))
    )
    status = first_status(
        (jnp.isinf(last.least), Status.FAILED),
        (~has_settled(last), Status.MAX_STEPS),
        otherwise=np.int32(0),
    )
    return Found(*unpacked(last.best), members.unfit, status, last.steps), last.best
