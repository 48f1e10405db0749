"""ARMA-GARCH with orders by AIC, on which the models that use other markets build."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.backends.lanes import fold
from jaxvol.core.dynamics import Request
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.protocol import Model
from jaxvol.core.windows import Inputs
from jaxvol.models.nar.host import MarketHost, unpack
from jaxvol.models.nar.orders import LARGEST, OrderSearch, State, first_state, moments, observe
from jaxvol.solvers.minimize import Options


class Filter(NamedTuple):
    own: State
    others: PyTree


class ARMAGARCH(Model):
    """The ARMA(p, q)-GARCH(1, g) with skewed-t errors, p, q, g in {0, 1}, of lowest AIC.

        r_t = mu + ar r_{t-1} + ma e_{t-1} + e_t,    h_t = omega + alpha e_{t-1}^2 + beta h_{t-1}

    It forecasts the mean return. Every order conditions on the first return, so that the eight
    likelihoods cover the same days. A term that the chosen order lacks is reported as 0.
    """

    constants: ClassVar[tuple[str, ...]] = ("own_fit",)
    hidden: ClassVar[tuple[str, ...]] = ("first_variance",)

    @property
    def targets(self) -> tuple[str, ...]:
        return ("mean", "residual_variance")

    @property
    def presample_rows(self) -> int:
        return 1

    # On the host.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return MarketHost(self, panel, plan)

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return 5 + params.p + params.q + params.g

    # What a model that uses other markets replaces.

    def others(self, inputs: Inputs) -> PyTree:
        """What the filter holds of the other markets."""
        return ()

    def second_stage(
        self, params: Params, y: Array, mean: Array, sigma: Array, inputs: Inputs
    ) -> tuple[Params, Array]:
        """Add to step 1's parameters, given its paths. Also returns the final fitted means."""
        return params, mean

    def adjust(self, params: Params, mean: Array, sigma: Array, others: PyTree, row: Inputs) -> Any:
        """The forecast of one day's return, given step 1's."""
        return mean

    # On the device.

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: None = None
    ) -> tuple[Solution, None]:
        if "own_fit" in inputs:
            params, status = unpack(inputs["own_fit"])
        else:
            params, status = OrderSearch().estimate(y, inputs, options)[0][:2]
        mean, variance = moments(params, y)
        sigma = jnp.sqrt(variance)
        params, mean = self.second_stage(params, y, mean, sigma, inputs)
        terms = LARGEST.distribution.log_density(params, (y - mean) / sigma) - jnp.log(sigma)
        loglik = jnp.sum(jnp.where(scored_rows(inputs), terms, 0))
        return Solution(params, status, loglik, jnp.int32(0)), None

    def begin(self, params: Params, y: Array, inputs: Inputs) -> Filter:
        return Filter(first_state(params), self.others(inputs))

    def advance(
        self, params: Params, state: Filter, y: Array, row: Inputs
    ) -> tuple[Filter, dict[str, Array]]:
        own, mean, variance = observe(params, state.own, y)
        mean = self.adjust(params, mean, jnp.sqrt(variance), state.others, row)
        first = jnp.isnan(state.own.previous)
        fitted = {"mean": mean, "variance": variance}
        return state._replace(own=own), {k: jnp.where(first, jnp.nan, x) for k, x in fitted.items()}

    def condition(self, params: Params, y: Array, inputs: Inputs) -> Filter:
        length = jnp.sum(inputs["mask"], dtype=np.int32)
        own = fold(lambda *x: observe(params, *x)[0], first_state(params), y, length=length)
        return Filter(own, self.others(inputs))

    def forecast(
        self, params: Params, state: Filter, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        """Other markets inform the next session only; later ones follow the ARMA recursion."""
        # A session that is under way comes before the next opening, and its return is unknown.
        skipped = ahead.get("under_way", 0)
        row = {**ahead, **{name: ahead[name][0] for name in self.known_ahead if name in ahead}}

        def step(own: State, number: Array) -> tuple[State, tuple[Array, Array]]:
            _, mean, variance = observe(params, own, own.previous)
            adjusted = self.adjust(params, mean, jnp.sqrt(variance), state.others, row)
            expected = jnp.where(number == skipped, adjusted, mean)
            later = params.omega + (params.alpha[0] + params.beta[0]) * variance
            return State(expected, expected - mean, later), (expected, variance)

        steps = jnp.arange(max(request.horizons) + 1, dtype=np.int32)
        paths = lax.scan(step, state.own, steps)[1]
        mean, variance = (request.pick(jnp.where(skipped > 0, x[1:], x[:-1])) for x in paths)
        return {"mean": mean, "residual_variance": variance}


def scored_rows(inputs: Inputs) -> Array:
    """The rows of a window that have a residual: all but the first."""
    return inputs["mask"] & (np.arange(len(inputs["mask"])) > 0)
