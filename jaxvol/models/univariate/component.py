"""GARCH with a lasting and a passing component."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.persistence import is_integrated
from jaxvol.core.variance.mean import ARMA, with_premium
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs

# (rho, phi, alpha, beta) of each fresh start. The last three are the basins in which the lasting
# component is a trend away from the pre-sample variance.
_STARTS = (
    (0.99, 0.02, 0.07, 0.8),
    (0.97, 0.06, 0.08, 0.3),
    (0.9, 0.1, 0.05, 0.15),
    (0.997, 0.005, 0.15, 0.55),
    (0.999, 0.001, 0.08, 0.88),
    (0.9997, 0.0, 0.08, 0.84),
)

State = tuple[Array, Array]
"""The lasting component q, and the passing one h - q."""


class ComponentGARCH(VarianceModel):
    """A variance h that reverts to a slowly moving level q (Engle and Lee, 1999).

        h_t = q_t + alpha (e_{t-1}^2 - q_{t-1}) + beta (h_{t-1} - q_{t-1})
        q_t = omega + rho q_{t-1} + phi (e_{t-1}^2 - h_{t-1})

    omega > 0; alpha, phi >= 0; phi <= beta; alpha + beta <= rho <= 1, which keep h positive. With
    alpha = 0 it is GARCH(1,1). Its persistence is rho.

    Args:
        in_mean: "variance", "volatility" or "log" adds kappa times h_t, its root or its logarithm
            to the mean.
    """

    linear: ClassVar[bool] = True

    def __init__(
        self,
        mean: str | ARMA = "constant",
        dist: str = "normal",
        start: str = "backcast",
        *,
        fixed: Fixed = None,
        in_mean: str | None = None,
    ) -> None:
        self.mean, self.dist, self.start = with_premium(mean, in_mean), dist, start
        self.fixed = fixed  # type: ignore[assignment]

    def parameters(self) -> Sequence[Parameter]:
        rho, phi, alpha, beta = zip(*_STARTS, strict=True)
        return [
            Parameter("omega", tuple(1 - x for x in rho), lower=1e-8, units=2),
            Parameter("rho", rho, lower=0.0, upper=1.0),
            Parameter("phi", phi, lower=0.0),
            Parameter("alpha", alpha, lower=0.0),
            Parameter("beta", beta, lower=0.0),
        ]

    def constraints(self, params: Params) -> Sequence[Array]:
        return [params.rho - params.alpha - params.beta, params.beta - params.phi]

    def initial_state(self, params: Params, variance: Array) -> State:
        return params.omega + params.rho * variance, jnp.zeros_like(variance)

    def _moved(self, params: Params, state: State, surprise: Array | float) -> State:
        """`surprise` is the squared shock less its variance."""
        lasting, passing = state
        return (
            params.omega + params.rho * lasting + params.phi * surprise,
            (params.alpha + params.beta) * passing + params.alpha * surprise,
        )

    def step(self, params: Params, state: State, shock: Array, row: Inputs) -> tuple[State, Array]:
        h = state[0] + state[1]
        return self._moved(params, state, shock * shock - h), h

    def expected_variances(self, params: Params, state: State, ahead: Inputs, steps: int) -> Array:
        def step(state: State, _: None) -> tuple[State, Array]:
            return self._moved(params, state, 0.0), state[0] + state[1]

        return lax.scan(step, state, length=steps)[1]

    def persistence(self, params: Params) -> Array:
        return params.rho

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        return jnp.where(is_integrated(params.rho), jnp.inf, params.omega / (1 - params.rho))
