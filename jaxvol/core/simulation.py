"""Run a model forward on standardised shocks, day by day."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

Expected = dict[str, Array]
"""What is forecast for one day: 'variance', and perhaps 'mean', 'covariance' and more."""

# The states of one batch of scenarios should stay in a core's cache.
_BATCH_NUMBERS, _LARGEST_BATCH = 1 << 16, 2048


def scaled(expected: Expected, z: Array) -> Array:
    return expected.get("mean", 0) + jnp.sqrt(expected["variance"]) * z


def run_forward(
    expect: Callable[[PyTree, Inputs], Expected],
    take_in: Callable[[PyTree, Array, Expected, Inputs], PyTree],
    state: PyTree,
    shocks: Float[Array, "days *assets"],
    series: Inputs | None = None,
    draw: Callable[[Expected, Array], Array] = scaled,
    keep: Callable[[Expected], PyTree] = lambda expected: expected["variance"],
) -> tuple[Float[Array, "days *assets"], PyTree]:
    """The loop of every simulation: each day's return, and what to `keep` of its forecast."""

    def day(state: PyTree, item: tuple[Array, Inputs]) -> tuple[PyTree, tuple[Array, PyTree]]:
        z, row = item
        expected = expect(state, row)
        y = draw(expected, z)
        return take_in(state, y, expected, row), (y, keep(expected))

    return lax.scan(day, state, (shocks, series or {}))[1]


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

    def expect(state: PyTree, row: Inputs) -> Expected:
        # What `advance` reports does not depend on the day's return, so any return will do.
        return model.advance(params, state, calm, {**row, **constants, "mask": everyone})[1]

    def take_in(state: PyTree, y: Array, _: Expected, row: Inputs) -> PyTree:
        # One asset whose path overflows must not take the others with it.
        seen = jnp.where(traded & jnp.isfinite(y), y, 0) if model.joint else y
        return model.advance(params, state, seen, {**row, **constants, "mask": traded})[0]

    try:
        # The mask is the same on every path, so under `vmap` what follows from it is shared.
        first = expect(state, {name: x[0] for name, x in series.items()})["variance"]
        traded = has_shocks & jnp.isfinite(first) if model.joint else everyone
        return run_forward(expect, take_in, state, shocks, series)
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
