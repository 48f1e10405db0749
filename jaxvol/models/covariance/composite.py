"""The composite likelihood of DCC (Pakel, Shephard, Sheppard and Engle, 2021): a sum over pairs.

Two standardised returns with the correlation r have a sum and a difference that are uncorrelated,
with variances in the ratio 1 + r to 1 - r. So the pairs are a joint model of variances alone.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvol.core.criteria import FEWEST_OBSERVATIONS
from jaxvol.core.params import Parameter, Params
from jaxvol.core.simulation import Expected
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance import correlations
from jaxvol.models.covariance.gaps import mean_squares
from jaxvol.models.covariance.matrices import Flags, Vector
from jaxvol.models.covariance.setting import Setting
from jaxvol.solvers.status import Status

Moments = Float[Array, "3 pairs"]
"""Each pair's two squares and its product."""

_NEIGHBOURS = (1, 2)
# One stock under two names would decide the whole sum.
_DUPLICATE = 0.999
_ROOT_HALF = math.sqrt(0.5)


def _moments(first: Array, second: Array) -> Array:
    return jnp.stack([first * first, second * second, first * second])


def _correlation(moments: Moments) -> Vector:
    return moments[2] * lax.rsqrt(moments[0] * moments[1])


def in_pairs(z: Array, inputs: Inputs) -> tuple[Array, Inputs, Array]:
    """The window of a `PairModel`, and which of its columns are left out.

    The assets are ranked by how closely they follow the panel, and each is paired with the next
    two. So their order as columns does not matter.
    """
    seen = inputs["mask"]
    days = jnp.sum(seen, axis=0, dtype=z.dtype)
    closeness = (jnp.sum(z, axis=1) @ z) / jnp.maximum(days, 1)
    order = jnp.argsort(jnp.where(days > 0, lax.stop_gradient(closeness), jnp.inf))
    places, count = np.arange(len(order), dtype=np.int32), jnp.sum(days > 0, dtype=np.int32)
    left = jnp.tile(order, len(_NEIGHBOURS))
    right = jnp.concatenate([order[(places + k) % jnp.maximum(count, 1)] for k in _NEIGHBOURS])

    shared = seen[:, left] & seen[:, right]
    first, second = (jnp.where(shared, z[:, side], 0) for side in (left, right))
    days = jnp.sum(shared, axis=0, dtype=z.dtype)
    targets = jnp.sum(_moments(first, second), axis=1) / jnp.maximum(days, 1)[None]
    kept = (days >= FEWEST_OBSERVATIONS) & (targets[2] ** 2 < _DUPLICATE * targets[0] * targets[1])
    if (given := inputs.get("target_correlation")) is not None:
        targets = jnp.stack([given[left, left], given[right, right], given[left, right]])
    neutral = np.array([[1], [1], [0]], z.dtype)
    pairs = {
        "mask": jnp.tile(shared & kept[None], (1, 2)),
        "pair_targets": jnp.where(kept[None], targets.astype(z.dtype), neutral),
    }
    for name in {"sample_weight", "scale"} & set(inputs):
        x, y = inputs[name][:, left], inputs[name][:, right]
        pairs[name] = jnp.tile(jnp.sqrt(x * y) if name == "scale" else (x + y) / 2, (1, 2))
    rotated = _ROOT_HALF * jnp.concatenate([first + second, first - second], axis=1)
    return rotated, pairs, jnp.tile(jnp.where(kept, 0, int(Status.TOO_SHORT)), 2).astype(z.dtype)


class PairModel(correlations.OnCorrelations):
    """Its columns are the pairs' sums, then their differences. A pair moves on its shared days."""

    constants: ClassVar[tuple[str, ...]] = ("pair_targets",)
    needs_more_days_than_assets: ClassVar[bool] = False
    targets: ClassVar[tuple[str, ...]] = ("variance", "mean")

    def parameters(self) -> Sequence[Parameter]:
        starts = zip(correlations.PARAMETERS, (0.02, 0.95), strict=True)
        return [dataclasses.replace(p, start=(first, p.start)) for p, first in starts]

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        return super().setting(params, y, inputs)._replace(first=inputs["pair_targets"])

    def moments(self, y: Array, seen: Array, gap_free: bool = False) -> Array:
        return mean_squares(y, seen)

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Moments:
        return setting.first

    def predict(self, params: Params, setting: Setting, memory: Moments) -> Expected:
        correlation = (1 - 1e-8) * _correlation(memory)
        return {"variance": jnp.concatenate([1 + correlation, 1 - correlation])}

    def absorb(
        self, params: Params, setting: Setting, memory: Moments, y: Vector, seen: Flags
    ) -> Moments:
        total, difference = jnp.split(_ROOT_HALF * y, 2)
        moved = self._moved(
            params, setting, memory, _moments(total + difference, total - difference)
        )
        return jnp.where(seen[None, : len(total)], moved, memory)

    def drift(self, params: Params, setting: Setting, memory: Moments) -> Moments:
        return self._moved(params, setting, memory, memory)

    def _moved(self, params: Params, setting: Setting, memory: Moments, news: Moments) -> Moments:
        a, b = params.dcc_alpha, params.dcc_beta
        return (1 - a - b) * setting.first + a * news + b * memory
