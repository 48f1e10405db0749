"""Exponential GARCH."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxvol.core.capabilities import MayNotForget
from jaxvol.core.params import Parameter, Params
from jaxvol.core.windows import Inputs
from jaxvol.models.univariate.lagged import LaggedModel

_NORMAL_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)


class EGARCH(MayNotForget, LaggedModel):
    """ln h_t = omega + sum_i [alpha_i (|z_{t-i}| - sqrt(2/pi)) + gamma_i z_{t-i}]
    + sum_j beta_j ln h_{t-j} (Nelson, 1991), with |sum beta| < 1.

    Its long-run variance is reported as exp(E ln h), since E h does not exist under t errors.
    """

    signed_level: ClassVar[bool] = True
    kinked: ClassVar[bool] = True

    if TYPE_CHECKING:  # Type checkers would otherwise derive it from the order of the fields.
        __init__ = LaggedModel.__init__

    def fresh_starts(self) -> tuple[list[float], list[float]]:
        pairs = [(0.15, 0.97), (0.05, 0.995), (0.3, 0.7), (0.2, 0.0)] if self.q else [(0.3, 0.0)]
        pairs = pairs * (1 if max(self.p, self.q) == 1 else 3)
        return [alpha for alpha, _ in pairs], [beta for _, beta in pairs]

    def parameters(self) -> Sequence[Parameter]:
        alphas = self.lag_starts(self.fresh_starts()[0], self.p)
        return [
            Parameter("omega", 0.0),
            # With alpha below 0, the first real move after a calm sends the variance to 0 for good.
            Parameter("alpha", alphas, size=self.p, when_stale=(0.0, math.inf)),
            Parameter("gamma", 0.0, size=self.p),
            *self.beta_parameter(-self.q, self.q),
        ]

    def rescale(self, params: Params, factor: Array) -> Params:
        shift = 2 * jnp.log(factor) * (1 - self.persistence(params))
        return super().rescale(params, factor).replace(omega=params.omega + shift)

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        log_h = self.level(params, state, row)
        inverse_sd = jnp.exp(-0.5 * log_h)
        z = shock * inverse_sd
        news = self.by_lag(params, "alpha") * (jnp.abs(z) - _NORMAL_MEAN_ABSOLUTE)
        news += self.by_lag(params, "gamma") * z
        h = 1 / (inverse_sd * inverse_sd)
        return self.shifted(state, news + self.by_lag(params, "beta") * log_h), h

    def initial_state(self, params: Params, variance: Array) -> Array:
        return self.presample(self.by_lag(params, "beta") * jnp.log(variance))

    def persistence(self, params: Params) -> Array:
        return jnp.sum(self.by_lag(params, "beta"))

    def constraints(self, params: Params) -> Sequence[Array]:
        return [1 - self.persistence(params), 1 + self.persistence(params)] if self.q else []

    def _sensitivity(self, params: Params, y: Array, inputs: Inputs) -> Array:
        """With one lag, the product of |beta - (alpha |z| + gamma z) / 2| (Wintenberger, 2013)."""
        (of_mean, first), *others = self.begin(params, y, inputs)

        def last(first: Array) -> Array:
            (_, moved), *_ = self.run(params, ((of_mean, first), *others), y, inputs)[0]
            return moved

        return jnp.max(jnp.abs(jax.jvp(last, (first,), (jnp.ones_like(first),))[1]))

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        down, up = self.distribution.half_moments(params, jnp.ones_like(params.omega))
        drift = jnp.sum(params.alpha) * (down + up - _NORMAL_MEAN_ABSOLUTE)
        return jnp.exp(self.long_run_level(params, inputs, drift))

    def expected_variances(
        self, params: Params, state: Array, ahead: Inputs, steps: int
    ) -> Array | None:
        """ln h is linear in independent shocks, so E h is a product of their normal moments."""
        if self.dist != "normal":
            return None
        beta = self.by_lag(params, "beta")

        def step(states: tuple[Array, ...], row: Inputs) -> tuple[tuple[Array, ...], tuple]:
            levels = (self.level(params, states[0], row), states[1][0], states[2][0])
            moved = (self.shifted(s, beta * x) for s, x in zip(states, levels, strict=True))
            return tuple(moved), levels

        states: tuple[Array, ...] = (
            state,
            self.by_lag(params, "alpha"),
            self.by_lag(params, "gamma"),
        )
        quiet, size, sign = lax.scan(step, states, self.split(ahead)[0], length=steps)[1]
        up, down = size + sign, size - sign
        log_moments = jnp.logaddexp(up**2 / 2 + log_ndtr(up), down**2 / 2 + log_ndtr(down))
        log_moments -= size * _NORMAL_MEAN_ABSOLUTE
        return jnp.exp(quiet + jnp.cumsum(log_moments) - log_moments)
