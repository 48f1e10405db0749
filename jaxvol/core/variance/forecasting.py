"""Forecasts and simulated paths of a variance model."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.contract import shaped
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.simulation import Expected, run_forward
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.core.variance.model import VarianceModel


def follow(
    model: "VarianceModel", params: Params, state: Any, innovations: Array, inputs: Inputs
) -> tuple[Array, Array]:
    """The returns and variances that standardised shocks would bring."""
    series, constants = model.split(inputs)

    def expect(state: Any, row: Inputs) -> Expected:
        calm = jnp.zeros((), innovations.dtype)
        _, mean, variance = model.observe(params, state, calm, {**row, **constants})
        return {"mean": mean, "variance": variance}

    def take_in(state: Any, y: Array, expected: Expected, row: Inputs) -> Any:
        row = {**row, **constants}
        if "realized_ratio" in row:
            shock, seen = y - expected["mean"], {"noise": jnp.zeros_like(y), **row}
            row["realized"] = model.imagined_realized(params, expected["variance"], shock, seen)
        return model.observe(params, state, y, row)[0]

    return run_forward(expect, take_in, state, innovations, series)


def measurement_noise(model: "VarianceModel", key: Array, like: Array) -> dict[str, Array]:
    if not model.has_measurement:
        return {}
    # Each step has its own key, and none of them is one that a shock was drawn with.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.fold_in(key, 1 << 30), np.arange(len(like))
    )
    return {"noise": jax.vmap(lambda key: jax.random.normal(key, like.shape[1:], like.dtype))(keys)}


def _innovations(
    model: "VarianceModel", params: Params, request: Request, ahead: Inputs, dtype: Any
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
    model: "VarianceModel", params: Params, state: Any, request: Request, ahead: Inputs
) -> dict[str, Array]:
    steps, dtype = max(request.horizons), state[0].returns.dtype
    inputs = {name: x for name, x in ahead.items() if name != "sorted_innovations"}
    no_shocks = jnp.zeros(steps, dtype)
    mean, first_variance = follow(model, params, state, no_shocks, inputs)

    shock_variance = None
    # Only a premium in the variance itself has an expectation that follows from E h.
    needs_paths = steps > 1 and model.arma.in_mean in ("volatility", "log")
    if request.method in ("auto", "analytic"):
        exact = steps == 1
        shock_variance = (
            first_variance if exact else model.expected_variances(params, state[1], inputs, steps)
        )
        if shock_variance is not None:
            shaped(model, "expected_variances", shock_variance, (steps,))
        if request.method == "analytic" and (shock_variance is None or needs_paths):
            raise InputError(
                f"{model!r} has no formula beyond one step; use method='simulation' or 'bootstrap'"
            )
    found = {"mean": mean}
    if shock_variance is None or needs_paths or "paths" in request.targets:
        innovations = _innovations(model, params, request, ahead, dtype)
        noise = measurement_noise(model, jax.random.key(request.seed), innovations)
        paths, variances = jax.vmap(
            lambda z, noise: follow(model, params, state, z, inputs | noise), 1, 1
        )(innovations, noise)
        shock_variance = jnp.mean(variances, axis=1) if shock_variance is None else shock_variance
        found["paths"] = paths

    if steps > 1 and model.arma.in_mean:
        premia = model.arma.premium(params, variances if needs_paths else shock_variance[:, None])
        rows = {**model.split(inputs)[0], "premium": jnp.mean(premia["premium"], axis=1)}
        found["mean"] = model.arma.path(params, state[0], no_shocks, rows)
    found["variance"] = found["residual_variance"] = shock_variance
    found["cumulative_variance"] = jnp.cumsum(shock_variance)
    if steps > 1 and model.arma.p + model.arma.q:
        # Under an ARMA mean a shock also reaches the later returns.
        response = model.arma.impulse_response(params, steps, dtype)
        delay = np.subtract.outer(np.arange(steps), np.arange(steps))
        for name, weights in (("variance", response), ("cumulative_variance", response.cumsum())):
            found[name] = jnp.where(delay >= 0, weights[np.abs(delay)] ** 2, 0) @ shock_variance
    return {name: request.pick(values) for name, values in found.items()}
