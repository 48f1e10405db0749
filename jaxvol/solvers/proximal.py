"""Proximal operators of the lasso penalties, and their use with optax.

`prox(x, strength, scaling)` is the b that minimises |b - x|^2 / 2 + scaling strength penalty(b).
`x` is an array or a pytree of arrays. Lags run down the first axis, and each position along the
other axes is penalised on its own.

Shared arguments:
    x: An array or a pytree of arrays, with lags down the first axis.
    strength: The weight of the penalty.
    scaling: A further factor on it, such as the step size.
    learning_rate: That of the update before it: a number or an optax schedule.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxvol.errors import InputError

Prox = Callable[[PyTree, ArrayLike, ArrayLike], PyTree]


def _on_leaves(
    step: Callable[[Array, Array], Array], x: PyTree, strength: ArrayLike, scaling: ArrayLike
) -> PyTree:
    for name, value in (("strength", strength), ("scaling", scaling)):
        if isinstance(value, int | float) and not value >= 0:
            raise InputError(f"{name} must be zero or positive; got {value!r}")

    def apply(leaf: Any) -> Array:
        lags = jnp.atleast_1d(jnp.asarray(leaf, jnp.result_type(leaf, float)))
        threshold = jnp.asarray(strength, lags.dtype) * jnp.asarray(scaling, lags.dtype)
        return step(lags, jnp.broadcast_to(threshold, lags.shape[1:])).reshape(jnp.shape(leaf))

    is_numbers = isinstance(x, list | tuple) and all(isinstance(item, int | float) for item in x)
    return apply(jnp.asarray(x)) if is_numbers else jax.tree.map(apply, x)


def prox_lasso(x: PyTree, strength: ArrayLike = 1.0, scaling: ArrayLike = 1.0) -> PyTree:
    """Soft thresholding, for the penalty sum |b_l|.

    >>> prox_lasso(jnp.array([3.0, -0.5, -2.0]), 1.0).tolist()
    [2.0, 0.0, -1.0]
    """
    return _on_leaves(lambda x, t: x - jnp.clip(x, -t[None], t[None]), x, strength, scaling)


def tail_norms(x: Array, threshold: Array) -> Array:
    """The norm of lags l..p once that group and all those inside it have been thresholded."""

    def outwards(inner: Array, lag: Array) -> tuple[Array, Array]:
        # The tiny term keeps the square root's derivative finite at zero.
        norm = jnp.sqrt((lag * lag + jnp.finfo(x.dtype).tiny) + inner * inner)
        return (jnp.where(norm <= threshold, 0, norm - threshold),) * 2

    return lax.scan(outwards, jnp.zeros_like(x[0]), x, reverse=True)[1]


def prox_hierarchical(x: PyTree, strength: ArrayLike = 1.0, scaling: ArrayLike = 1.0) -> PyTree:
    """Nested group thresholding, for the sum over l of the Euclidean norm of (b_l, ..., b_p).

    Once a lag is set to zero, so are all the later ones. It costs O(p).
    """

    def step(x: Array, threshold: Array) -> Array:
        norms = tail_norms(x, threshold)
        kept = norms / (norms + threshold[None])
        shares = lax.scan(lambda outer, own: (outer * own,) * 2, jnp.ones_like(x[0]), kept)[1]
        return x * shares + 0.0

    return _on_leaves(step, x, strength, scaling)


def prox_ordered(x: PyTree, strength: ArrayLike = 1.0, scaling: ArrayLike = 1.0) -> PyTree:
    """For the penalty sum b_l on sequences b_1 >= b_2 >= ... >= b_p >= 0.

    The ordered lasso writes its coefficients as the difference of two such sequences, and applies
    this step to each. It costs O(p^2).

    >>> prox_ordered(jnp.array([2.0, 4.0, 0.5]), 1.0).tolist()
    [2.0, 2.0, 0.0]
    """

    def one_sequence(x: Array) -> Array:
        totals = jnp.concatenate([jnp.zeros_like(x[:1]), jnp.cumsum(x)])
        lags = jnp.arange(len(x), dtype=x.dtype)
        widths = lags[None] - lags[:, None] + 1
        means = (totals[None, 1:] - totals[:-1, None]) / jnp.maximum(widths, 1)
        # Isotonic regression: the least, over starts up to l, of the largest mean that covers l.
        largest = lax.cummax(means, axis=1, reverse=True)
        return jnp.min(largest, axis=0, where=widths > 0, initial=jnp.inf)

    def step(x: Array, threshold: Array) -> Array:
        falling = jax.vmap(one_sequence, 1, 1)(x.reshape(len(x), -1)).reshape(x.shape)
        return jnp.maximum(falling - threshold[None], 0)

    return _on_leaves(step, x, strength, scaling)


def proximal_step(
    prox: Prox, strength: ArrayLike, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Follow an optax update with a proximal step.

    `optax.chain(optax.sgd(rate), proximal_step(prox_lasso, strength, rate))` is proximal gradient
    descent on a smooth loss plus the penalty. `optax.masked` spares chosen parameters.

    Args:
        prox: An operator such as `prox_lasso`.
    """

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise InputError("a proximal step needs the parameters: update(grads, state, params)")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moved = prox(optax.apply_updates(params, updates), strength, rate)
        state = optax.ScaleByScheduleState(optax.safe_increment(state.count))
        return jax.tree.map(jnp.subtract, moved, params), state

    return optax.GradientTransformation(init, update)


def lasso_step(
    strength: ArrayLike, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """`prox_lasso` as an optax transformation, to chain after `optax.sgd(learning_rate)`.

    >>> optimizer = optax.chain(optax.sgd(0.5), lasso_step(1.0, 0.5))
    >>> b, gradient = jnp.array([2.0, 0.25]), jnp.array([1.0, 0.0])
    >>> updates, _ = optimizer.update(gradient, optimizer.init(b), b)
    >>> optax.apply_updates(b, updates).tolist()
    [1.0, 0.0]
    """
    return proximal_step(prox_lasso, strength, learning_rate)


def hierarchical_step(
    strength: ArrayLike, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """`prox_hierarchical` as an optax transformation, to chain like `lasso_step`."""
    return proximal_step(prox_hierarchical, strength, learning_rate)


def ordered_step(
    strength: ArrayLike, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """`prox_ordered` as an optax transformation, for parameters that hold b+ and b- apart."""
    return proximal_step(prox_ordered, strength, learning_rate)
