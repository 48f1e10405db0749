"""The base of every model of the form r_t = m_t + sqrt(h_t) z_t with a recursion for h_t."""

import abc
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.backends.lanes import fold
from jaxvol.checks import one_of
from jaxvol.errors import InputError
from jaxvol.models.distributions import DISTRIBUTIONS, Distribution
from jaxvol.models.own_loss import for_fitting
from jaxvol.models.panel import Panel
from jaxvol.models.params import Layout, Parameter, Params
from jaxvol.models.protocol import Filtered, Inputs, Request, SideBySide, Solution, cast
from jaxvol.models.univariate import contract, forecasting
from jaxvol.models.univariate.criteria import LOSSES, is_likelihood, proxy_of
from jaxvol.models.univariate.estimation import Estimation
from jaxvol.models.univariate.fitting import fit_windows
from jaxvol.models.univariate.mean import ARMA, MEANS, MeanState
from jaxvol.models.univariate.parallel import run_in_parallel
from jaxvol.models.windows import Windows
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.tails import lower_tail

Fixed = Mapping[str, float] | Sequence[tuple[str, float]] | None

_BACKCAST_DAYS = 75
_BACKCAST_DECAY = 0.94
_BURN_IN = 500


def freeze(fixed: Fixed) -> tuple[tuple[str, float], ...]:
    return tuple(sorted((name, float(value)) for name, value in dict(fixed or {}).items()))


class VarianceModel(SideBySide):
    """Subclass it with `parameters` and `step` to get fits, standard errors and backtests.

    Args:
        mean: "constant", "zero" or an `ARMA`.
        dist: "normal", "t", "skewt" or "ged".
        start: The pre-sample variance. "backcast" weights the first 75 squared least-squares
            residuals by 0.94^i; "sample" is the mean squared residual at each trial parameter.
        fixed: Values, in the returns' units, of parameters that are not to be estimated, by label:
            `{"nu": 8, "beta[1]": 0.9}`.
    """

    mean: str | ARMA = eqx.field(static=True, default="constant")
    dist: str = eqx.field(static=True, default="normal")
    start: str = eqx.field(static=True, default="backcast")
    fixed: tuple[tuple[str, float], ...] = eqx.field(static=True, default=(), converter=freeze)

    known_ahead: ClassVar[tuple[str, ...]] = ("x_mean",)
    methods: ClassVar[tuple[str, ...]] = ("analytic", "simulation", "bootstrap")
    precisions: ClassVar[tuple[str, ...]] = ("float64", "float32")
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 32
    linear: ClassVar[bool] = False
    """Whether the next state is affine in the present one, which allows a parallel filter."""
    kinked: ClassVar[bool] = False
    """Whether `step` has a kink at a zero shock, as |e| does. The search is then more thorough."""

    def __check_init__(self) -> None:
        if not isinstance(self.mean, ARMA) and self.mean not in tuple(MEANS):
            raise InputError(f"mean must be 'constant', 'zero' or jv.ARMA(p, q); got {self.mean!r}")
        one_of("dist", self.dist, DISTRIBUTIONS)
        one_of("start", self.start, ("backcast", "sample"))
        if not any(name.startswith(self.known_ahead) for name, _ in self.fixed):
            self._check_fixed()

    def _check_fixed(self) -> None:
        layout = self.layout({})
        values = self.fixed_vector(layout)
        if self.fixed:
            # A constraint that involves a free parameter comes out as NaN, and passes.
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                slack = contract.listed_constraints(self, layout.unflatten(jnp.asarray(values)))
            if any(np.any(np.asarray(x) < -1e-9) for x in slack):
                raise InputError(
                    f"the fixed values {dict(self.fixed)} break a constraint of "
                    f"{type(self).__name__}, such as persistence <= 1"
                )

    def __repr__(self) -> str:
        fields = {**vars(self), "fixed": dict(self.fixed) or None}
        shown = (f"{name}={value!r}" for name, value in fields.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    # What a model of one's own defines.

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The parameters of the variance equation."""

    @abc.abstractmethod
    def step(
        self, params: Params, state: PyTree, shock: Array, row: Inputs
    ) -> tuple[PyTree, Array]:
        """Tomorrow's state, given today's shock, and today's variance, which must not use it."""

    def initial_state(self, params: Params, variance: Array) -> PyTree:
        """The state of the first day, given the pre-sample variance."""
        return variance

    def constraints(self, params: Params) -> Sequence[Array]:
        """Smooth expressions that must not be negative."""
        return ()

    def persistence(self, params: Params) -> Array | float:
        return jnp.nan

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array | float:
        """The variance of the shocks to which forecasts revert."""
        return jnp.nan

    def expected_variances(
        self, params: Params, state: PyTree, ahead: Inputs, steps: int
    ) -> Array | None:
        """E h for the next `steps` days, if there is a formula. Without one they are simulated."""
        return None

    def rescale(self, params: Params, factor: Array) -> Params:
        """The parameters of the same process with its returns multiplied by `factor`."""
        units = {p.name: p.units for p in self.layout(params).parameters if p.units}
        return params.replace(**{name: params[name] * factor**k for name, k in units.items()})

    def sample_state(self, params: Params, shocks: Array, count: Array) -> PyTree:
        """The state of the first day under `start="sample"`."""
        return self.initial_state(params, jnp.sum(shocks**2) / count)

    # The parts of the specification.

    @property
    def arma(self) -> ARMA:
        return self.mean if isinstance(self.mean, ARMA) else MEANS[self.mean]

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.dist]

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "cumulative_variance", "residual_variance")

    @property
    def presample_rows(self) -> int:
        return self.arma.p

    @property
    def reads_realized(self) -> bool:
        return "realized" in self.requires

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return self.known_ahead if is_likelihood(loss) else (*self.known_ahead, "realized")

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        has_regressors = any(name in given for name in self.known_ahead)
        return has_regressors or bool(np.isnan(self.fixed_vector(self.layout({}))).any())

    def regressor_parameters(self, count: int) -> Sequence[Parameter]:
        """The coefficients of `count` variance regressors, for a model that takes them."""
        return ()

    def layout(self, inputs: Mapping[str, Any]) -> Layout:
        """All the parameters. The numbers of regressors are read from inputs or parameters."""
        in_mean, in_variance = (
            np.shape(inputs[name])[-1] if name in inputs else 0 for name in ("x_mean", "x_variance")
        )
        return Layout(
            [
                *self.arma.parameters(in_mean),
                *contract.declared(self),
                *(self.regressor_parameters(in_variance) if in_variance else ()),
                *self.distribution.parameters,
            ]
        )

    def fixed_vector(self, layout: Layout) -> np.ndarray:
        values = np.full(len(layout.labels), np.nan)
        lower, upper, units = (layout.each(key) for key in ("lower", "upper", "units"))
        for name, value in self.fixed:
            i = layout.labels.index(one_of("a fixed parameter", name, layout.labels))
            low, high = lower[i], upper[i]
            if units[i]:
                low, high = (0 if low >= 0 else -np.inf), np.inf
            if not (low <= value <= high and np.isfinite(value)):
                raise InputError(f"{name} must lie in [{low:g}, {high:g}]; it is fixed at {value}")
            values[i] = value
        return values

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        fixed = np.sum(~np.isnan(self.fixed_vector(self.layout(params))))
        return super().count_parameters(params, panel) - fixed

    def tail(self, params: Params, level: float) -> tuple[Any, Any]:
        shape = {p.name: params[p.name] for p in self.distribution.parameters}
        return lower_tail(self.dist, level, **shape)

    # The recursion.

    def backcast(self, residuals: Array, mask: Array) -> Array:
        days = min(_BACKCAST_DAYS, len(residuals))
        weights = jnp.where(
            mask[:days], (_BACKCAST_DECAY ** np.arange(days)).astype(residuals.dtype), 0
        )
        backcast = jnp.sum(weights * residuals[:days] ** 2) / jnp.sum(weights)
        # A series that opens with a stale price would otherwise start at zero variance.
        overall = jnp.sum(residuals**2) / jnp.sum(mask, dtype=residuals.dtype)
        return jnp.where(backcast > 0, backcast, overall)

    def first_state(
        self, params: Params, y: Array, inputs: Inputs, backcast: Array
    ) -> tuple[MeanState, PyTree]:
        """The state after the rows on which an ARMA mean conditions."""
        if self.start == "backcast":
            state = self.initial_state(params, backcast)
        else:
            count = jnp.sum(inputs["mask"][self.arma.p :], dtype=y.dtype)
            state = self.sample_state(params, self.arma.shocks(params, y, inputs), count)
        return self.arma.initial_state(y), cast(state, y.dtype)

    def observe(
        self, params: Params, state: tuple[MeanState, PyTree], y: Array, row: Inputs
    ) -> tuple[tuple[MeanState, PyTree], Array, Array]:
        """The next state, and the mean and variance that were expected of `y`."""
        mean = self.arma.expect(params, state[0], row)
        before = {**row, "realized": jnp.full_like(y, jnp.nan)} if self.reads_realized else row
        # Asking for the variance without the day's news rules out look-ahead in a user's step.
        variance = contract.stepped(self, params, state[1], jnp.zeros_like(y), before)[1]
        moved = self.step(params, state[1], y - mean, self.filled(row, y - mean))[0]
        return (self.arma.step(state[0], y, y - mean), moved), mean, variance

    def filled(self, row: Inputs, shock: Array) -> Inputs:
        """A row for `step`, with the squared shock in place of a missing realized variance."""
        if not self.reads_realized:
            return row
        realized = row.get("realized", jnp.nan)
        return {**row, "realized": jnp.where(jnp.isnan(realized), shock * shock, realized)}

    def begin(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        residuals = self.arma.least_squares(y, inputs)[1]
        backcast = self.backcast(residuals, inputs["mask"][self.arma.p :])
        first = self.first_state(params, y, inputs, backcast)
        return first, jnp.asarray(self.arma.p, y.dtype), *self._realized_ratio(y, inputs).values()

    def _realized_ratio(self, y: Array, inputs: Inputs) -> dict[str, Array]:
        """Realized variance over squared shocks in a window, by which later days are imagined."""
        if not self.reads_realized:
            return {}
        realized, residuals = (
            inputs["realized"][self.arma.p :],
            self.arma.least_squares(y, inputs)[1],
        )
        known = inputs["mask"][self.arma.p :] & ~jnp.isnan(realized)
        ratio = jnp.sum(realized, where=known) / jnp.sum(residuals**2, where=known)
        return {"realized_ratio": jnp.where(jnp.any(known), ratio, 1).astype(y.dtype)}

    def advance(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        current, to_skip, *ratio = state
        moved, mean, variance = self.observe(params, current, y, row)
        if self.arma.p:
            moved, mean, variance = jax.tree.map(
                lambda old, new: jnp.where(to_skip > 0, old, new),
                (current, jnp.nan, jnp.nan),
                (moved, mean, variance),
            )
            to_skip = jnp.maximum(to_skip - 1, 0)
        return (moved, to_skip, *ratio), {"mean": mean, "variance": variance}

    def condition(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        series, constants = self.split(inputs)

        def step(state: PyTree, row: tuple[Array, Inputs]) -> PyTree:
            return self.advance(params, state, row[0], {**row[1], "mask": np.True_, **constants})[0]

        length = jnp.sum(series.pop("mask"), dtype=np.int32)
        return fold(step, self.begin(params, y, inputs), (y, series), length=length)

    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        if self.reads_realized:
            ahead = {**ahead, "realized_ratio": jnp.full(max(request.horizons), state[2])}
        return forecasting.forecast(self, params, state[0], request, ahead)

    # Estimation.

    def outside_loss(self, inputs: Inputs) -> np.ndarray:
        """The parameters that a loss on the variance does not identify."""
        layout = self.layout(inputs)
        outside = list(self.distribution.parameters)
        if "realized" in inputs:
            outside += self.arma.parameters(inputs["x_mean"].shape[-1] if "x_mean" in inputs else 0)
        return np.isin(layout.labels, [label for p in outside for label in p.labels])

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        if is_likelihood(options.loss):
            return fit_windows(self, windows, options)
        layout, outside = self.layout(windows.series), self.outside_loss(windows.series)
        fixed = self.fixed_vector(layout).astype(windows.y.dtype)
        if not (outside & np.isnan(fixed)).any():
            return self.with_loglik(fit_windows(self, windows, options), windows, options)

        def holding(y: Array, inputs: Inputs, first: Params) -> Estimation:
            held = jnp.where(outside, layout.flatten(first), fixed)
            return Estimation(self, y, inputs, options.loss, held)

        first = fit_windows(self, windows, Options(differentiable=options.differentiable)).params
        return self.with_loglik(
            fit_windows(self, windows, options, holding, first), windows, options
        )

    def with_loglik(self, solution: Solution, windows: Windows, options: Options) -> Solution:
        """Put in the log-likelihood of estimates that were made under another loss."""

        def loglik(y: Array, inputs: Inputs, params: Params) -> Array:
            return -Estimation(self, y, inputs, None).total(params, options.differentiable)

        return solution._replace(loglik=windows.map(loglik, solution.params))

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        if is_likelihood(options.loss):
            return Estimation(self, y, inputs, None).std_errors(params)
        held = np.where(self.outside_loss(inputs), 1.0, self.fixed_vector(self.layout(inputs)))
        errors = Estimation(self, y, inputs, options.loss, held).std_errors(params)
        return {"robust": errors["robust"]}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        persistence = jnp.asarray(
            contract.shaped(self, "persistence", self.persistence(params)), y.dtype
        )
        half_life = jnp.log(0.5) / jnp.log(jnp.abs(persistence))
        return {
            "persistence": persistence,
            "half_life": jnp.where(is_integrated(persistence), jnp.inf, half_life),
            "long_run_variance": jnp.asarray(
                contract.shaped(self, "long_run_variance", self.long_run_variance(params, inputs)),
                y.dtype,
            ),
        }

    # For users of the core.

    def filter(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, parallel: bool = False
    ) -> Filtered:
        """Run the model through `y`. `parallel` is for a few long series on an accelerator."""
        run = functools.partial(run_in_parallel, self) if parallel else self.run
        return self.filter_by(run, self._checked(params, inputs, y), y, inputs)

    def _checked(self, params: Params, inputs: Inputs | None, *like: Any) -> Params:
        given = {name: x for name, x in (inputs or {}).items() if x is not None}
        dtype = jnp.result_type(*map(jnp.asarray, like), float)
        return contract.matching(self, self.layout(given), params, dtype)

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        y, inputs, _ = self.window(y, inputs)
        if "realized" in inputs and "realized" not in (*self.requires, *self.accepts(loss)):
            raise InputError("realized is the proxy of a loss such as 'qlike'; name one")
        params, loss = self._checked(params, inputs, y), for_fitting(loss)
        window = Estimation(self, y, inputs, loss)
        if is_likelihood(loss):
            return jnp.sum(window.terms(window.layout.flatten(params))) / window.size
        shocks, variances = window.paths(params)
        function = loss if callable(loss) else LOSSES[str(loss)]
        terms = jax.vmap(function)(proxy_of(shocks, window.rows), variances)
        return jnp.sum(jnp.where(window.rows["weight"] > 0, terms, 0)) / window.size

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n returns, after 500 that are discarded.

        The recursion starts at its long-run variance, or at 1 if it has none; a scalar
        `inputs["start_variance"]` overrides that. Nothing is discarded from a process that would
        not settle in that time, such as EWMA.
        """
        params = self._checked(params, inputs, *jax.tree.leaves(params))
        dtype = jnp.result_type(*jax.tree.leaves(params))
        inputs = {name: jnp.asarray(x) for name, x in (inputs or {}).items()}
        own = ("start_variance", "realized_ratio", "mask")
        if unknown := set(inputs) - {*own, *self.requires, *self.accepts(None), *self.constants}:
            raise InputError(f"{type(self).__name__} does not use the inputs {sorted(unknown)}")
        long_run = self.long_run_variance(params, inputs)
        settles = will_settle(self.persistence(params), _BURN_IN)
        if "start_variance" in inputs:  # A model that reports neither figure may be integrated.
            settles &= ~(jnp.isnan(long_run) & jnp.isnan(self.persistence(params)))
        level = inputs.pop("start_variance", long_run)
        level = jnp.asarray(jnp.where(jnp.isfinite(level), level, 1), dtype)
        at_rest = self.arma.initial_state(jnp.zeros(self.arma.p, dtype))
        state = (at_rest, cast(self.initial_state(params, level), dtype))
        if self.reads_realized and "realized" not in inputs:
            inputs["realized_ratio"] = jnp.full(n, inputs.get("realized_ratio", 1), dtype)
        series, constants = self.split(inputs)
        burn_in = np.int32(_BURN_IN) * settles.astype(np.int32)
        rows = (np.arange(_BURN_IN + n, dtype=np.int32) - burn_in) % n
        series = {name: x[rows] for name, x in series.items()}
        innovations = self.distribution.sample(params, key, (_BURN_IN + n,), dtype)
        returns, _ = forecasting.follow(self, params, state, innovations, {**series, **constants})
        return jnp.where(settles, returns[_BURN_IN:], returns[:n])

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        start = {"start_variance": Estimation(self, y, window, None).typical}
        return self.simulate(params, key, n, {**inputs, **start, **self._realized_ratio(y, window)})


def will_settle(persistence: Array | float, days: int) -> Array:
    """Whether a burn-in halves a shock. If not it is a random walk, mostly towards no variance."""
    return ~(jnp.abs(jnp.asarray(persistence)) ** days > 0.5)


def is_integrated(persistence: Array) -> Array:
    """Whether persistence is 1, up to the margin at which the solver keeps it."""
    return jnp.abs(persistence) > 1 - max(1e-8, 64 * float(jnp.finfo(persistence.dtype).eps))
