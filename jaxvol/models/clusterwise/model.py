"""GARCH whose coefficients depend on the volatility cluster that the asset was in yesterday."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import whole_number
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host, Table
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.persistence import is_integrated
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.variance.forecasting import follow
from jaxvol.core.variance.mean import ARMA, MeanState
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs, Windows
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.models.clusterwise import estimation, outlook, states
from jaxvol.models.clusterwise.days import Limits
from jaxvol.models.clusterwise.em import FLOOR, SEPARATION
from jaxvol.models.clusterwise.estimation import BY_STATE, visits
from jaxvol.models.clusterwise.host import ClusterHost
from jaxvol.models.univariate.garch import GARCH
from jaxvol.solvers.minimize import Loss, Options

# (alpha, beta) of every state in the fresh starts that follow the one from plain GARCH.
_STARTS = ((0.2, 0.6), (0.002, 0.997))


@dataclasses.dataclass(frozen=True)
class _ByState(Parameter):
    """Its entries are labelled by state."""

    first: int = 0

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}[{self.first + i}]" for i in range(self.shape[0])]


class SwitchingState(NamedTuple):
    recursion: PyTree
    memberships: Array
    """The latest day's."""
    moves: Array
    """The changes of state so far; see `outlook`."""


@explained(Limits)
class CWGARCH(VarianceModel):
    """h_t = sum_j g_{t-1,j} (omega_j + alpha_j e_{t-1}^2 + beta_j h_{t-1}), for j = 0..groups.

    The clusterwise GARCH of Coretto, La Rocca and Storti (2020). g holds the asset's memberships in
    a day's clusters of realized variances: 1 is the calmest group, and 0 the noise above them all.
    omega > 0 and alpha, beta >= 0; a state's alpha + beta may exceed 1.

    Args:
        groups: The Gaussian groups of the daily mixture.
        smooth: Weight the states by their posterior probabilities, rather than take the likeliest.
        min_visits: A state with fewer days in the window takes the asset's plain GARCH estimates.
        max_beta: An upper bound on every beta, of 1 or more. Without one, as in the paper, the
            variance grows geometrically while an asset stays in a state whose beta exceeds 1.

    In the core, `inputs["memberships"]` holds each row's own label or weights; the model applies
    the lag.
    """

    groups: int = eqx.field(static=True, default=3)
    smooth: bool = eqx.field(static=True, default=False)
    min_visits: int = eqx.field(static=True, default=30)
    max_beta: float | None = eqx.field(static=True, default=None)
    separation: float = eqx.field(static=True, default=SEPARATION)
    min_std: float = eqx.field(static=True, default=FLOOR)
    variance_floor: float = eqx.field(static=True, default=0.0)
    noise: bool = eqx.field(static=True, default=True)

    hidden: ClassVar[tuple[str, ...]] = ("visits",)
    _reads_others: ClassVar[bool] = True

    def __init__(
        self,
        groups: int = 3,
        smooth: bool = False,
        mean: str | ARMA = "constant",
        dist: str = "normal",
        start: str = "backcast",
        *,
        min_visits: int = 30,
        max_beta: float | None = None,
        fixed: Fixed = None,
        separation: float = SEPARATION,
        min_std: float = FLOOR,
        variance_floor: float = 0.0,
        noise: bool = True,
    ) -> None:
        if not isinstance(smooth, bool | np.bool_):
            raise InputError(f"smooth must be True or False; got {smooth!r}")
        self.groups, self.smooth = whole_number("groups", groups), bool(smooth)
        self.min_visits = whole_number("min_visits", min_visits)
        if max_beta is not None and not (isinstance(max_beta, Real) and float(max_beta) >= 1):
            raise InputError(
                f"max_beta must be None or at least 1, to leave room for GARCH; got {max_beta!r}"
            )
        self.max_beta = None if max_beta is None else float(max_beta)
        Limits(separation, min_std, variance_floor, noise)
        self.separation, self.min_std = float(separation), float(min_std)
        self.variance_floor, self.noise = float(variance_floor), bool(noise)
        self.mean, self.dist, self.start = mean, dist, start
        self.fixed = fixed  # type: ignore[assignment]

    @property
    def limits(self) -> Limits:
        return Limits(self.separation, self.min_std, self.variance_floor, self.noise)

    @property
    def states(self) -> range:
        return range(0 if self.noise else 1, self.groups + 1)

    def for_kernels(self) -> Self:
        return dataclasses.replace(self, separation=SEPARATION, min_std=FLOOR, variance_floor=0.0)

    @property
    def plain(self) -> GARCH:
        """The model that this one is when all states share their coefficients."""
        fixed = [pair for pair in self.fixed if not pair[0].startswith(BY_STATE)]
        return GARCH(1, 1, self.mean, self.dist, self.start, fixed=fixed)

    def parameters(self) -> Sequence[Parameter]:
        alphas, betas = zip(*_STARTS, strict=True)
        omegas = tuple(1 - alpha - beta for alpha, beta in _STARTS)
        by_state = functools.partial(_ByState, size=len(self.states), first=self.states[0])
        return [
            by_state("omega", omegas, lower=1e-8, units=2),
            # Nothing else keeps a state from exploding to make up for a halt.
            by_state("alpha", alphas, lower=0.0, when_stale=(0.0, 0.3)),
            by_state("beta", betas, 0.0, self.max_beta or np.inf, when_stale=(0.0, 1.0)),
        ]

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        is_likelihood(loss)
        return (*self.known_ahead, "realized", "memberships", "sample_weight")

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * rows * (16 + 12 * (self.groups + 1))

    # On the host.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return ClusterHost(self, panel, plan)

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        numbers = tuple(map(str, self.states))
        columns = {**panel.columns, **dict.fromkeys(BY_STATE, numbers)}
        return super().tabulate(params, panel.replace(columns=columns))

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        """Rare states share one set of coefficients, and one that is never visited has none."""
        layout = self.layout(params)
        free = layout.unflatten(np.isnan(self.fixed_vector(layout)))  # type: ignore[arg-type]
        rare = params.visits < self.min_visits
        count = super().count_parameters(params, panel)
        for name in BY_STATE:
            borrowed = rare & free[name]
            count = count - borrowed.sum(axis=1) + (borrowed & (params.visits > 0)).any(axis=1)
        return count

    # The recursion.

    def _next(self, params: Params, weights: Array, square: Array, variance: Array) -> Array:
        """`weights` has one row for all three coefficients, or in a forecast one for each."""
        rows = [weights] * len(BY_STATE) if weights.ndim == 1 else weights
        omega, alpha, beta = (jnp.sum(g * params[k]) for g, k in zip(rows, BY_STATE, strict=True))
        # Padding is in no state, and its variance must still be positive.
        padding = (jnp.sum(weights) == 0).astype(variance.dtype)
        return (omega + padding) + alpha * square + beta * variance

    def step(self, params: Params, state: Array, shock: Array, row: Inputs) -> tuple[Array, Array]:
        return self._next(params, row["memberships"], shock * shock, state), state

    def first_state(
        self, params: Params, y: Array, inputs: Inputs, backcast: Array
    ) -> tuple[MeanState, Array]:
        """The day before the window is taken to be in the state of its first row."""
        mean, variance = super().first_state(params, y, inputs, backcast)
        weights = inputs["memberships"][max(self.arma.p - 1, 0)]
        return mean, self._next(params, weights, variance, variance)

    def begin(self, params: Params, y: Array, inputs: Inputs) -> SwitchingState:
        size = len(self.states)
        nothing = jnp.zeros(size, y.dtype), jnp.zeros((2, size, size), y.dtype)
        return SwitchingState(super().begin(params, y, inputs), *nothing)

    def advance(
        self, params: Params, state: SwitchingState, y: Array, row: Inputs
    ) -> tuple[SwitchingState, dict[str, Array]]:
        recursion, fitted = super().advance(params, state.recursion, y, row)
        today, square = row["memberships"], (y - fitted["mean"]) ** 2
        moves = outlook.record(state.moves, state.memberships, today, square, fitted["variance"])
        return SwitchingState(recursion, today, moves), fitted

    def forecast(
        self, params: Params, state: SwitchingState, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        variance, steps = state.recursion[0][1], max(request.horizons)
        weights = outlook.expected_weights(params, state.moves, state.memberships, variance, steps)
        return super().forecast(params, state.recursion, request, {**ahead, "memberships": weights})

    def expected_variances(self, params: Params, state: Array, ahead: Inputs, steps: int) -> Array:
        def move(variance: Array, weights: Array) -> tuple[Array, Array]:
            return self._next(params, weights, variance, variance), variance

        return lax.scan(move, state, ahead["memberships"])[1]

    # Estimation.

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        return estimation.estimate(self, windows, options)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        return estimation.std_errors(self, params, y, inputs, options)

    def _on_average(self, params: Params, inputs: Inputs) -> tuple[Array, Array]:
        """The intercept and the persistence, with each state weighted by its share of the days."""
        days = visits(inputs)
        shares = days / jnp.sum(days)
        return jnp.sum(shares * params.omega), jnp.sum(shares * (params.alpha + params.beta))

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        omega, persistence = self._on_average(params, inputs)
        return jnp.where(is_integrated(persistence), jnp.inf, omega / (1 - persistence))

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        omega, persistence = self._on_average(params, inputs)
        average = Params(**{**params, "omega": omega, "alpha": persistence[None]})
        figures = self.plain.properties(average.replace(beta=jnp.zeros(1, y.dtype)), y, inputs)
        return figures | {
            f"visits[{j}]": days for j, days in zip(self.states, visits(inputs), strict=True)
        }

    # For users of the core.

    def _weights(self, memberships: Any, rows: int, dtype: Any) -> Array:
        memberships = jnp.asarray(memberships, dtype)
        states.check_layers(memberships.shape, self.states)
        if len(memberships) != rows:
            raise InputError(f"memberships has {len(memberships)} rows, and {rows} are needed")
        weights = states.as_weights(memberships, self.states, self.smooth, jnp)
        # Traced values cannot raise, so a label that names no state spoils the result instead.
        unknown = ~weights.any(axis=1, keepdims=True) & (memberships.ndim == 1)
        return jnp.where(unknown, jnp.nan, weights)

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        if inputs is None or inputs.get("memberships") is None:
            raise InputError(
                "one series cannot be clustered, so the core of CWGARCH needs "
                "inputs={'memberships': ...}; jv.clusterwise.cluster gives them"
            )
        y = jnp.asarray(y)
        if y.ndim == 1:
            weights = self._weights(inputs["memberships"], len(y), jnp.result_type(y, float))
            inputs = {**inputs, "memberships": weights}
        return super().window(y, inputs)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n returns along `inputs["memberships"]`.

        Without those, each day's state is drawn independently, all being equally likely.
        """
        inputs = dict(inputs or {})
        if "memberships" not in inputs:
            key, for_states = jax.random.split(key)
            inputs["memberships"] = jax.random.randint(
                for_states, (n,), self.states[0], self.groups + 1
            )
        dtype = jnp.result_type(*jax.tree.leaves(params), float)
        inputs["memberships"] = self._weights(inputs["memberships"], n, dtype)
        return super().simulate(params, key, n, inputs)

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """Replay the window's memberships, over and over, with new shocks of each state's size.

        Shocks of one size would meet the calm states' alpha too often, and inflate the variance.
        """
        first = self.begin(params, y, window)
        fitted, weights = self.run(params, first, y, window)[1], window["memberships"]
        squares = (y - fitted["mean"]) ** 2 / fitted["variance"]
        totals = jnp.nansum(weights * squares[:, None], axis=0)
        sizes = jnp.where(totals > 0, totals / visits(window), 0)

        days = jnp.sum(window["mask"], dtype=np.int32)
        weights = weights[np.arange(n, dtype=np.int32) % days]
        shocks = self.distribution.sample(params, key, (n,), y.dtype) * jnp.sqrt(weights @ sizes)
        inputs = {**inputs, "memberships": weights}
        return follow(self, params, first.recursion[0], shocks, inputs)[0]
