"""Run any model forward on given standardised shocks: y = mean + sqrt(variance) z, day by day."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxvol.core.dynamics import Dynamics
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

# The states of one batch of scenarios should stay in a core's cache.
_BATCH_NUMBERS = 1 << 16


def follow(
    model: Dynamics,
    params: Params,
    state: PyTree,
    shocks: Float[Array, "days *assets"],
    ahead: Inputs,
) -> tuple[Float[Array, "days *assets"], Float[Array, "days *assets"]]:
    """The returns that these shocks bring, and the variance that was expected of each.

    `ahead` holds the constants, and any `known_ahead` inputs of those days. An asset without a
    shock or a forecast counts as not trading, and its return is NaN.
    """
    series, constants = model.split(ahead)

    def day(state: PyTree, item: tuple[Array, Inputs]) -> tuple[PyTree, tuple[Array, Array]]:
        z, row = item[0], {**item[1], **constants}
        # What `advance` reports does not depend on the day's return, so any return will do.
        expected = model.advance(params, state, jnp.zeros_like(z), {**row, "mask": z == z})[1]
        variance = expected["variance"]
        y = expected.get("mean", 0) + jnp.sqrt(variance) * z
        traded = ~jnp.isnan(y) | (not model.joint)
        moved = model.advance(params, state, jnp.where(traded, y, 0), {**row, "mask": traded})[0]
        return moved, (y, variance)

    try:
        return lax.scan(day, state, (shocks, series))[1]
    except KeyError as error:
        raise cannot_simulate(model, error.args[0]) from None


def cannot_simulate(model: object, needed: str) -> InputError:
    return InputError(
        f"{type(model).__name__} needs each day's {needed}, which cannot be simulated, so its "
        "scenarios last one day; ask for the horizon 1 alone, or use a model of returns alone"
    )


def resampled(
    model: Dynamics,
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
        returns = follow(model, params, state, pool[rows], ahead)[0]
        if cumulative:
            return jnp.stack([returns[:h].sum(axis=0) for h in horizons])
        return returns[np.array(horizons) - 1]

    size = max(sum(jnp.size(x) for x in jax.tree.leaves(state)), 1)
    # A matrix that the variances do not read is pruned, so it need not shrink the batch to one.
    batch = min(max(_BATCH_NUMBERS // size, 4), 2048)
    batches = -(-len(draws) // batch)
    batch = -(-len(draws) // batches)
    padded = jnp.pad(draws, [(0, batches * batch - len(draws)), (0, 0)])
    found = lax.map(jax.vmap(path), padded.reshape(batches, batch, -1))
    return found.reshape(batches * batch, *found.shape[2:])[: len(draws)]
