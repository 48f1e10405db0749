"""The recursion at given parameters: one step, simulation, and whether it is stable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends.lanes import when
from jaxvol.models.logarch.design import Slopes, Terms, multiplier
from jaxvol.networks import normalize_rows

GAUSSIAN_SMEAR = float(np.euler_gamma + np.log(2))
"""-E[ln e²] for a standard normal e."""

_BURN_IN = 500
_LARGEST_COMPANION = 128
_IMPULSE_STEPS = 1024


class LogSquareRecursion(NamedTuple):
    """A history is (depth, assets), newest row first."""

    own: Array
    """(depth, assets): the coefficient on each of an asset's own lags."""
    spill: Array | None
    """(depth,): the same for the average of its neighbours."""
    averaging: Array | None
    multiplier: Array | None

    @classmethod
    def of(cls, terms: Terms, slopes: Slopes, weights: Array | None) -> "LogSquareRecursion":
        by_lag = jnp.asarray(terms.weights, slopes["gamma"].dtype)
        own = (slopes["gamma"] @ by_lag).T
        if weights is None:
            return cls(own, None, None, None)
        spread = multiplier(slopes["rho"], weights)
        if "network_gamma" not in slopes:
            return cls(own, None, None, spread)
        return cls(own, slopes["network_gamma"] @ by_lag, normalize_rows(weights), spread)

    def next(self, history: Array, shift: Array | float) -> Array:
        """The next row, when `shift` is added to the right-hand side."""
        right = shift + jnp.sum(self.own * history, axis=0)
        if self.spill is not None and self.averaging is not None:
            right = right + self.averaging @ (self.spill @ history)
        return right if self.multiplier is None else self.multiplier @ right

    def iterate(self, history: Array, shifts: Array) -> Array:
        def step(history: Array, shift: Array) -> tuple[Array, Array]:
            row = self.next(history, shift)
            return pushed(history, row), row

        return lax.scan(step, history, shifts)[1]

    def resting_level(self, shift: Array) -> Array:
        """The row that repeats itself: the unconditional mean of a stable process."""
        identity = jnp.eye(len(shift), dtype=shift.dtype)
        total = jax.vmap(lambda unit: self.next(jnp.broadcast_to(unit, self.own.shape), 0.0))
        rest = self.next(jnp.zeros_like(self.own), shift)
        return jnp.linalg.solve(identity - total(identity).T, rest)

    def simulate(self, key: Array, shifts: Array) -> Array:
        """Returns with Gaussian e, after a burn-in at the average shift."""
        usual = shifts.mean(axis=0)
        shifts = jnp.concatenate([jnp.broadcast_to(usual, (_BURN_IN, len(usual))), shifts])
        e = jax.random.normal(key, shifts.shape, shifts.dtype)
        start = jnp.broadcast_to(self.resting_level(usual), self.own.shape)
        x = self.iterate(start, shifts + jnp.log(e * e) + GAUSSIAN_SMEAR)
        return (jnp.sign(e) * jnp.exp(x / 2))[_BURN_IN:]

    def spectral_radius(self, good_enough: float = 0.0) -> Array:
        """Of the companion matrix, from the growth of its powers, as GPUs have no general `eig`.

        A large system follows one impulse instead, which is good to about three decimals. A
        small one approaches from above, and stops once it is under `good_enough`.
        """
        shape, dtype = self.own.shape, self.own.dtype

        def step(history: Array) -> Array:
            return pushed(history, self.next(history, 0.0))

        def normalized(x: Array) -> tuple[Array, Array]:
            size = jnp.sqrt(jnp.sum(x * x))
            return x / jnp.where(size > 0, size, 1), jnp.log(size)

        if self.own.size <= _LARGEST_COMPANION:
            units = jnp.eye(self.own.size, dtype=dtype).reshape(-1, *shape)
            power, first = normalized(jax.vmap(step)(units).reshape(len(units), -1))

            def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                power, bound, share = state
                power, growth = normalized(power @ power)
                return power, bound * jnp.exp(share * growth), share / 2

            start = (power, jnp.exp(first), jnp.asarray(0.5, dtype))
            return lax.while_loop(lambda s: (s[1] > good_enough) & (s[2] > 1e-10), square, start)[1]
        impulse = jnp.asarray(1 + np.random.default_rng(0).normal(size=shape), dtype)
        logs = lax.scan(lambda x, _: normalized(step(x)), impulse, length=_IMPULSE_STEPS)[1]
        return jnp.exp(jnp.mean(logs[_IMPULSE_STEPS // 2 :]))

    def is_unstable(self) -> Array:
        """A bound on the row sums clears most systems without the search for their radius."""
        bound = jnp.sum(jnp.abs(self.own), axis=0)
        if self.spill is not None:
            bound = bound + jnp.sum(jnp.abs(self.spill))
        if self.multiplier is not None:
            bound = jnp.abs(self.multiplier) @ bound
        return when(jnp.max(bound) >= 1, lambda: self.spectral_radius(0.999) >= 1, jnp.array(False))


def pushed(history: Array, row: Array) -> Array:
    return jnp.concatenate([row[None], history[:-1]])
