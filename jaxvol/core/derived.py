"""Targets that follow from any model's variances and the residuals of its window."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.core.arrays import label_paths
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.simulation import follow
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

STANDARD_TARGETS = ("variance", "mean", "log_square", "log_realized")
HISTORICAL_RISK = ("historical_value_at_risk", "historical_expected_shortfall")
SUMMED = ("cumulative_mean", "cumulative_covariance")
"""The moments of the sum of the next h returns, from the model's forecast of each day."""
ITERATED = ("iterated_mean", "iterated_covariance")
"""The same from its one-day form, for a direct model that was not fitted for each day."""

_ITERATED_PATHS = 256


def offered_targets(model: Model) -> tuple[str, ...]:
    derived = ("log_square", *HISTORICAL_RISK) if "variance" in model.targets else ()
    summed = SUMMED if "covariance" in model.targets else ()
    return tuple(dict.fromkeys((*model.targets, *derived, *summed)))


def check_target(model: Model, target: str, name: str | None = None) -> None:
    if target not in offered_targets(model):
        offered = ", ".join(repr(x) for x in offered_targets(model) if x not in HISTORICAL_RISK)
        raise InputError(
            f"{name or type(model).__name__} does not forecast {target!r}; it offers {offered}"
        )


def usual_targets(model: Model) -> tuple[str, ...]:
    return tuple(target for target in STANDARD_TARGETS if target in model.targets)


def calibrate(
    model: Model, params: Params, y: Array, inputs: Inputs, request: Request
) -> dict[str, Array]:
    """What the request needs from the estimation window, beyond the state at its end."""
    wanted = set(request.targets) - {*model.targets, *SUMMED, "paths"}
    if not wanted and request.method != "bootstrap":
        return {}
    paths = model.run(params, model.begin(params, y, inputs), y, inputs)[1]
    paths = label_paths(paths, y, inputs["mask"])
    z = paths["residuals"] / jnp.sqrt(paths["variance"])
    found = {}
    if request.method == "bootstrap":
        found["sorted_innovations"] = jnp.sort(z, axis=0)
    if wanted.intersection(ITERATED):
        found["shocks"] = _drawn(z, request)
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


def _drawn(z: Array, request: Request) -> Array:
    """(paths, days, assets): whole dates of residuals, with normal draws in their gaps."""
    for_rows, for_gaps = jax.random.split(jax.random.key(request.seed))
    known = jnp.any(jnp.isfinite(z), axis=1)
    shape = (_ITERATED_PATHS, max(request.horizons))
    places = jax.random.randint(for_rows, shape, 0, jnp.sum(known, dtype=jnp.int32), jnp.int32)
    shocks = z[jnp.argsort(~known, stable=True)[places]]
    # All assets share a gap's draw, so that their order does not matter.
    normal = jax.random.normal(for_gaps, (*shape, 1), z.dtype)
    return jnp.where(jnp.isfinite(shocks), shocks, normal)


def _summed(
    model: Model, params: Params, state: object, request: Request, ahead: Inputs
) -> dict[str, Array]:
    targets = tuple(x for x in model.targets if x.endswith(("mean", "variance")))
    days = tuple(range(1, max(request.horizons) + 1))
    daily = model.forecast(
        params, state, dataclasses.replace(request, horizons=days, targets=targets), ahead
    )
    covariance = daily.get("cumulative_covariance", jnp.cumsum(daily["covariance"], axis=0))
    if "cumulative_variance" in daily and not model.direct:
        # Under an ARMA mean a shock also reaches later returns.
        scale = jnp.sqrt(daily["cumulative_variance"] / jnp.diagonal(covariance, 0, 1, 2))
        covariance = covariance * (scale[:, :, None] * scale[:, None])
    mean = jnp.cumsum(daily.get("mean", 0 * daily["variance"]), axis=0)
    return dict(zip(SUMMED, map(request.pick, (mean, covariance)), strict=True))


def _iterated(
    model: Model, params: Params, state: object, request: Request, ahead: Inputs, shocks: Array
) -> dict[str, Array]:
    """Tomorrow's correlations, on the variances to which the shocks lead on average."""
    one_day = dataclasses.replace(request, horizons=(1,), targets=("covariance", "mean"))
    first = model.forecast(params, state, one_day, ahead)
    variances = jax.vmap(lambda z: follow(model, params, state, z, ahead)[1])(shocks).mean(axis=0)
    growth = jnp.sqrt(variances / variances[:1])
    covariance = first["covariance"] * jnp.cumsum(growth[:, :, None] * growth[:, None], axis=0)
    mean = jnp.cumsum(first.get("mean", 0) * jnp.ones_like(variances), axis=0)
    return dict(zip(ITERATED, map(request.pick, (mean, covariance)), strict=True))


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
    if "shocks" in calibration:
        return _iterated(model, params, state, request, ahead, calibration["shocks"])
    found = {}
    if set(request.targets) - set(SUMMED):
        found = model.forecast(params, state, request, ahead)
    if set(request.targets) & set(SUMMED):
        found |= _summed(model, params, state, request, ahead)
    if "log_square_offset" in calibration:
        found["log_square"] = jnp.log(found["variance"]) + calibration["log_square_offset"][None]
    if "quantile" in calibration:
        for name, shock in zip(HISTORICAL_RISK, ("quantile", "tail_mean"), strict=True):
            spread = jnp.sqrt(found["variance"]) * calibration[shock][None]
            found[name] = -(found.get("mean", 0) + spread)
    return {name: found[name] for name in request.targets}
