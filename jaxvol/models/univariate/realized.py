"""GARCH driven by realized variances, with an equation for those too."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.core.criteria import FEWEST_OBSERVATIONS, is_likelihood
from jaxvol.core.distributions import LOG_2PI
from jaxvol.core.estimator import Solution
from jaxvol.core.panel import Panel
from jaxvol.core.params import Parameter, Params
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Inputs, Windows
from jaxvol.errors import name_some
from jaxvol.models.univariate.lagged import LaggedModel
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import Status, first_status, has_estimate


class RealizedGARCH(LaggedModel):
    """The log-linear model of returns and realized variances x (Hansen, Huang and Shek, 2012).

        ln h_t = omega + sum_{i<=p} gamma_i ln x_{t-i} + sum_{j<=q} beta_j ln h_{t-j}
        ln x_t = xi + phi ln h_t + tau_1 z_t + tau_2 (z_t^2 - 1) + u_t,    u_t ~ N(0, sigma_u^2)

    Its persistence, sum beta + phi sum gamma, lies between -1 and 1, and its long-run variance is
    reported as exp(E ln h). Where x is missing or zero, the second equation without u_t stands in
    for ln x_t, and that day has no density of u_t.

    `loglik` is that of the returns and ln x together. To compare it with a model of returns alone,
    use the fit's `describe("returns_loglik")`.

    Args:
        p: The lags of the realized variance, at least 1.
    """

    signed_level: ClassVar[bool] = True
    requires: ClassVar[tuple[str, ...]] = ("returns", "realized")

    if TYPE_CHECKING:  # Type checkers would otherwise derive it from the order of the fields.
        __init__ = LaggedModel.__init__

    def fresh_starts(self) -> tuple[list[float], list[float]]:
        pairs = [(0.4, 0.55), (0.12, 0.85)] if self.q else [(0.6, 0.0)]
        pairs = pairs * (1 if max(self.p, self.q) == 1 else 3)
        return [gamma for gamma, _ in pairs], [beta for _, beta in pairs]

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter("omega", 0.1),
            Parameter("gamma", self.lag_starts(self.fresh_starts()[0], self.p), size=self.p),
            *self.beta_parameter(-self.q, self.q),
        ]

    def measurement_parameters(self) -> Sequence[Parameter]:
        return [
            Parameter("xi", -0.3),
            Parameter("phi", 1.0),
            Parameter("tau", np.array([0.0, 0.05]), size=2),
            Parameter("sigma_u", 0.5, 1e-3, 100.0, reciprocal=True),
        ]

    def by_lag(self, params: Params, name: str) -> Array:
        return super().by_lag(Params(**params, alpha=params.gamma), name)

    def rescale(self, params: Params, factor: Array) -> Params:
        shift = 2 * jnp.log(factor)
        kept = jnp.sum(self.by_lag(params, "beta") + self.by_lag(params, "gamma"))
        moved = {
            "omega": params.omega + shift * (1 - kept),
            "xi": params.xi + shift * (1 - params.phi),
        }
        return super().rescale(params, factor).replace(**moved)

    def carry_over(self, params: Params) -> Array:
        return self.by_lag(params, "beta") + params.phi * self.by_lag(params, "gamma")

    def persistence(self, params: Params) -> Array:
        return jnp.sum(self.carry_over(params))

    def constraints(self, params: Params) -> Sequence[Array]:
        return [1 - self.persistence(params), 1 + self.persistence(params)]

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        return jnp.exp(self.long_run_level(params, inputs, params.xi * jnp.sum(params.gamma)))

    # The two equations.

    def _expected_log(self, params: Params, log_h: Array, z: Array) -> Array:
        return params.xi + params.phi * log_h + params.tau[0] * z + params.tau[1] * (z * z - 1)

    def measurement_density(
        self, params: Params, variance: Array, shock: Array, realized: Array
    ) -> Array:
        expected = self._expected_log(params, jnp.log(variance), shock * jnp.sqrt(1 / variance))
        u = (jnp.log(realized) - expected) * (1 / params.sigma_u)
        return -(LOG_2PI + u * u) / 2 - jnp.log(params.sigma_u)

    def imagined_realized(
        self, params: Params, variance: Array, shock: Array, row: Inputs
    ) -> Array:
        expected = self._expected_log(params, jnp.log(variance), shock * lax.rsqrt(variance))
        return jnp.exp(expected + params.sigma_u * row["noise"])

    def filled(self, row: Inputs, shock: Array) -> Inputs:
        return {"realized": jnp.full_like(shock, jnp.nan), **row}

    def _contributions(self, params: Params, log_h: Array, log_x: Array) -> Array:
        return self.by_lag(params, "gamma") * log_x + self.by_lag(params, "beta") * log_h

    def initial_state(self, params: Params, variance: Array) -> Array:
        log_h = jnp.log(variance)
        return self.presample(self._contributions(params, log_h, params.xi + params.phi * log_h))

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        log_h = self.level(params, state, row)
        h, known = jnp.exp(log_h), row["realized"] > 0
        expected = self._expected_log(params, log_h, shock * jnp.sqrt(1 / h))
        log_x = jnp.where(known, jnp.log(jnp.where(known, row["realized"], 1)), expected)
        return self.shifted(state, self._contributions(params, log_h, log_x)), h

    def expected_variances(self, params: Params, state: Array, ahead: Inputs, steps: int) -> Array:
        """ln h is linear in the independent surprises of ln x, so E h is a product of moments.

        They are those of a normal z whatever `dist` is, as E exp(c z^2) is infinite for fat tails.
        """

        def step(states: tuple[Array, Array], row: Inputs) -> tuple[tuple[Array, Array], tuple]:
            log_h, response = self.level(params, states[0], row), states[1][0]
            quiet = self._contributions(params, log_h, params.xi + params.phi * log_h)
            fading = self.shifted(states[1], self.carry_over(params) * response)
            return (self.shifted(states[0], quiet), fading), (log_h, response)

        rows = {name: x for name, x in ahead.items() if name in self.known_ahead}
        quiet, a = lax.scan(step, (state, self.by_lag(params, "gamma")), rows, length=steps)[1]
        room = 1 - 2 * a * params.tau[1]
        spread = params.sigma_u**2 + params.tau[0] ** 2 / room
        log_moments = a * a * spread / 2 - a * params.tau[1] - jnp.log(room) / 2
        log_moments = jnp.where(room > 0, log_moments, math.inf)
        return jnp.exp(quiet + jnp.pad(jnp.cumsum(log_moments), (1, 0))[:-1])

    # Estimation.

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        solution = super().estimate_together(windows, options)
        if not is_likelihood(options.loss):
            solution = self._remeasured(solution, windows, options)
        unfit = windows.map(lambda _, inputs: _unfit(inputs["realized"]))
        marked = has_estimate(solution.status) & (unfit != 0)
        return solution._replace(status=jnp.where(marked, unfit, solution.status))

    def _remeasured(self, solution: Solution, windows: Windows, options: Options) -> Solution:
        """Another loss gives h another level, and the second equation must describe that h."""
        layout = self.layout(windows.series)
        labels = [label for p in self.measurement_parameters() for label in p.labels]
        free = np.isin(layout.labels, labels) & np.isnan(self.fixed_vector(layout))
        if not free.any():
            return solution

        def holding(y: Array, inputs: Inputs, params: Params) -> VarianceWindow:
            held = jnp.where(free, jnp.nan, layout.flatten(params))
            return VarianceWindow(self, y, inputs, None, held)

        plain = Options(differentiable=options.differentiable)
        found = fit_windows(self, windows, plain, holding, solution.params)
        status = jnp.maximum(solution.status, found.status)
        return found._replace(status=status, steps=solution.steps + found.steps)

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        window = VarianceWindow(self, y, inputs, None)
        shocks, variances = window.paths(params)
        terms = self.distribution.log_density(params, shocks * lax.rsqrt(variances))
        weights = window.rows["weight"]
        loglik = jnp.sum(weights * (terms - jnp.log(variances) / 2), where=weights > 0)
        return super().properties(params, y, inputs) | {"returns_loglik": loglik}

    def notices(self, params: Params, panel: Panel) -> list[str]:
        lacking = ~np.isnan(panel.returns) & ~(panel.series["realized"] > 0)
        counts, first = lacking.sum(axis=0), lacking.argmax(axis=0)
        places = [
            f"{panel.place(first[i], i)} ({counts[i]} days in all)"
            for i in np.flatnonzero(counts).tolist()
        ]
        trouble = (
            "realized variances are missing or zero on days with a return, so the measurement "
            "equation stands in for them"
        )
        return super().notices(params, panel) + [f"{trouble}: {name_some(places)}"] * bool(places)


def _unfit(realized: Array) -> Array:
    """0, or why a window's realized variances cannot support the measurement equation."""
    known, realized = realized > 0, lax.stop_gradient(realized)
    least, most = (
        jnp.min(jnp.where(known, realized, jnp.inf)),
        jnp.max(jnp.where(known, realized, 0)),
    )
    too_few = jnp.sum(known, dtype=np.int32) < FEWEST_OBSERVATIONS
    return first_status((too_few, Status.TOO_SHORT), (least == most, Status.CONSTANT), otherwise=0)
