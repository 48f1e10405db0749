"""What GARCH, GJR, EGARCH and APARCH share: level_t = intercept_t + a sum over lags."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import one_of, whole_number
from jaxvol.core.host import FirstStage
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.persistence import is_integrated
from jaxvol.core.variance.mean import ARMA, with_premium
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError

# (alpha, beta) of each fresh start: the usual case, then the other basins that real returns have.
FRESH_STARTS = ((0.08, 0.88), (0.015, 0.98), (0.2, 0.6), (0.2, 0.05), (0.002, 0.997))


class LaggedModel(VarianceModel):
    """The state is what past days already contribute to today's level, tomorrow's and so on.

    That takes max(p, q) numbers rather than p + q, and as few derivatives to carry.

    Args:
        p: The lags of the shocks, at least 1.
        q: The lags of the variance; 0 for none.
        in_mean: "variance", "volatility" or "log" adds kappa times h_t, its root or its logarithm
            to the mean.
        regressors: How `x_variance` enters the intercept. "additive" gives omega + x'b, and keeps
            x and b from being negative. "multiplicative" gives omega exp(x'b), which may lower the
            variance and leaves it positive.
    """

    p: int = eqx.field(static=True, default=1)
    q: int = eqx.field(static=True, default=1)
    regressors: str = eqx.field(static=True, default="additive", kw_only=True)

    known_ahead: ClassVar[tuple[str, ...]] = ("x_mean", "x_variance")
    signed_level: ClassVar[bool] = False

    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        mean: str | ARMA = "constant",
        dist: str = "normal",
        start: str = "backcast",
        *,
        fixed: Fixed = None,
        in_mean: str | None = None,
        regressors: str = "additive",
    ) -> None:
        self.p, self.q = whole_number("p", p), whole_number("q", q, 0)
        self.mean, self.dist, self.start = with_premium(mean, in_mean), dist, start
        self.regressors = one_of("regressors", regressors, ("additive", "multiplicative"))
        if self.signed_level and self.multiplies:
            raise InputError(
                f"the regressors of {type(self).__name__} are added to a logarithm, and so "
                "multiply the variance already; leave out regressors="
            )
        self.fixed = fixed  # type: ignore[assignment]

    @property
    def multiplies(self) -> bool:
        return self.regressors == "multiplicative"

    def lag_starts(self, totals: Sequence[float], lags: int) -> tuple[np.ndarray, ...]:
        """Spread each total over the lags: evenly, on the first, or on the last, in turn."""
        shapes = (np.full(lags, 1 / lags), np.eye(lags)[0], np.eye(lags)[-1])
        return tuple(total * shapes[i % 3] for i, total in enumerate(totals))

    def fresh_starts(self) -> tuple[list[float], list[float]]:
        """The totals of alpha and of beta. Several lags have more basins, so they get more."""
        pairs = FRESH_STARTS * (1 if max(self.p, self.q) == 1 else 3) if self.q else [(0.3, 0.0)]
        return [alpha for alpha, _ in pairs], [beta for _, beta in pairs]

    def beta_parameter(self, lower: float, upper: float = np.inf) -> list[Parameter]:
        if not self.q:
            return []
        starts = self.lag_starts(self.fresh_starts()[1], self.q)
        return [Parameter("beta", starts, lower, upper, size=self.q)]

    def regressor_parameters(self, count: int) -> Sequence[Parameter]:
        if self.multiplies or self.signed_level:
            return [Parameter("x_variance", 0.0, size=count)]
        return [Parameter("x_variance", 0.0, lower=0.0, size=count, units=2)]

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        if "x_variance" in panel.series and not (self.signed_level or self.multiplies):
            negative = (panel.series["x_variance"] < 0) & ~np.isnan(panel.returns)[..., None]
            if negative.any():
                row, asset, column = np.argwhere(negative)[0]
                raise InputError(
                    f"x_variance {panel.columns['x_variance'][column]!r} is negative for "
                    f"{panel.place(row, asset)}, which could make a {type(self).__name__} variance "
                    "negative; square it, pass regressors='multiplicative', or use EGARCH"
                )
        return panel

    def by_lag(self, params: Params, name: str) -> Array:
        """A coefficient at every lag of the state, zero beyond its own order."""
        lags = max(self.p, self.q)
        values = params[name] if name in params else params.alpha[:0]
        return jnp.concatenate([values, np.zeros(lags - len(values), values.dtype)])

    def intercept(self, params: Params, row: Inputs) -> Array:
        if "x_variance" not in params:
            return params.omega
        effect = jnp.sum(params.x_variance * row["x_variance"])
        return params.omega * jnp.exp(effect) if self.multiplies else params.omega + effect

    def level(self, params: Params, state: Array, row: Inputs) -> Array:
        return self.intercept(params, row) + state[0]

    def shifted(self, state: Array, contributions: Array) -> Array:
        return jnp.concatenate([state[1:], np.zeros(1, state.dtype)]) + contributions

    def presample(self, contributions: Array) -> Array:
        """The state when every earlier day contributed the same."""
        return jnp.stack([jnp.sum(contributions[k:]) for k in range(len(contributions))])

    def long_run_level(self, params: Params, inputs: Inputs, drift: Array | float = 0.0) -> Array:
        intercept = params.omega + drift
        if "x_variance" in params:
            days = jax.vmap(lambda x: self.intercept(params, {"x_variance": x}))(
                inputs["x_variance"]
            )
            intercept = jnp.mean(days, where=inputs.get("mask")) + drift
        persistence = jnp.asarray(self.persistence(params))
        return jnp.where(is_integrated(persistence), jnp.inf, intercept / (1 - persistence))
