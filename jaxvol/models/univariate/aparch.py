"""Asymmetric power ARCH."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.core.distributions import power
from jaxvol.core.params import Parameter, Params
from jaxvol.core.windows import Inputs
from jaxvol.models.univariate.garch import GARCH
from jaxvol.models.univariate.lagged import LaggedModel


class APARCH(LaggedModel):
    """s_t^delta = omega + sum_i alpha_i (|e_{t-i}| - gamma_i e_{t-i})^delta
    + sum_j beta_j s_{t-j}^delta, with h = s^2 (Ding, Granger and Engle, 1993).

    omega > 0; alpha >= 0; 0 <= beta <= 1; |gamma| < 1; 0.05 <= delta <= 4. Its long-run variance is
    reported as (E s^delta)^(2/delta).
    """

    linear: ClassVar[bool] = True
    kinked: ClassVar[bool] = True

    if TYPE_CHECKING:  # Type checkers would otherwise derive it from the order of the fields.
        __init__ = LaggedModel.__init__

    def parameters(self) -> Sequence[Parameter]:
        omega, alpha, *beta = GARCH(self.p, self.q).parameters()
        return [
            omega,
            alpha,
            Parameter("gamma", 0.3, -0.9999, 0.9999, size=self.p),
            *(dataclasses.replace(parameter, upper=1.0) for parameter in beta),
            Parameter("delta", (1.4, 1.0, 2.0), 0.05, 4.0),
        ]

    def rescale(self, params: Params, factor: Array) -> Params:
        in_powers = ["omega", *["x_variance"] * ("x_variance" in params and not self.multiplies)]
        scaled = {name: params[name] * factor**params.delta for name in in_powers}
        return super().rescale(params, factor).replace(**scaled)

    def _news(self, params: Params, shock: Array) -> Array:
        # Factored so that the logarithms that depend on gamma leave the loop.
        down, up = ((1 + sign * params.gamma) ** params.delta for sign in (1, -1))
        news = params.alpha * jnp.where(shock < 0, down, up) * power(jnp.abs(shock), params.delta)
        return self.by_lag(params.replace(alpha=news), "alpha")

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        level = self.level(params, state, row)
        moved = self.shifted(state, self._news(params, shock) + self.by_lag(params, "beta") * level)
        return moved, jnp.exp(2 / params.delta * jnp.log(level))

    def initial_state(self, params: Params, variance: Array) -> Array:
        weights = self.by_lag(params, "alpha") + self.by_lag(params, "beta")
        return self.presample(weights * variance ** (params.delta / 2))

    def sample_state(self, params: Params, shocks: Array, count: Array) -> Array:
        news = jnp.sum(jax.vmap(lambda shock: self._news(params, shock))(shocks), axis=0) / count
        level = (jnp.sum(shocks**2) / count) ** (params.delta / 2)
        return self.presample(news + self.by_lag(params, "beta") * level)

    def persistence(self, params: Params) -> Array:
        down, up = self.distribution.half_moments(params, params.delta)
        unit = jnp.ones_like(down)
        news = down * self._news(params, -unit) + up * self._news(params, unit)
        return jnp.sum(news + self.by_lag(params, "beta"))

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        return self.long_run_level(params, inputs) ** (2 / params.delta)
