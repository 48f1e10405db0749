"""Whether a user's loss is fit to be minimised."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.loss_order import favours_a_wrong_forecast, not_least_at_the_truth
from jaxvol.core.model import Model
from jaxvol.errors import InputError


def one_number(loss: Callable[..., Any], proxy: Any, variance: Any) -> Any:
    """One day's loss, for arguments that are numbers or matrices."""
    try:
        value = loss(proxy, variance)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "a loss for fitting is differentiated, so write it with jax.numpy in place of numpy "
            "or math, and with jnp.where in place of `if`"
        ) from error
    if isinstance(value, tuple | list | dict | None) or np.shape(value) != ():
        given = "matrices (x x', covariance)" if np.ndim(variance) else "proxy and variance"
        found = f"the shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise InputError(
            f"a loss is called with one day's {given} and must return one number; it returned "
            f"{found}"
        )
    return value


def loss_notices(model: Model, loss: Any, returns: np.ndarray) -> list[str]:
    """A warning's line if a loss for fitting is not least at a variance like that of `returns`."""
    if not callable(loss):
        return []
    truth = np.asarray(np.nansum(returns**2) / max(np.isfinite(returns).sum(), 1) or 1.0)
    if "covariance" in model.targets:
        truth = truth * (1 + np.eye(returns.shape[-1])) / 2
    try:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            outcome = jnp.asarray(truth)
            wrong = favours_a_wrong_forecast(lambda k: one_number(loss, outcome, k * outcome))
    except jax.errors.TracerArrayConversionError:  # It closes over a value that is being traced.
        return []
    return [not_least_at_the_truth("(proxy, variance)")] * wrong
