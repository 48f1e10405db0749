"""GARCH, GJR and the exponentially weighted moving average."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.checks import probability
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.tunable import Tuned, tunable
from jaxvol.core.variance.mean import ARMA
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs
from jaxvol.models.univariate.lagged import LaggedModel


class GARCH(LaggedModel):
    """h_t = omega + sum_{i<=p} alpha_i e_{t-i}^2 + sum_{j<=q} beta_j h_{t-j} (Bollerslev, 1986).

    omega > 0; alpha, beta >= 0; persistence <= 1.
    """

    linear: ClassVar[bool] = True

    if TYPE_CHECKING:  # Type checkers would otherwise derive it from the order of the fields.
        __init__ = LaggedModel.__init__

    def parameters(self) -> Sequence[Parameter]:
        alphas, betas = self.fresh_starts()
        omegas = tuple(1 - alpha - beta for alpha, beta in zip(alphas, betas, strict=True))
        return [
            Parameter("omega", omegas, lower=1e-8, units=2),
            Parameter("alpha", self.lag_starts(alphas, self.p), lower=0.0, size=self.p),
            *self.beta_parameter(lower=0.0),
        ]

    def response(self, params: Params, downside: Array | float) -> Array:
        """The weight of a squared shock at each lag, given its share below zero."""
        return self.by_lag(params, "alpha")

    def carry_over(self, params: Params) -> Array:
        downside = self.distribution.downside_share(params)
        return self.response(params, downside) + self.by_lag(params, "beta")

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        h = self.level(params, state, row)
        news = self.response(params, (shock < 0).astype(shock.dtype)) * (shock * shock)
        return self.shifted(state, news + self.by_lag(params, "beta") * h), h

    def initial_state(self, params: Params, variance: Array) -> Array:
        return self.presample((self.response(params, 0.5) + self.by_lag(params, "beta")) * variance)

    def persistence(self, params: Params) -> Array:
        return jnp.sum(self.carry_over(params))

    def constraints(self, params: Params) -> Sequence[Array]:
        return [1 - self.persistence(params)]

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        return self.long_run_level(params, inputs)

    def expected_variances(self, params: Params, state: Array, ahead: Inputs, steps: int) -> Array:
        carry_over = self.carry_over(params)

        def step(state: Array, row: Inputs) -> tuple[Array, Array]:
            h = self.level(params, state, row)
            return self.shifted(state, carry_over * h), h

        return lax.scan(step, state, self.split(ahead)[0], length=steps)[1]


class GJR(GARCH):
    """GARCH in which a fall counts for more (Glosten, Jagannathan and Runkle, 1993).

        h_t = omega + sum_{i<=p} (alpha_i + gamma_i 1[e_{t-i} < 0]) e_{t-i}^2
              + sum_{j<=q} beta_j h_{t-j}

    alpha + gamma >= 0, and the persistence alpha + k gamma + beta is at most 1. Here k is
    E[z^2 1(z < 0)], which is 1/2 unless the distribution is skewed.
    """

    if TYPE_CHECKING:
        __init__ = LaggedModel.__init__

    def parameters(self) -> Sequence[Parameter]:
        omega, alpha, *beta = super().parameters()
        halved = tuple(start / 2 for start in alpha.start)
        gamma = Parameter("gamma", alpha.start, size=self.p)
        return [omega, Parameter("alpha", halved, lower=0.0, size=self.p), gamma, *beta]

    def response(self, params: Params, downside: Array | float) -> Array:
        return self.by_lag(params, "alpha") + downside * self.by_lag(params, "gamma")

    def constraints(self, params: Params) -> Sequence[Array]:
        return [*super().constraints(params), params.alpha + params.gamma]


class EWMA(VarianceModel):
    """h_t = decay h_{t-1} + (1 - decay) e_{t-1}^2, as in RiskMetrics.

    Args:
        decay: The weight of yesterday's variance, between 0 and 1. None estimates it.
    """

    decay: float | Tuned | None = eqx.field(static=True, default=0.94)

    linear: ClassVar[bool] = True

    def __init__(
        self,
        decay: float | Array | None = 0.94,
        mean: str | ARMA = "zero",
        dist: str = "normal",
        start: str = "backcast",
        *,
        fixed: Fixed = None,
    ) -> None:
        value = tunable("decay", decay)
        self.decay = value if isinstance(value, Tuned | None) else probability("decay", value)
        self.mean, self.dist, self.start = mean, dist, start
        self.fixed = fixed  # type: ignore[assignment]

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("decay", (0.94, 0.995), lower=0.01, upper=1.0)]

    @property
    def fixed_values(self) -> dict[str, Any]:
        return ({} if self.decay is None else {"decay": self.decay}) | super().fixed_values

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        return params.decay * state + (1 - params.decay) * shock * shock, state

    def persistence(self, params: Params) -> float:
        return 1.0

    def expected_variances(self, params: Params, state: Array, ahead: Inputs, steps: int) -> Array:
        return jnp.full(steps, state)
