"""Targets that follow from any model's variances and the residuals of its window."""

import jax.numpy as jnp
from jax import Array

from jaxvol.core.dynamics import Request
from jaxvol.core.params import Params
from jaxvol.core.protocol import Model, label_paths
from jaxvol.core.windows import Inputs

STANDARD_TARGETS = ("variance", "mean", "log_square", "log_realized")
HISTORICAL_RISK = ("historical_value_at_risk", "historical_expected_shortfall")


def offered_targets(model: Model) -> tuple[str, ...]:
    derived = ("log_square", *HISTORICAL_RISK) if "variance" in model.targets else ()
    return tuple(dict.fromkeys((*model.targets, *derived)))


def calibrate(
    model: Model, params: Params, y: Array, inputs: Inputs, request: Request
) -> dict[str, Array]:
    """What the request needs from the estimation window, beyond the state at its end."""
    wanted = set(request.targets) - {*model.targets, "paths"}
    if not wanted and request.method != "bootstrap":
        return {}
    paths = model.run(params, model.begin(params, y, inputs), y, inputs)[1]
    paths = label_paths(paths, y, inputs["mask"])
    z = paths["residuals"] / jnp.sqrt(paths["variance"])
    found = {}
    if request.method == "bootstrap":
        found["sorted_innovations"] = jnp.sort(z, axis=0)
    if "log_square" in wanted:
        squares = y * y
        floor = jnp.nanquantile(jnp.where(squares > 0, squares, jnp.nan), request.floor, axis=0)
        gaps = jnp.log(jnp.maximum(squares, floor) / paths["variance"])
        found["log_square_offset"] = jnp.nanmean(gaps, axis=0)
    if wanted.intersection(HISTORICAL_RISK):
        # At rank (n + 1) level a new draw falls below the quantile with just that probability.
        count = jnp.sum(jnp.isfinite(z), axis=0, dtype=y.dtype)
        rank = jnp.clip((count + 1) * request.level - 1, 0, count - 1)
        ordered = jnp.sort(z, axis=0)
        below, above = (
            jnp.take_along_axis(ordered, rounded(rank).astype(jnp.int32)[None], axis=0)[0]
            for rounded in (jnp.floor, jnp.ceil)
        )
        found["quantile"] = below + (rank % 1) * (above - below)
        mass = count * request.level
        places = jnp.arange(len(z), dtype=y.dtype).reshape(-1, *[1] * (z.ndim - 1))
        shares = jnp.clip(mass[None] - places, 0, 1)
        found["tail_mean"] = jnp.nansum(shares * ordered, axis=0) / mass
    return found


def predict(
    model: Model,
    params: Params,
    state: object,
    request: Request,
    ahead: Inputs,
    calibration: dict[str, Array],
) -> dict[str, Array]:
    """The requested targets, the model's own and the derived."""
    if "sorted_innovations" in calibration:
        ahead = {**ahead, "sorted_innovations": calibration["sorted_innovations"]}
    found = model.forecast(params, state, request, ahead)
    if "log_square_offset" in calibration:
        found["log_square"] = jnp.log(found["variance"]) + calibration["log_square_offset"][None]
    if "quantile" in calibration:
        for name, shock in zip(HISTORICAL_RISK, ("quantile", "tail_mean"), strict=True):
            spread = jnp.sqrt(found["variance"]) * calibration[shock][None]
            found[name] = -(found.get("mean", 0) + spread)
    return {name: found[name] for name in request.targets}
