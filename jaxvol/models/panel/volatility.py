"""One log-linear model of the variance for all the assets of a panel."""

import math
from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import one_of
from jaxvol.core.arrays import cast
from jaxvol.core.capabilities import AnyWidth, Direct
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Table, status_notices
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.simulation import run_forward
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.panel.features import Features, Weights, feature_names
from jaxvol.models.panel.memory import FIRST_DAYS, Memory
from jaxvol.models.panel.regression import Regression
from jaxvol.models.panel.tails import tail_of
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status, has_estimate

_PROXIES = ("auto", "returns", "realized")
# Most windows hold no crisis, so out of sample the fitted weights forecast distant days too low.
# Their log variance is raised by up to this much, half of it after this many days.
_ALLOWANCE, _ALLOWANCE_DAYS = 0.12, 8


def lead_in(key: Array, assets: int) -> Array:
    """The year of standard normal returns after which a simulation begins."""
    return jax.random.normal(key, (250, assets))


def weights_name(horizon: int) -> str:
    return "weights" if horizon == 1 else f"weights@{horizon}"


def fitted_horizons(params: Params) -> list[int]:
    return [int(name.partition("@")[2] or 1) for name in params if name.startswith("weights")]


class PanelVol(AnyWidth, Direct, Model):
    """One set of weights forecasts every asset's variance, from its own past and the market's.

        ln h_it = ln(level_it) + weights . x_it

    The level is the asset's slow average of squared returns. x holds averages of its absolute and
    signed returns relative to that level, the means of those over the panel, and its own large
    moves of whole quarters ago. The weights minimise QLIKE, with a ridge, for each horizon apart.
    The idea is that of Bollerslev, Hood, Huss and Pedersen (2018).

    An asset has a forecast from its sixth return on, even if it lists after the fit. Value at
    risk takes its tail from the standardised residuals of all the assets.

    Args:
        proxy: What is forecast. "auto" is the realized variance if `realized=` is given, and
            otherwise the variance of the returns. "returns" is always the latter, with `realized=`
            among the features: right for ranges, which leave out the night. "realized" is always
            the former, and needs no returns.
        shrinkage: Multiplies the ridge that pulls the weights towards fixed, round values. It
            matters most for a few assets or a short window. 0 switches it off.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> jv.fit(jv.PanelVol(), returns).forecast().variance.shape
    (1, 4)
    """

    proxy: str = eqx.field(static=True)
    shrinkage: float = eqx.field(static=True)

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    shared: ClassVar[tuple[str, ...]] = ("weights",)
    hidden: ClassVar[tuple[str, ...]] = ("left_out", "residual_shares")
    _by_asset: ClassVar[tuple[str, ...]] = ("left_out",)
    presample_rows: ClassVar[int] = FIRST_DAYS

    def __init__(self, proxy: str = "auto", shrinkage: float = 1.0) -> None:
        self.proxy = one_of("proxy", proxy, _PROXIES)
        if not isinstance(shrinkage, Real) or not 0 <= float(shrinkage) < math.inf:
            raise InputError(f"shrinkage must be a number of at least 0; got {shrinkage!r}")
        self.shrinkage = float(shrinkage)

    @property
    def requires(self) -> tuple[str, ...]:
        return ("realized",) if self.proxy == "realized" else ("returns",)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        is_likelihood(loss)
        return ("realized", "sample_weight")

    def takes_penalty(self, loss: Loss) -> bool:
        return True

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * 48 * rows * assets

    def _of_realized(self, given: bool) -> bool:
        """Whether the realized variance is forecast, if it is or is not `given`."""
        return given and self.proxy != "returns"

    # On the host.

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        names = feature_names("realized" in panel.series)
        common: Table = {}
        for horizon in fitted_horizons(params):
            field = weights_name(horizon)
            suffix = field.removeprefix("weights")
            common |= {f"{name}{suffix}": params[field][..., k] for k, name in enumerate(names)}
        return {}, common

    def notices(self, params: Params, panel: Panel) -> list[str]:
        codes = params.left_out
        if len(codes) > 1:  # An asset that lists later is forecast without a new fit.
            codes = np.where((codes == Status.TOO_SHORT) & (codes[-1:] == 0), 0, codes)
        return status_notices("no forecast", codes, panel)

    def tail(self, params: Params, level: float) -> tuple[np.ndarray, np.ndarray]:
        return tail_of(np.asarray(params.residual_shares), level)

    # Filtering and forecasting.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        y, inputs, order = super().window(y, inputs)
        if "realized" in inputs:
            if inputs["realized"].shape != y.shape:
                raise InputError(f"realized has shape {inputs['realized'].shape}, and y {y.shape}")
            inputs = {**inputs, "realized": inputs["realized"].astype(y.dtype)}
        return jnp.where(jnp.isnan(y), 0, y), inputs, order

    def begin(self, params: Params, y: Array, inputs: Inputs) -> Memory:
        return Memory.empty(y[0], "realized" in inputs)

    def _weights(self, params: Params, horizon: int, with_realized: bool, dtype: Any) -> Weights:
        if weights_name(horizon) not in params:
            raise InputError(
                f"PanelVol fits each horizon apart, and has {fitted_horizons(params)}; pass "
                f"horizons= to include {horizon}"
            )
        weights = jnp.asarray(params[weights_name(horizon)], dtype)
        if weights.shape != (count := len(feature_names(with_realized)),):
            raise InputError(
                f"PanelVol {'with' if with_realized else 'without'} realized variances has {count} "
                f"weights; got the shape {weights.shape}"
            )
        return weights

    def variance_at(self, params: Params, state: Memory, horizon: int) -> Array:
        """Each asset's variance `horizon` rows after the `state`; NaN if it is too new."""
        given = state.realized is not None
        weights = self._weights(params, horizon, given, state.last.dtype)
        of_realized = self._of_realized(given)
        variance = Features.of(state, horizon, of_realized).variance(weights, of_realized)
        allowance = (
            0 if of_realized else _ALLOWANCE * (1 - 0.5 ** ((horizon - 1) / _ALLOWANCE_DAYS))
        )
        return variance * math.exp(allowance)

    def without_echo(self, params: Params, state: Memory, horizon: int) -> Array:
        """The share of `variance_at` that is not the stock's own earnings news."""
        given = state.realized is not None
        weights = self._weights(params, horizon, given, state.last.dtype)
        return Features.of(state, horizon, self._of_realized(given)).without_echo(weights, given)

    def advance(
        self, params: Params, state: Memory, y: Array, row: Inputs
    ) -> tuple[Memory, dict[str, Array]]:
        moved = state.after(y, row["mask"], row.get("realized"))[0]
        return moved, _with_mean(self.variance_at(params, state, 1))

    def advance_if_observed(
        self, params: Params, state: Memory, y: Array, row: Inputs
    ) -> tuple[Memory, dict[str, Array]]:
        return self.advance(params, state, y, row)

    def forecast(
        self, params: Params, state: Memory, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        return _with_mean(jnp.stack([self.variance_at(params, state, h) for h in request.horizons]))

    # Estimation.

    def _regression(self, y: Array, inputs: Inputs, horizon: Array | int, loss: Loss) -> Regression:
        return Regression(y, inputs, horizon, self._of_realized("realized" in inputs), loss)

    def cold_start(self, y: Array, inputs: Inputs) -> Weights:
        return jnp.full(len(feature_names("realized" in inputs)), jnp.nan, y.dtype)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        """Horizon 1 is always fitted, because fitted values are one-step forecasts."""
        cold = self.cold_start(y, inputs)
        first = self._regression(y, inputs, 1, options.loss)
        weights, status, steps = first.solve(
            self.shrinkage, options, cold if warm is None else warm
        )
        fields = {"weights": weights}

        def solve_at(horizon: Array) -> tuple[Weights, Array, Array]:
            regression = self._regression(y, inputs, horizon, options.loss)
            return regression.solve(self.shrinkage, options, cold)

        if later := sorted(set(options.horizons) - {1}):
            found, statuses, more = lax.map(solve_at, jnp.array(later, jnp.int32))
            fields |= {weights_name(horizon): found[i] for i, horizon in enumerate(later)}
            status, steps = jnp.maximum(status, statuses.max()), steps + more.sum(dtype=steps.dtype)

        shares = first.residual_shares(weights)
        left_out = _without_forecast(first, inputs["mask"])
        invalid = jnp.isinf(y) | (inputs["mask"] & _is_invalid(inputs.get("realized", y * y)))
        status = first_status(
            (jnp.any(invalid), Status.FAILED),
            (jnp.all(left_out > 0) & jnp.any(left_out == int(Status.CONSTANT)), Status.CONSTANT),
            otherwise=status,
        )
        params = Params(**fields, residual_shares=shares, left_out=left_out.astype(y.dtype))
        loglik = jnp.full((), jnp.nan, y.dtype) if first.of_realized else first.loglik(weights)
        warm = jnp.where(has_estimate(status), weights, cold)
        return Solution(params, status, loglik, steps), warm

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Only the sandwich, by date: the other kinds would take the assets to be independent."""
        errors = {
            weights_name(h): self._regression(y, inputs, h, options.loss).std_errors(
                params[weights_name(h)], self.shrinkage, options
            )
            for h in fitted_horizons(params)
        }
        return {"robust": Params(**errors)}

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean one-step loss of an observation, without the ridge."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        regression = self._regression(y, inputs, 1, for_fitting(loss))
        weights = self._weights(params, 1, "realized" in inputs, y.dtype)
        if is_likelihood(loss):
            return -regression.loglik(weights) / (regression.cells * regression.unit)
        return regression.mean_loss(weights)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw (n, assets) returns with independent normal shocks, from a variance of about 1.

        There are as many assets as `params.left_out` has entries.
        """
        if inputs or "left_out" not in params:
            raise InputError(
                "PanelVol.simulate takes no inputs, and needs params.left_out, a 0 for each asset"
            )
        params = cast(params, float)
        keys, assets = jax.random.split(key), len(params.left_out)
        past, window, _ = self.window(lead_in(keys[0], assets), None)
        shocks = jax.random.normal(keys[1], (n, assets))
        return self._follow(params, self.condition(params, past, window), shocks)

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """Go on from the window's end with whole rows of its residuals, which keeps correlations.

        The level follows the draws, so there is no steady state to burn in to.
        """
        if "realized" in window:
            raise InputError("a PanelVol that reads realized variances cannot simulate them")
        state, paths = self.run(params, self.begin(params, y, window), y, window)
        z = jnp.where(window["mask"], y * lax.rsqrt(paths["variance"]), jnp.nan)
        chances = jnp.any(jnp.isfinite(z), axis=1).astype(y.dtype)
        dates, filling = jax.random.split(key)
        z = z[jax.random.choice(dates, len(y), (n,), p=chances / jnp.sum(chances))]
        z = jnp.where(jnp.isnan(z), jax.random.normal(filling, z.shape, z.dtype), z)
        return self._follow(params, state, z)

    def _follow(self, params: Params, state: Memory, shocks: Array) -> Array:
        return run_forward(
            lambda state, _: {"variance": self.variance_at(params, state, 1)},
            lambda state, y, *_: state.after(y, ~jnp.isnan(y), None)[0],
            state,
            shocks,
        )[0]


def _with_mean(variance: Array) -> dict[str, Array]:
    return {"variance": variance, "mean": jnp.where(jnp.isnan(variance), variance, 0)}


def _is_invalid(variance: Array) -> Array:
    return (variance < 0) | jnp.isinf(variance)


def _without_forecast(regression: Regression, mask: Array) -> Array:
    """For each asset, 0 or the `Status` code that says why it has no forecast after the window."""
    memory = regression.memory
    own = memory.realized if regression.of_realized and memory.realized else memory.returns
    is_constant = (jnp.sum(mask, axis=0, dtype=np.int32) > FIRST_DAYS) & (
        not regression.of_realized
    )
    return first_status(
        (own.is_ready, Status.CONVERGED), (is_constant, Status.CONSTANT), otherwise=Status.TOO_SHORT
    )
