"""Forecasts and simulated paths of a variance model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.core.dynamics import Request
from jaxvol.core.params import Params
from jaxvol.core.variance.contract import shaped
from jaxvol.core.variance.recursion import VarianceRecursion
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError


def follow(
    model: VarianceRecursion, params: Params, state: Any, innovations: Array, inputs: Inputs
) -> tuple[Array, Array]:
    """The returns and variances that standardised shocks would bring."""
    series, constants = model.split(inputs)

    def step(state: Any, item: tuple[Array, Inputs]) -> tuple[Any, tuple[Array, Array]]:
        z, row = item[0], {**item[1], **constants}
        _, mean, variance = model.observe(params, state, jnp.zeros_like(z), row)
        y = mean + jnp.sqrt(variance) * z
        if "realized_ratio" in row:
            row["realized"] = row["realized_ratio"] * variance
        return model.observe(params, state, y, row)[0], (y, variance)

    return lax.scan(step, state, (innovations, series))[1]


def _innovations(
    model: VarianceRecursion, params: Params, request: Request, ahead: Inputs, dtype: Any
) -> Array:
    # Every lane uses the same key, so a forecast does not depend on the asset's position, and each
    # step its own, so it does not depend on how many further steps were asked for.
    def draw(step: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(request.seed), step)
        if request.method != "bootstrap":
            return model.distribution.sample(params, key, (request.paths,), dtype)
        ordered = ahead["sorted_innovations"]
        count = jnp.sum(jnp.isfinite(ordered), dtype=jnp.int32)
        return ordered[jax.random.randint(key, (request.paths,), 0, count, jnp.int32)]

    return jax.vmap(draw)(jnp.arange(max(request.horizons)))


def forecast(
    model: VarianceRecursion, params: Params, state: Any, request: Request, ahead: Inputs
) -> dict[str, Array]:
    steps, dtype = max(request.horizons), state[0].returns.dtype
    inputs = {name: x for name, x in ahead.items() if name != "sorted_innovations"}
    no_shocks = jnp.zeros(steps, dtype)
    mean, first_variance = follow(model, params, state, no_shocks, inputs)

    shock_variance = None
    if request.method in ("auto", "analytic"):
        exact = steps == 1
        shock_variance = (
            first_variance if exact else model.expected_variances(params, state[1], inputs, steps)
        )
        if shock_variance is not None:
            shaped(model, "expected_variances", shock_variance, (steps,))
        elif request.method == "analytic":
            raise InputError(
                f"{model!r} has no formula beyond one step; use method='simulation' or 'bootstrap'"
            )
    found = {"mean": mean}
    if shock_variance is None or "paths" in request.targets:
        innovations = _innovations(model, params, request, ahead, dtype)
        paths, variances = jax.vmap(lambda z: follow(model, params, state, z, inputs), 1, 1)(
            innovations
        )
        shock_variance = jnp.mean(variances, axis=1) if shock_variance is None else shock_variance
        found["paths"] = paths

    found["variance"] = found["residual_variance"] = shock_variance
    found["cumulative_variance"] = jnp.cumsum(shock_variance)
    if steps > 1 and model.arma.p + model.arma.q:
        # Under an ARMA mean a shock also reaches the later returns.
        response = model.arma.impulse_response(params, steps, dtype)
        delay = np.subtract.outer(np.arange(steps), np.arange(steps))
        for name, weights in (("variance", response), ("cumulative_variance", response.cumsum())):
            found[name] = jnp.where(delay >= 0, weights[np.abs(delay)] ** 2, 0) @ shock_variance
    return {name: request.pick(values) for name, values in found.items()}
