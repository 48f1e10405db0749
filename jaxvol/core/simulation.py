"""Run any model forward on given standardised shocks: y = mean + sqrt(variance) z, day by day."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

# The states of one batch of scenarios should stay in a core's cache.
_BATCH_NUMBERS, _LARGEST_BATCH = 1 << 16, 2048


def follow(
    model: Model,
    params: Params,
    state: PyTree,
    shocks: Float[Array, "days *assets"],
    ahead: Inputs,
    has_shocks: Bool[Array, "*assets"] | bool = True,
) -> tuple[Float[Array, "days *assets"], Float[Array, "days *assets"]]:
    """The returns that these shocks bring, and the variance that was expected of each.

    `ahead` holds the constants, and any `known_ahead` inputs of those days. An asset without
    shocks or without a forecast counts as not trading, and its returns are NaN.
    """
    series, constants = model.split(ahead)
    calm, everyone = jnp.zeros(shocks.shape[1:], shocks.dtype), jnp.ones(shocks.shape[1:], bool)

    def expect(state: PyTree, row: Inputs) -> dict[str, Array]:
        # What `advance` reports does not depend on the day's return, so any return will do.
        return model.advance(params, state, calm, {**row, **constants, "mask": everyone})[1]

    def day(state: PyTree, item: tuple[Array, Inputs]) -> tuple[PyTree, tuple[Array, Array]]:
        z, row = item
        expected = expect(state, row)
        y = expected.get("mean", 0) + jnp.sqrt(expected["variance"]) * z
        # One asset whose path overflows must not take the others with it.
        seen = jnp.where(traded & jnp.isfinite(y), y, 0) if model.joint else y
        moved = model.advance(params, state, seen, {**row, **constants, "mask": traded})[0]
        return moved, (y, expected["variance"])

    try:
        # The mask is the same on every path, so under `vmap` what follows from it is shared.
        first = expect(state, {name: x[0] for name, x in series.items()})["variance"]
        traded = has_shocks & jnp.isfinite(first) if model.joint else everyone
        return lax.scan(day, state, (shocks, series))[1]
    except KeyError as error:
        raise cannot_simulate(model, error.args[0]) from None


def cannot_simulate(model: object, needed: str) -> InputError:
    return InputError(
        f"{type(model).__name__} needs each day's {needed}, which cannot be simulated, so its "
        "scenarios last one day; ask for the horizon 1 alone, or use a model of returns alone"
    )


def resampled(
    model: Model,
    params: Params,
    state: PyTree,
    pool: Float[Array, "dates *assets"],
    draws: Int[Array, "paths days"],
    ahead: Inputs,
    horizons: tuple[int, ...],
    cumulative: bool,
) -> Float[Array, "paths horizons *assets"]:
    """Filtered historical simulation: each path follows the rows of `pool` that it has drawn."""

    def path(rows: Array) -> Array:
        returns = follow(model, params, state, pool[rows], ahead, jnp.isfinite(pool[0]))[0]
        if cumulative:
            return jnp.stack([returns[:h].sum(axis=0) for h in horizons])
        return returns[np.array(horizons) - 1]

    size = max(sum(jnp.size(x) for x in jax.tree.leaves(state)), 1)
    if (batch := min(_BATCH_NUMBERS // size, _LARGEST_BATCH)) <= 1:
        return lax.map(path, draws)
    batches = -(-len(draws) // batch)
    batch = -(-len(draws) // batches)
    padded = jnp.pad(draws, [(0, batches * batch - len(draws)), (0, 0)])
    found = lax.map(jax.vmap(path), padded.reshape(batches, batch, -1))
    return found.reshape(batches * batch, *found.shape[2:])[: len(draws)]
