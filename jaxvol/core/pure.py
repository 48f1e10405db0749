"""Forecasts and standard errors as pure functions of parameters and arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvol.checks import one_of, whole_number
from jaxvol.core.arrays import cast
from jaxvol.core.derived import calibrate, predict
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.penalty import as_penalty
from jaxvol.core.request import Request
from jaxvol.core.sandwich import of_kind
from jaxvol.core.solve import check_inputs, check_steering, solve
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.limits import check_steps, checked_horizon, checked_paths
from jaxvol.solvers.minimize import Loss, Options


@explained(solve)
def forecast(
    model: Model,
    params: Params,
    y: Float[Array | np.ndarray, "rows *assets"],
    horizon: int | Sequence[int] = 1,
    inputs: Inputs | None = None,
    *,
    method: str = "auto",
    paths: int = 1000,
    seed: int = 0,
) -> dict[str, Float[Array, "horizons ..."]]:
    """Each of the model's targets after the last row of `y`, with a leading entry for each horizon.

    It works under `jit`, `vmap` and `grad`.

    Args:
        params: One lane's parameters, as `jv.solve` or `Fit.core_params` gives them.
        horizon: The last of the steps 1, 2, ..., or a list of steps. A direct forecaster needs the
            list that it was fitted for.
        inputs: As in `jv.solve`. A regressor that is known ahead has further rows, one for each
            step.
        method: "analytic", "simulation" or "bootstrap". "auto" simulates only without a formula.
        paths, seed: How many paths a simulation draws, and their seed.

    >>> import jaxvol as jv
    >>> params = jv.Params(decay=0.5)
    >>> [round(float(h), 2) for h in jv.forecast(jv.EWMA(), params, [1.0, 1.0, 1.0], 2)["variance"]]
    [1.0, 1.0]
    """
    listed = horizon if np.ndim(horizon) else range(1, checked_horizon(horizon) + 1)
    horizons = tuple(checked_horizon(step, "a horizon") for step in listed)  # type: ignore[union-attr]
    method = one_of("method", method, ("auto", *model.methods))
    request = Request(
        horizons, model.targets, method, checked_paths(paths), whole_number("seed", seed, 0)
    )
    if "simulation" in model.methods:
        check_steps(paths, max(horizons), np.shape(y)[-1] if model.joint else 1)
    past, future, rows = dict(inputs or {}), {}, len(y)
    for name in (x for x in model.known_ahead if past.get(x) is not None):
        if len(past[name]) != rows + max(horizons):
            raise InputError(
                f"{name} needs the {rows} rows of y and {max(horizons)} more, for the steps ahead; "
                f"got {len(past[name])}"
            )
        past[name], future[name] = past[name][:rows], past[name][rows:]
    with jax.default_matmul_precision("highest"):
        state = model.filter(params, y, past).state  # type: ignore[arg-type]
        y, window, _ = model.window(y, past)  # type: ignore[arg-type]
        params, future = cast(params, y.dtype), cast(future, y.dtype)  # type: ignore[arg-type,assignment]
        calibration = calibrate(model, params, y, window, request)
        return predict(model, params, state, request, model.split(window)[1] | future, calibration)


@explained(solve)
def std_errors(
    model: Model,
    params: Params,
    y: Float[Array | np.ndarray, "rows *assets"],
    kind: str = "robust",
    inputs: Inputs | None = None,
    *,
    loss: Loss = None,
    horizons: tuple[int, ...] = (1,),
    penalty: Callable[[Params], Any] | None = None,
) -> Params:
    """The standard errors of `params`, which `jv.solve` found with the same arguments.

    It works under `jit` and `vmap`. A parameter that was fixed or is unidentified gets NaN.

    Args:
        params: The estimates.
        kind: "robust" (the Bollerslev-Wooldridge sandwich), "hessian" or "opg".
    """
    options = Options(for_fitting(loss), horizons=tuple(horizons), penalty=as_penalty(penalty))
    check_steering([model], options, check_inputs(model, y, inputs, loss))
    with jax.default_matmul_precision("highest"):
        y, window, _ = model.window(y, inputs)  # type: ignore[arg-type]
        errors = model.std_errors(cast(params, y.dtype), y, window, options)
    return of_kind(errors, kind, model)
