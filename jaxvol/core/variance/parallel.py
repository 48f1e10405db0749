"""The filter of a linear variance recursion by `lax.associative_scan`."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.solvers.affine_scan import affine_scan

if TYPE_CHECKING:
    from jaxvol.core.variance.model import VarianceModel


def run_in_parallel(
    model: "VarianceModel", params: Params, state: PyTree, y: Array, inputs: Inputs
) -> tuple[PyTree, dict[str, Array]]:
    """`Model.run` in two affine scans: the mean, then the variance given the mean's shocks."""
    if not model.linear or model.arma.in_mean:
        raise InputError(f"{type(model).__name__} is not linear in its state; use parallel=False")
    (mean_state, variance_state), to_skip, *rest = state
    series, constants = model.split(inputs)
    moves = series["mask"] & (jnp.arange(len(y), dtype=y.dtype) >= to_skip)

    def where(moves: Array, new: PyTree, old: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(moves, a, b), new, old)

    def mean_step(state: Any, item: tuple[Array, Array, Inputs]) -> Any:
        moves, y, row = item
        shock = y - model.arma.expect(params, state, row)
        return where(moves, model.arma.step(state, y, shock), state)

    def variance_step(state: PyTree, item: tuple[Array, Array, Inputs]) -> tuple[PyTree, Array]:
        moves, shock, row = item
        moved, variance = model.step(
            params, state, shock, model.filled({**row, **constants}, shock)
        )
        return where(moves, moved, state), variance

    before, mean_state = affine_scan(mean_step, mean_state, (moves, y, series))
    mean = jax.vmap(lambda state, row: model.arma.expect(params, state, row))(before, series)
    rows = (moves, y - mean, series)
    before, variance_state = affine_scan(lambda *a: variance_step(*a)[0], variance_state, rows)
    paths = {"mean": mean, "variance": jax.vmap(variance_step)(before, rows)[1]}
    left_to_skip = jnp.maximum(to_skip - jnp.sum(series["mask"], dtype=y.dtype), 0)
    paths = {name: jnp.where(moves, path, jnp.nan) for name, path in paths.items()}
    return ((mean_state, variance_state), left_to_skip, *rest), paths
