"""One log-linear model of the variance for all the assets of a panel."""

import math
from collections.abc import Mapping, Sequence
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
from jaxvol.models.panel import learned
from jaxvol.models.panel.features import Design, Features, Weights
from jaxvol.models.panel.memory import FIRST_DAYS, Memory
from jaxvol.models.panel.regression import Regression
from jaxvol.models.panel.tails import tail_of
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status, has_estimate

_PROXIES = ("auto", "returns", "realized")
_VERSIONS = (1, 2)
# Most windows hold no crisis, so the free intercept of version 1 forecasts distant days too low.
# It raises their log variance by up to this much, half of it after this many days.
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
    moves of whole quarters ago. The idea is that of Bollerslev, Hood, Huss and Pedersen (2018).

    The weights minimise QLIKE for each horizon apart, with a ridge towards weights that were
    learned from daily data up to 2021. A backtest on those years is not wholly out of sample.

    An asset has a forecast from its sixth return on, even if it lists after the fit. Value at
    risk takes its tail from the standardised residuals of all the assets.

    Args:
        proxy: What is forecast. "auto" is the realized variance if `realized=` is given, and
            otherwise the variance of the returns. "returns" is always the latter, with `realized=`
            among the features: right for ranges, which leave out the night. "realized" is always
            the former, and needs no returns.
        shrinkage: Multiplies the ridge. It matters most for distant days, a few assets or a short
            window. 0 switches it off, and gives noisy assets the same weight as the rest.
        version: 1 is the earlier estimator, which has fewer features and nothing learned in
            advance. Fits and runs that were saved without a version have that one.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> jv.fit(jv.PanelVol(), returns).forecast().variance.shape
    (1, 4)
    """

    proxy: str = eqx.field(static=True)
    shrinkage: float = eqx.field(static=True)
    version: int = eqx.field(static=True, default=2)

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    shared: ClassVar[tuple[str, ...]] = ("weights",)
    hidden: ClassVar[tuple[str, ...]] = ("left_out", "residual_shares")
    _by_asset: ClassVar[tuple[str, ...]] = ("left_out",)
    presample_rows: ClassVar[int] = FIRST_DAYS
    _earlier: ClassVar[Mapping[str, Any]] = {"version": 1}

    def __init__(self, proxy: str = "auto", shrinkage: float = 1.0, version: int = 2) -> None:
        self.version = int(one_of("version", version, _VERSIONS))
        self.proxy = one_of("proxy", proxy, _PROXIES)
        if not isinstance(shrinkage, Real) or not 0 <= float(shrinkage) < math.inf:
            raise InputError(f"shrinkage must be a number of at least 0; got {shrinkage!r}")
        self.shrinkage = float(shrinkage)

    @property
    def requires(self) -> tuple[str, ...]:
        return ("realized",) if self.proxy == "realized" else ("returns",)

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "cumulative_variance")

    @property
    def _learned_until(self) -> int | None:
        return learned.UNTIL if self.version > 1 and self.proxy != "realized" else None

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        is_likelihood(loss)
        return ("realized", "sample_weight")

    def takes_penalty(self, loss: Loss) -> bool:
        return True

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * 52 * rows * assets

    def _design(self, with_realized: bool, params: Params | None = None) -> Design:
        """The number of any weights tells which version they belong to."""
        own = Design(self.version, with_realized, with_realized and self.proxy != "returns")
        if params is None:
            return own
        shape = np.shape(_weights(params, min(fitted_horizons(params), default=1)))
        for design in (own._replace(version=version) for version in _VERSIONS):
            if shape[-1:] == (len(design.names),):
                return design
        raise InputError(
            f"PanelVol {'with' if with_realized else 'without'} realized variances has "
            f"{len(own.names)} weights, and {len(own._replace(version=1).names)} weights in "
            f"version 1; got the shape {shape}"
        )

    # On the host.

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        names = self._design("realized" in panel.series, params).names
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
        return status_notices("no forecast", codes, panel) + _spacing_notices(panel.dates)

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

    def _features(self, params: Params, state: Memory) -> tuple[Features, Design]:
        design = self._design(state.realized is not None, params)
        return Features.of(state, 1, design), design

    def expected(self, params: Params, state: Memory) -> tuple[Array, Array]:
        """Each asset's variance on the next row, and the share of it that is not earnings news.

        The variance is NaN if the asset is too new.
        """
        features, design = self._features(params, state)
        weights = jnp.asarray(_weights(params, 1), state.last.dtype)
        return features.variance(weights, design), features.without_echo(weights, design)

    def expected_on(
        self, params: Params, state: Memory, days: Sequence[int]
    ) -> tuple[Array, Array]:
        """The same for several days ahead. Between fitted horizons the weights are interpolated."""
        if tuple(days) == (1,):
            return jax.tree.map(lambda x: x[None], self.expected(params, state))
        (features, design), dtype = self._features(params, state), state.last.dtype
        fitted = sorted(fitted_horizons(params))
        shares = [np.interp(np.log(days), np.log(fitted), x) for x in np.eye(len(fitted))]
        known = jnp.stack([jnp.asarray(_weights(params, h), dtype) for h in fitted])

        def on(day: Array, weights: Weights) -> tuple[Array, Array]:
            moved = features.at(state, day, design)
            return moved.variance(weights, design), moved.without_echo(weights, design)

        ahead = np.array(days, np.int32)
        variance, shared = jax.vmap(on)(ahead, np.array(shares, dtype).T @ known)
        if design.version == 1 and not design.of_realized:
            allowance = _ALLOWANCE * (1 - 0.5 ** ((ahead - 1) / _ALLOWANCE_DAYS))
            variance *= np.exp(allowance).astype(dtype)[:, None]
        return variance, shared

    def after(self, params: Params, state: Memory, y: Array, row: Inputs) -> Memory:
        """The state after one more row."""
        version = self._design(state.realized is not None, params).version
        return state.after(y, row["mask"], row.get("realized"), version)[0]

    def advance(
        self, params: Params, state: Memory, y: Array, row: Inputs
    ) -> tuple[Memory, dict[str, Array]]:
        return self.after(params, state, y, row), _with_mean(self.expected(params, state)[0])

    def advance_if_observed(
        self, params: Params, state: Memory, y: Array, row: Inputs
    ) -> tuple[Memory, dict[str, Array]]:
        return self.advance(params, state, y, row)

    def forecast(
        self, params: Params, state: Memory, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        variance = self.expected_on(params, state, checked_horizons(params, request))[0]
        return _with_mean(variance) | self.summed(params, state, request)

    def summed(self, params: Params, state: Memory, request: Request) -> dict[str, Array]:
        """The cumulative variance, if it is among the request's targets."""
        if "cumulative_variance" not in request.targets:
            return {}
        daily = self.expected_on(params, state, range(1, max(request.horizons) + 1))[0]
        days = np.arange(len(daily)) < np.array(request.horizons)[:, None]
        return {"cumulative_variance": days.astype(daily.dtype) @ daily}

    # Estimation.

    def _for_fitting(self, regression: Regression) -> Regression:
        is_steadied = regression.design.version > 1 and self.shrinkage > 0
        return regression.steadied() if is_steadied else regression

    def cold_start(self, y: Array, inputs: Inputs) -> Weights:
        return jnp.full(len(self._design("realized" in inputs).names), jnp.nan, y.dtype)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        """Horizon 1 is always fitted, because fitted values are one-step forecasts."""
        return self.estimate_with_variances(y, inputs, options, warm)[:2]

    def estimate_with_variances(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree
    ) -> tuple[Solution, PyTree, Array]:
        """`estimate`, and the window's fitted variances without a second pass through it."""
        cold, design = self.cold_start(y, inputs), self._design("realized" in inputs)
        first = Regression(y, inputs, 1, design, options.loss)
        weights, status, steps = self._for_fitting(first).solve(
            self.shrinkage, options, cold if warm is None else warm
        )
        fields = {"weights": weights}

        def solve_at(horizon: Array) -> tuple[Weights, Array, Array]:
            regression = self._for_fitting(Regression(y, inputs, horizon, design, options.loss))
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
        loglik = jnp.full((), jnp.nan, y.dtype) if design.of_realized else first.loglik(weights)
        warm = jnp.where(has_estimate(status), weights, cold)
        return Solution(params, status, loglik, steps), warm, first.variances(weights)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Only the sandwich, by date: the other kinds would take the assets to be independent."""
        design, errors = self._design("realized" in inputs, params), {}
        for horizon in fitted_horizons(params):
            regression = self._for_fitting(Regression(y, inputs, horizon, design, options.loss))
            name = weights_name(horizon)
            errors[name] = regression.std_errors(params[name], self.shrinkage, options)
        return {"robust": Params(**errors)}

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean one-step loss of an observation, without the ridge."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        design = self._design("realized" in inputs, params)
        regression = Regression(y, inputs, 1, design, for_fitting(loss))
        weights = jnp.asarray(_weights(params, 1), y.dtype)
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
            lambda state, _: {"variance": self.expected(params, state)[0]},
            lambda state, y, *_: self.after(params, state, y, {"mask": ~jnp.isnan(y)}),
            state,
            shocks,
        )[0]


def _weights(params: Params, horizon: int) -> Weights:
    if weights_name(horizon) not in params:
        raise InputError(
            f"PanelVol fits each horizon apart, and has {fitted_horizons(params)}; pass "
            f"horizons= to include {horizon}"
        )
    return params[weights_name(horizon)]


def checked_horizons(params: Params, request: Request) -> tuple[int, ...]:
    for horizon in request.horizons:
        _weights(params, horizon)
    return request.horizons


def _spacing_notices(dates: np.ndarray) -> list[str]:
    if dates.dtype.kind != "M" or len(dates) < 2:
        return []
    days = np.median(np.diff(dates) / np.timedelta64(1, "D"))
    if 0.9 < days < 4:
        return []
    spacing = f"{days:.0f} days" if days > 1 else f"{1440 * days:.3g} minutes"
    return [
        f"the rows are about {spacing} apart, but the panel models are made for daily rows: their "
        "half-lives, starting weights and quarter of 63 rows all assume them; compare with jv.GJR()"
    ]


def _with_mean(variance: Array) -> dict[str, Array]:
    return {"variance": variance, "mean": jnp.where(jnp.isnan(variance), variance, 0)}


def _is_invalid(variance: Array) -> Array:
    return (variance < 0) | jnp.isinf(variance)


def _without_forecast(regression: Regression, mask: Array) -> Array:
    """For each asset, 0 or the `Status` code that says why it has no forecast after the window."""
    memory, of_realized = regression.memory, regression.design.of_realized
    own = memory.realized if of_realized and memory.realized else memory.returns
    is_constant = (jnp.sum(mask, axis=0, dtype=np.int32) > FIRST_DAYS) & (not of_realized)
    return first_status(
        (own.is_ready, Status.CONVERGED), (is_constant, Status.CONSTANT), otherwise=Status.TOO_SHORT
    )
