"""The network recursion, for a covariance matrix or for its diagonal alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.params import Params
from jaxvol.models.covariance.matrices import diagonal, on_diagonal


def neighbor_average(weights: Array, moments: Array) -> Array:
    """N(M): each variance averaged over the asset's neighbours, and likewise each covariance.

    Entry (i, j) averages M[u, j] over the neighbours u of i other than j, and M[i, v] over those of
    j other than i. N is linear, but does not keep a matrix positive definite.
    """
    if moments.ndim == 1:
        return weights @ moments
    own = on_diagonal(len(moments))
    # With the weights on the right, derivatives in several directions share one matrix product.
    product = jnp.where(own, 0, moments) @ weights.T
    return jnp.where(own, (weights @ diagonal(moments))[None], (product + product.T) / 2)


class Orders(NamedTuple):
    """How many neighbour stages enter at each lag."""

    shocks: tuple[int, ...]
    variances: tuple[int, ...]

    @property
    def lags(self) -> int:
        return max(len(self.shocks), len(self.variances))

    @property
    def stages(self) -> int:
        return max(self.shocks + self.variances)

    def entries(self) -> dict[str, np.ndarray]:
        """For each coefficient, which of its entries the recursion has."""
        entries = {
            "alpha": np.ones(len(self.shocks), bool),
            "beta": np.ones(len(self.variances), bool),
        }
        for name, stages in zip(("network_alpha", "network_beta"), self, strict=True):
            entries[name] = np.arange(max(stages, default=0))[None] < np.array(stages)[:, None]
        return {name: present for name, present in entries.items() if present.size}

    def coefficients(self, params: Params, name: str) -> Array:
        """(lags, 1 + stages): the own, then the network coefficients of "alpha" or "beta"."""
        table = jnp.zeros((self.lags, 1 + self.stages), params.alpha.dtype)
        entries = self.entries()
        if name in entries:
            table = table.at[: len(entries[name]), 0].set(params[name])
        if (present := entries.get(f"network_{name}")) is not None:
            values = jnp.where(present, params[f"network_{name}"], 0)
            table = table.at[: len(present), 1 : 1 + present.shape[1]].set(values)
        return table

    def totals(self, params: Params) -> Array:
        """(1 + stages,): the sums over lags of the shock and variance coefficients."""
        return jnp.sum(
            self.coefficients(params, "alpha") + self.coefficients(params, "beta"), axis=0
        )

    def contribution(
        self, params: Params, weights: Array, lag: int, shock: Array, level: Array
    ) -> Array:
        """What one day's x x' and covariance add to the covariance `lag` + 1 days later."""
        kinds = [
            (stages[lag], name, value)
            for stages, name, value in zip(self, ("alpha", "beta"), (shock, level), strict=True)
            if lag < len(stages)
        ]
        total = sum(params[name][lag] * value for _, name, value in kinds)
        for stage in range(max(stages for stages, _, _ in kinds)):
            mixed = sum(
                params[f"network_{name}"][lag, stage] * value
                for stages, name, value in kinds
                if stage < stages
            )
            total = total + neighbor_average(weights[stage], jnp.asarray(mixed))
        return jnp.asarray(total)


class Recursion(NamedTuple):
    intercept: Array
    pending: tuple[Array, ...]
    """Today's value, then what past days already contribute to each later one."""

    @classmethod
    def start(
        cls, orders: Orders, params: Params, weights: Array, target: Array, first: Array
    ) -> "Recursion":
        """Every earlier day is taken to have looked like `first`."""

        def from_lag(lag: int, value: Array) -> Array:
            parts = (
                orders.contribution(params, weights, k, value, value)
                for k in range(lag, orders.lags)
            )
            return jnp.asarray(sum(parts))

        intercept = params.omega if "omega" in params else target - from_lag(0, target)
        return cls(intercept, (first, *(from_lag(lag, first) for lag in range(1, orders.lags))))

    @property
    def today(self) -> Array:
        return self.pending[0]

    def after(self, orders: Orders, params: Params, weights: Array, shock: Array) -> "Recursion":
        later: tuple[Array | int, ...] = (*self.pending[1:], 0)
        moved = [
            earlier + orders.contribution(params, weights, lag, shock, self.today)
            for lag, earlier in enumerate(later)
        ]
        return self._replace(pending=(self.intercept + moved[0], *moved[1:]))
