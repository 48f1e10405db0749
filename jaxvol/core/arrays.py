"""From the arrays that a user of the core passes to the engine's form, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs, blank
from jaxvol.errors import InputError


def as_window(model: Any, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
    """The work of `Model.window`."""
    y = jnp.asarray(y)
    y = y.astype(jnp.result_type(y, float))
    if y.ndim != 1 + model.joint:
        expected = "(rows, assets)" if model.joint else "(rows,); use jax.vmap for more series"
        raise InputError(f"{type(model).__name__} expects y of shape {expected}; got {y.shape}")
    check_mask((inputs or {}).get("mask"), y.shape)
    given = {name: jnp.asarray(x) for name, x in (inputs or {}).items() if x is not None}
    known = {"mask", *model.requires, *model.accepts(None), *model.constants}
    known |= {"realized", "sample_weight"}  # Whether these are used depends on the loss.
    if unknown := set(given) - known:
        raise InputError(f"{type(model).__name__} does not use the inputs {sorted(unknown)}")
    if missing := [name for name in model.requires if name != "returns" and name not in given]:
        raise InputError(f"{type(model).__name__} needs inputs[{missing[0]!r}]")
    mask = ~jnp.isnan(given.get(model.requires[0], y))
    if "sample_weight" in given:
        given["sample_weight"] = row_weights(inputs, mask).astype(y.dtype)
    if "mask" in given:
        # A traced fraction cannot raise, so it spoils the result instead.
        if given["mask"].dtype != bool:
            y = jnp.where((given["mask"] == 0) | (given["mask"] == 1), y, jnp.nan)
        mask &= given["mask"].astype(bool)
    series, constants = model.split({**given, "mask": mask})
    y = jnp.where(mask, y, 0)
    if model.joint:
        return y, {**series, **constants}, None
    order = jnp.argsort(~mask, stable=True)
    y, series = jax.tree.map(lambda x: x[order], (y, series))
    series = {name: blank(x, series["mask"]) for name, x in series.items()}
    return y, {**series, **constants}, order


def check_mask(mask: Any, shape: tuple[int, ...]) -> None:
    if mask is None:
        return
    if np.ndim(mask) == 1 and np.shape(mask) != shape:
        raise InputError(f"mask must have the shape of y, {shape}; got {np.shape(mask)}")
    if not isinstance(mask, jax.core.Tracer) and not np.isin(mask, (0, 1)).all():
        raise InputError(
            "mask must hold True and False, or 1 and 0; it cannot weight rows; use sample_weight"
        )


def row_weights(inputs: Any, observed: Array) -> Array:
    """The "sample_weight" of each cell, from one for each cell or for each row."""
    weights = inputs["sample_weight"]
    if np.shape(weights) not in (observed.shape, observed.shape[:1]):
        raise InputError(
            f"sample_weight must have the shape of y, {observed.shape}; got {np.shape(weights)}"
        )
    if not isinstance(weights, jax.core.Tracer) and (wrong := np.asarray(weights) < 0).any():
        raise InputError(f"sample_weight is negative in row {np.argwhere(wrong)[0, 0]}")
    weights = jnp.reshape(jnp.asarray(weights), (len(observed), -1)[: observed.ndim])
    # A traced weight cannot raise, so a wrong one spoils the result instead.
    return jnp.where(observed, jnp.where(weights >= 0, weights, jnp.nan), 0)


def cast(params: Params, dtype: Any) -> Params:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), params)


def label_paths(paths: dict[str, Array], y: Array, mask: Array) -> dict[str, Array]:
    """Complete what `advance` reported with residuals, and put NaN where nothing was observed."""
    paths = {"mean": jnp.zeros_like(y), "variance": jnp.full_like(y, jnp.nan), **paths}
    paths["residuals"] = y - paths["mean"]
    return {
        name: jnp.where(mask, path, jnp.nan) if path.shape == y.shape else path
        for name, path in paths.items()
    }
