"""Estimation as a pure, differentiable function."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvol.backends import programs
from jaxvol.core.estimator import Solution
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.own_loss import loss_notices
from jaxvol.core.protocol import Model, check_mask
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError, warn
from jaxvol.solvers.minimize import Loss, Optimizer, Options
from jaxvol.solvers.status import Status, has_estimate


def solve(
    model: Model,
    y: Float[Array | np.ndarray, "rows *assets"],
    inputs: Inputs | None = None,
    *,
    loss: Loss = None,
    optimizer: Optimizer = None,
    horizons: tuple[int, ...] = (1,),
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Fit one series (or, for a joint model, one panel) in the precision of `y`.

    It works under `jit`, `vmap` and `grad`. Derivatives of the estimates, with respect to the data
    or to anything that `loss` closes over, come from the implicit function theorem. They are NaN
    for a fit that did not converge, to which it does not apply.

    Args:
        model: A specification, such as `jv.GARCH()`.
        y: Returns: (rows,), or (rows, assets) for a joint model. NaN is missing.
        inputs: Other arrays by name: a "mask" of the rows to use, series such as "x_mean" with the
            rows of `y`, and constants such as a network's "W".
        loss: The model's likelihood by default; "qlike", "mse", or a JAX function of one day's
            (proxy, variance).
        optimizer: An optax optimiser, in place of `projected_newton()`.
        horizons: Those that a direct forecaster fits.
        tolerance: Stop when the log-likelihood can gain no more than this.
        max_steps: The most steps from any one start.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> import jax
    >>> with jax.enable_x64(True):
    ...     solution = jv.solve(jv.GARCH(), returns["S01"].to_numpy())
    >>> list(solution.params)
    ['mu', 'omega', 'alpha', 'beta']
    """
    used = {"mask", *model.requires, *model.accepts(loss), *model.constants}
    given = {name for name, x in (inputs or {}).items() if x is not None}
    if unused := given - used:
        raise InputError(f"{type(model).__name__} does not use {sorted(unused)} under this loss")
    options = Options(for_fitting(loss), optimizer, tuple(horizons), True, tolerance, max_steps)
    check_steering([model], options, given)
    check_mask((inputs or {}).get("mask"), np.shape(y))
    if callable(loss):
        sample = np.ones(np.shape(y)) if isinstance(y, jax.core.Tracer) else np.asarray(y)
        for line in loss_notices(model, options.loss, sample):
            warn(line)
    y, inputs = (
        jnp.asarray(y),
        {name: jnp.asarray(inputs[name]) for name in given} if inputs else None,
    )
    static = (model, dataclasses.replace(options, tolerance=None, max_steps=None))
    return programs.call(_solve, static, y, inputs, tolerance, max_steps)


def check_steering(models: Sequence[Model], options: Options, given: Collection[str]) -> None:
    """Refuse an optimizer, tolerance or step limit that every model would ignore."""
    steering = ("optimizer", "tolerance", "max_steps")
    asked = [name for name in steering if getattr(options, name) is not None]
    if asked and not any(model.uses_optimizer(options.loss, given) for model in models):
        raise InputError(
            f"{type(models[0]).__name__} has no parameter for an optimiser to find, so it takes no "
            f"{asked[0]}="
        )


def _solve(
    model: Model, options: Options, y: Array, inputs: Inputs | None, tolerance: Any, max_steps: Any
) -> Solution:
    options = dataclasses.replace(options, tolerance=tolerance, max_steps=max_steps)
    with jax.default_matmul_precision("highest"):
        y, inputs, _ = model.window(y, inputs)
        solution = without_guesses(model.estimate(y, inputs, options)[0])
    optimal = jnp.where(solution.status <= int(Status.BOUNDARY), 1, jnp.nan)
    params, loglik = jax.tree.map(
        lambda x: _with_slope_times(x, optimal.astype(x.dtype)), (solution.params, solution.loglik)
    )
    return solution._replace(params=params, loglik=loglik)


@jax.custom_jvp
def _with_slope_times(x: Array, factor: Array) -> Array:
    return x


@_with_slope_times.defjvp
def _scaled_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return _with_slope_times(*primals), tangents[0] * primals[1]


def without_guesses(solution: Solution) -> Solution:
    """Put NaN in a lane that has no estimate."""
    status = jnp.asarray(solution.status, jnp.int32)
    leaves = jax.tree.leaves(solution.params)
    anything = jnp.any(jnp.stack([jnp.any(jnp.isfinite(leaf)) for leaf in leaves]))
    status = jnp.where(has_estimate(status) & ~anything, int(Status.FAILED), status)
    params, loglik = jax.tree.map(
        lambda x: jnp.where(has_estimate(status), x, jnp.nan), (solution.params, solution.loglik)
    )
    return Solution(params, status, loglik, jnp.asarray(solution.steps, jnp.int32))
