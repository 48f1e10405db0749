"""The AR benchmark."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import whole_number
from jaxvol.core.arrays import cast
from jaxvol.core.distributions import LOG_2PI
from jaxvol.core.estimator import Solution
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.variance.mean import ARMA, MeanState, push
from jaxvol.core.windows import Inputs
from jaxvol.models.nar.mean_model import BURN_IN, MeanModel
from jaxvol.models.nar.regression import effective_size, regress_by_aic
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status


class AR(MeanModel):
    """r_t = mu + sum_{k<=p} ar_k r_{t-k} + e_t by least squares, with p in 0..`lags` by AIC.

    It forecasts the mean return. Every order conditions on the first `lags` returns. The state is
    the latest returns, newest first.

    Args:
        lags: The largest order that is tried.
    """

    lags: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        whole_number("lags", self.lags)

    @property
    def presample_rows(self) -> int:
        return self.lags

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return 2 + params.p

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: None = None
    ) -> tuple[Solution, None]:
        weights = self.row_weights(inputs, y.dtype)
        lagged = jnp.stack([jnp.roll(y, k + 1) for k in range(self.lags)], axis=1)
        found = regress_by_aic(y, lagged[..., None], weights)
        status = first_status(
            (jnp.isnan(weights).any(), Status.FAILED),
            (effective_size(weights)[0] < 2 * (self.lags + 1), Status.TOO_SHORT),
            (jnp.all((y == y[0]) | ~inputs["mask"]), Status.CONSTANT),
            otherwise=Status.CONVERGED,
        )
        params = Params(
            mu=found.constant, ar=found.slopes[:, 0], sigma2=found.variance, p=found.order
        )
        loglik = -jnp.sum(weights) * (LOG_2PI + jnp.log(found.variance) + 1) / 2
        return Solution(params, status, loglik, jnp.int32(0)), None

    def begin(self, params: Params, y: Array, inputs: Inputs) -> Array:
        return jnp.full(self.lags, jnp.nan, y.dtype)

    def advance(
        self, params: Params, state: Array, y: Array, row: Inputs
    ) -> tuple[Array, dict[str, Array]]:
        ready = ~jnp.isnan(state[-1])
        mean = params.mu + jnp.sum(params.ar * jnp.where(ready, state, 0))
        fitted = {"mean": mean, "variance": params.sigma2}
        return push(state, y), {name: jnp.where(ready, x, jnp.nan) for name, x in fitted.items()}

    def condition(self, params: Params, y: Array, inputs: Inputs) -> Array:
        return y[jnp.sum(inputs["mask"]) - 1 - np.arange(self.lags)]

    def forecast(
        self, params: Params, state: Array, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        calm = jnp.zeros(max(request.horizons), state.dtype)
        mean = ARMA(self.lags).path(params, MeanState(state, state[:0]), calm, {})
        return {"mean": request.pick(mean), "residual_variance": request.pick(calm + params.sigma2)}

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean negative Gaussian log-likelihood."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        params, weights = cast(params, y.dtype), self.row_weights(inputs, y.dtype)
        mean = self.run(params, self.begin(params, y, inputs), y, inputs)[1]["mean"]
        square = weights @ jnp.where(weights > 0, y - mean, 0) ** 2 / jnp.sum(weights)
        return (LOG_2PI + jnp.log(params.sigma2) + square / params.sigma2) / 2

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n returns with normal errors."""
        params = cast(params, jnp.result_type(*jax.tree.leaves(params), float))
        shocks = jnp.sqrt(params.sigma2) * jax.random.normal(key, (BURN_IN + n,), params.ar.dtype)
        start = MeanState(jnp.zeros_like(params.ar), params.ar[:0])
        return ARMA(self.lags).path(params, start, shocks, {})[BURN_IN:]
