"""Estimation as a pure, differentiable function."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvol.backends import programs, threads
from jaxvol.core.arrays import check_mask, row_weights
from jaxvol.core.estimator import Solution
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.own_loss import loss_notices
from jaxvol.core.params import Params
from jaxvol.core.penalty import as_penalty
from jaxvol.core.tunable import with_arrays_as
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
    penalty: Callable[[Params], Any] | None = None,
) -> Solution:
    """Fit one series (or, for a joint model, one panel) in the precision of `y`.

    It works under `jit`, `vmap` and `grad`. Derivatives of the estimates, with respect to the
    inputs, the model's own numbers, or anything that `loss` or `penalty` closes over, come from the
    implicit function theorem. They are NaN for a fit that did not converge.

    Args:
        model: A specification, such as `jv.GARCH()`.
        y: Returns: (rows,), or (rows, assets) for a joint model. NaN is missing.
        inputs: Other arrays by name: a "mask" of the rows to use, a "sample_weight" for each row's
            loss, series such as "x_mean" with the rows of `y`, and constants such as a network's
            "W" or a lasso's "strength".
        loss: The model's likelihood by default; "qlike", "mse", or a JAX function of one day's
            (proxy, variance).
        optimizer: An optax optimiser, in place of `projected_newton()`.
        horizons: Those that a direct forecaster fits.
        tolerance: Stop when the log-likelihood can gain no more than this.
        max_steps: The most steps from any one start.
        penalty: A smooth JAX function of the parameters, in the data's units, that is added to the
            summed loss.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> import jax
    >>> with jax.enable_x64(True):
    ...     solution = jv.solve(jv.GARCH(), returns["S01"].to_numpy())
    >>> list(solution.params)
    ['mu', 'omega', 'alpha', 'beta']
    """
    given = check_inputs(model, y, inputs, loss)
    limits = (tolerance, max_steps)
    options = Options(
        for_fitting(loss), optimizer, tuple(horizons), True, *limits, as_penalty(penalty)
    )
    check_steering([model], options, given)
    if callable(loss):
        sample = np.ones(np.shape(y)) if isinstance(y, jax.core.Tracer) else np.asarray(y)
        for line in loss_notices(model, options.loss, sample):
            warn(line)
    y, inputs = (
        jnp.asarray(y),
        {name: jnp.asarray(inputs[name]) for name in given} if inputs else None,
    )
    model, options = with_arrays_as(model, jnp.result_type(y, float)), model.with_defaults(options)
    static = (model, dataclasses.replace(options, tolerance=None, max_steps=None))
    return programs.call(_solve, static, y, inputs, options.tolerance, options.max_steps)


def check_inputs(model: Model, y: Any, inputs: Inputs | None, loss: Loss) -> set[str]:
    """The names of the inputs that were given."""
    threads.claim_jax()
    used = {"mask", *model.requires, *model.accepts(loss), *model.constants}
    given = {name for name, x in (inputs or {}).items() if x is not None}
    if unused := given - used:
        raise InputError(f"{type(model).__name__} does not use {sorted(unused)} under this loss")
    check_mask((inputs or {}).get("mask"), np.shape(y))
    if "sample_weight" in given:
        row_weights(inputs, jnp.ones(np.shape(y), bool))
    return given


def check_steering(models: Sequence[Model], options: Options, given: Collection[str]) -> None:
    """Refuse weights or a penalty that any model would ignore, and options that all would."""
    for model in models:
        if "sample_weight" in given and "sample_weight" not in model.accepts(options.loss):
            raise InputError(f"{type(model).__name__} cannot weight its rows under this loss")
        if options.penalty is not None and not model.takes_penalty(options.loss):
            raise InputError(
                f"{type(model).__name__} does not estimate by a search that a penalty= could join"
            )
    steering = ("optimizer", "tolerance", "max_steps", "penalty")
    asked = [name for name in steering if getattr(options, name) is not None]
    given = {*given, *set(asked) & {"optimizer", "penalty"}}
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
