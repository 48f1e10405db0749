"""The base of every model of the form r_t = m_t + sqrt(h_t) z_t with a recursion for h_t."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxvol.backends.lanes import fold
from jaxvol.checks import one_of
from jaxvol.core import contract
from jaxvol.core.arrays import cast
from jaxvol.core.criteria import (
    LOSSES,
    Criterion,
    WithMeasurement,
    criterion_for,
    is_likelihood,
    proxy_of,
)
from jaxvol.core.distributions import DISTRIBUTIONS, Distribution
from jaxvol.core.estimator import Estimator, SideBySide, Solution
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Filtered
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Parametrised, freeze
from jaxvol.core.params import Layout, Parameter, Params
from jaxvol.core.persistence import lasting, will_settle
from jaxvol.core.request import Request
from jaxvol.core.tails import lower_tail
from jaxvol.core.variance import forecasting
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.core.variance.mean import ARMA, MEANS, MeanState
from jaxvol.core.variance.parallel import run_in_parallel
from jaxvol.core.variance.window import VarianceWindow, weigh
from jaxvol.core.windows import Inputs, Windows
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss, Options

_BURN_IN = 500
_BACKCAST_DAYS, _BACKCAST_DECAY = 75, 0.94


@explained(Estimator)
class VarianceModel(SideBySide, Parametrised):
    """Subclass it with `parameters` and `step` to get fits, standard errors and backtests.

        r_t = m_t + e_t,    e_t = sqrt(h_t) z_t,    (state_{t+1}, h_t) = step(state_t, e_t)

    Args:
        mean: The conditional mean m_t of the return, whose shock is e_t = r_t - m_t: "constant",
            "zero" or an `ARMA`.
        dist: The distribution of z_t = e_t / sqrt(h_t), scaled to unit variance: "normal", "t"
            (Student's), "skewt" (Fernandez and Steel's skewed t), "hansen" (Hansen's) or "ged"
            (generalised error).
        start: The pre-sample variance. "backcast" weights the first 75 squared least-squares
            residuals by 0.94^i; "sample" is the mean squared residual at each trial parameter.
        fixed: Values, in the returns' units, of parameters that are not to be estimated, by label:
            `{"nu": 8, "beta[1]": 0.9}`.

    A subclass may go on to:

    - start and bound the recursion, with `initial_state` and `constraints`;
    - give formulas, with `expected_variances`, `persistence` and `long_run_variance`;
    - read more data, with `requires`, `regressor_parameters` and `measurement_density`.

    An ARCH(1), whose state is the day's variance:

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> class ARCH(jv.VarianceModel):
    ...     def parameters(self):
    ...         omega = jv.Parameter("omega", 0.8, lower=1e-6, units=2)
    ...         return [omega, jv.Parameter("alpha", 0.2, lower=0, upper=1)]
    ...
    ...     def step(self, params, state, shock, row):
    ...         return params.omega + params.alpha * shock**2, state
    >>> list(jv.fit(ARCH(), returns).params.columns)
    ['mu', 'omega', 'alpha']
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
    ridged: ClassVar[bool] = False
    """Whether optima may lie along a nearly flat ridge. Every start is then followed further."""
    _plumbing: ClassVar[str] = (
        "arma backcast criterion_under distribution estimate_together filled first_state "
        "has_measurement observe outside_loss reads_realized summed_loss with_loglik"
    )

    def __init_subclass__(cls, **options: Any) -> None:
        # A field without a default, such as a network, could not otherwise follow those above.
        for name, kind in inspect.get_annotations(cls).items():
            if not hasattr(cls, name) and "Var[" not in str(kind):
                setattr(cls, name, eqx.field(kw_only=True))
        super().__init_subclass__(**options)

    def __check_init__(self) -> None:
        if not isinstance(self.mean, ARMA) and self.mean not in tuple(MEANS):
            raise InputError(f"mean must be 'constant', 'zero' or jv.ARMA(p, q); got {self.mean!r}")
        one_of("dist", self.dist, DISTRIBUTIONS)
        one_of("start", self.start, ("backcast", "sample"))
        if not any(name.startswith(self.known_ahead) for name, _ in self.fixed):
            self._check_fixed()

    def __repr__(self) -> str:
        fields = {**vars(self), "fixed": dict(self.fixed) or None}
        usual = {f.name: f.default for f in dataclasses.fields(self) if f.kw_only}
        shown = (
            f"{name}={eqx.tree_pformat(x) if eqx.is_array(x) else repr(x)}"
            for name, x in fields.items()
            if x is not None and not (isinstance(x, str) and x == usual.get(name))
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    # What a model of one's own defines.

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The parameters of the variance equation."""

    @abc.abstractmethod
    def step(
        self, params: Params, state: PyTree, shock: Float[Array, ""], row: Inputs
    ) -> tuple[PyTree, Float[Array, ""]]:
        """Tomorrow's state, given today's shock, and today's variance, which must not use it.

        Args:
            shock: Today's return less its conditional mean.
        """

    def initial_state(self, params: Params, variance: Float[Array, ""]) -> PyTree:
        """The state of the first day, given the pre-sample variance.

        Args:
            variance: The pre-sample variance, which `start` chooses.
        """
        return variance

    def persistence(self, params: Params) -> Float[Array, ""] | float:
        """The share of a shock to the variance that remains a day later; NaN if not known."""
        return jnp.nan

    def long_run_variance(self, params: Params, inputs: Inputs) -> Float[Array, ""] | float:
        """The variance of the shocks to which forecasts revert."""
        return jnp.nan

    def expected_variances(
        self, params: Params, state: PyTree, ahead: Inputs, steps: int
    ) -> Float[Array, " steps"] | None:
        """E h for the next `steps` days, if there is a formula. Without one they are simulated.

        Args:
            ahead: The constants, and the `known_ahead` inputs of those days.
            steps: The number of days.
        """
        return None

    def measurement_parameters(self) -> Sequence[Parameter]:
        """The parameters that only `measurement_density` and `imagined_realized` use."""
        return ()

    def measurement_density(
        self,
        params: Params,
        variance: Float[Array, ""],
        shock: Float[Array, ""],
        realized: Float[Array, ""],
    ) -> Float[Array, ""]:
        """The log density of a day's realized variance, which then joins the likelihood.

        Args:
            variance, shock, realized: All of that day. One without a positive realized variance
                has no such term.
        """
        raise NotImplementedError

    def imagined_realized(
        self, params: Params, variance: Float[Array, ""], shock: Float[Array, ""], row: Inputs
    ) -> Float[Array, ""]:
        """The realized variance of a simulated day; by default a fixed multiple of its variance.

        Args:
            variance, shock: Those of that day.
            row: For a model with a `measurement_density`, it holds a standard normal "noise".
        """
        return row["realized_ratio"] * variance

    def rescale(self, params: Params, factor: Float[Array, ""]) -> Params:
        params = super().rescale(params, factor)
        if self.arma.in_mean == "log":
            return params.replace(mu=params.mu - 2 * params.kappa * jnp.log(factor))
        return params

    def sample_state(
        self, params: Params, shocks: Float[Array, " rows"], count: Float[Array, ""]
    ) -> PyTree:
        """The state of the first day under `start="sample"`.

        Args:
            shocks: The window's residuals, zero in the padding.
            count: How many of them are real.
        """
        return self.initial_state(params, jnp.sum(shocks**2) / count)

    # The parts of the specification.

    @property
    def arma(self) -> ARMA:
        """The `mean`, as an `ARMA`."""
        return self.mean if isinstance(self.mean, ARMA) else MEANS[self.mean]

    @property
    def distribution(self) -> Distribution:
        """The distribution that `dist` names."""
        return DISTRIBUTIONS[self.dist]

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "cumulative_variance", "residual_variance")

    @property
    def presample_rows(self) -> int:
        return self.arma.p

    @property
    def reads_realized(self) -> bool:
        """Whether `step` is given `row["realized"]`, because `requires` lists it."""
        return "realized" in self.requires

    @property
    def has_measurement(self) -> bool:
        """Whether it defines `measurement_density`."""
        return type(self).measurement_density is not VarianceModel.measurement_density

    def criterion_under(self, loss: Loss, typical: Float[Array, ""]) -> Criterion:
        """One day's loss, scaled for a window whose variance is `typical`."""
        if self.has_measurement and is_likelihood(loss):
            return WithMeasurement(self.distribution, self.measurement_density)
        return criterion_for(loss, self.distribution, typical)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        proxy = () if is_likelihood(loss) else ("realized",)
        return (*self.known_ahead, *self.lagged_inputs, *proxy, "sample_weight")

    def takes_penalty(self, loss: Loss) -> bool:
        return True

    def regressor_parameters(self, count: int) -> Sequence[Parameter]:
        """The coefficients of `count` variance regressors, for a model that takes them."""
        return ()

    def layout(self, inputs: Mapping[str, Array | np.ndarray]) -> Layout:
        """All the parameters. The numbers of regressors are read from inputs or parameters."""
        in_mean, in_variance = (
            np.shape(inputs[name])[-1] if name in inputs else 0 for name in ("x_mean", "x_variance")
        )
        return Layout(
            [
                *self.arma.parameters(in_mean),
                *contract.declared(self),
                *(self.regressor_parameters(in_variance) if in_variance else ()),
                *self.measurement_parameters(),
                *self.distribution.parameters,
            ]
        )

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        fixed = np.sum(~np.isnan(self.fixed_vector(self.layout(params))))
        return super().count_parameters(params, panel) - fixed

    def tail(self, params: Params, level: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        shape = {p.name: params[p.name] for p in self.distribution.parameters}
        return lower_tail(self.dist, level, **shape)

    # The recursion.

    def backcast(
        self, residuals: Float[Array, " rows"], mask: Bool[Array, " rows"]
    ) -> Float[Array, ""]:
        """The mean of the first 75 squared `residuals` that `mask` keeps, weighted by 0.94^i."""
        days = min(_BACKCAST_DAYS, len(residuals))
        weights = jnp.where(
            mask[:days], (_BACKCAST_DECAY ** np.arange(days)).astype(residuals.dtype), 0
        )
        backcast = jnp.sum(weights * residuals[:days] ** 2) / jnp.sum(weights)
        # A series that opens with a stale price would otherwise start at zero variance.
        overall = jnp.sum(residuals**2) / jnp.sum(mask, dtype=residuals.dtype)
        return jnp.where(backcast > 0, backcast, overall)

    def first_state(
        self, params: Params, y: Float[Array, " rows"], inputs: Inputs, backcast: Float[Array, ""]
    ) -> tuple[MeanState, PyTree]:
        """The state after the rows on which an ARMA mean conditions."""
        if self.start == "backcast":
            state = self.initial_state(params, backcast)
        else:
            count = jnp.sum(inputs["mask"][self.arma.p :], dtype=y.dtype)
            # With the variance in the mean, shocks cannot be known before the first state is.
            if self.arma.in_mean:
                shocks = self.arma.least_squares(y, inputs)[1]
            else:
                shocks = self.arma.shocks(params, y, inputs)
            state = self.sample_state(params, shocks, count)
        return self.arma.initial_state(y), cast(state, y.dtype)

    def observe(
        self, params: Params, state: tuple[MeanState, PyTree], y: Float[Array, ""], row: Inputs
    ) -> tuple[tuple[MeanState, PyTree], Float[Array, ""], Float[Array, ""]]:
        """The next state, and the mean and variance that were expected of `y`."""
        before = {**row, "realized": jnp.full_like(y, jnp.nan)} if self.reads_realized else row
        before = {
            **before,
            **{k: jnp.full_like(row[k], jnp.nan) for k in self.lagged_inputs if k in row},
        }
        # Asking for the variance without the day's news rules out look-ahead in a user's step.
        variance = contract.stepped(self, params, state[1], jnp.zeros_like(y), before)[1]
        mean = self.arma.expect(params, state[0], {**row, **self.arma.premium(params, variance)})
        moved = self.step(params, state[1], y - mean, self.filled(row, y - mean))[0]
        return (self.arma.step(state[0], y, y - mean), moved), mean, variance

    def filled(self, row: Inputs, shock: Float[Array, ""]) -> Inputs:
        """A row for `step`, with the squared shock in place of a missing realized variance."""
        if not self.reads_realized:
            return row
        realized = row.get("realized", jnp.nan)
        return {**row, "realized": jnp.where(jnp.isnan(realized), shock * shock, realized)}

    def begin(self, params: Params, y: Float[Array, " rows"], inputs: Inputs) -> PyTree:
        residuals = self.arma.least_squares(y, inputs)[1]
        backcast = self.backcast(residuals, inputs["mask"][self.arma.p :])
        first = self.first_state(params, y, inputs, backcast)
        return first, jnp.asarray(self.arma.p, y.dtype), *filter(None, [self._usual(y, inputs)])

    def _usual(self, y: Array, inputs: Inputs) -> dict[str, Array]:
        """The means of `lagged_inputs` and a "realized_ratio", by which later days are imagined."""
        days = jnp.sum(inputs["mask"], dtype=y.dtype)
        means = {k: jnp.sum(inputs[k], axis=0) / days for k in self.lagged_inputs if k in inputs}
        if not self.reads_realized:
            return means
        realized, residuals = (
            inputs["realized"][self.arma.p :],
            self.arma.least_squares(y, inputs)[1],
        )
        known = inputs["mask"][self.arma.p :] & ~jnp.isnan(realized)
        ratio = jnp.sum(realized, where=known) / jnp.sum(residuals**2, where=known)
        return means | {"realized_ratio": jnp.where(jnp.any(known), ratio, 1).astype(y.dtype)}

    def advance(
        self, params: Params, state: PyTree, y: Float[Array, ""], row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        current, to_skip, *usual = state
        moved, mean, variance = self.observe(params, current, y, row)
        if self.arma.p:
            moved, mean, variance = jax.tree.map(
                lambda old, new: jnp.where(to_skip > 0, old, new),
                (current, jnp.nan, jnp.nan),
                (moved, mean, variance),
            )
            to_skip = jnp.maximum(to_skip - 1, 0)
        return (moved, to_skip, *usual), {"mean": mean, "variance": variance}

    def condition(self, params: Params, y: Float[Array, " rows"], inputs: Inputs) -> PyTree:
        series, constants = self.split(inputs)

        def step(state: PyTree, row: tuple[Array, Inputs]) -> PyTree:
            return self.advance(
                params, state, row[0], {**row[1], "mask": jnp.array(True), **constants}
            )[0]

        length = jnp.sum(series.pop("mask"), dtype=np.int32)
        return fold(step, self.begin(params, y, inputs), (y, series), length=length)

    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Float[Array, "horizons ..."]]:
        for usual in state[2:]:
            ahead = {**_repeated(usual, max(request.horizons)), **ahead}
        return forecasting.forecast(self, params, state[0], request, ahead)

    # Estimation.

    def outside_loss(self, inputs: Inputs) -> Bool[np.ndarray, " parameters"]:
        """The parameters that a loss on the variance does not identify."""
        layout = self.layout(inputs)
        outside = [*self.distribution.parameters, *self.measurement_parameters()]
        if "realized" in inputs:
            outside += self.arma.parameters(inputs["x_mean"].shape[-1] if "x_mean" in inputs else 0)
        return np.isin(layout.labels, [label for p in outside for label in p.labels])

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        if is_likelihood(options.loss) and options.penalty is None:
            return fit_windows(self, windows, options)
        layout, outside = self.layout(windows.series), self.outside_loss(windows.series)
        fixed = self.fixed_vector(layout).astype(windows.y.dtype)
        if is_likelihood(options.loss) or not (outside & np.isnan(fixed)).any():
            return self.with_loglik(fit_windows(self, windows, options), windows, options)

        def holding(y: Array, inputs: Inputs, first: Params) -> VarianceWindow:
            held = jnp.where(outside, layout.flatten(first), fixed)
            return VarianceWindow(self, y, inputs, options.loss, held)

        first = fit_windows(self, windows, Options(differentiable=options.differentiable)).params
        return self.with_loglik(
            fit_windows(self, windows, options, holding, first), windows, options
        )

    def with_loglik(self, solution: Solution, windows: Windows, options: Options) -> Solution:
        """Put in the log-likelihood of estimates that were made under another loss or a penalty."""

        def loglik(y: Array, inputs: Inputs, params: Params) -> Array:
            return -VarianceWindow(self, y, inputs, None).total(params, options.differentiable)

        return solution._replace(loglik=windows.map(loglik, solution.params))

    def std_errors(
        self, params: Params, y: Float[Array, " rows"], inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        if is_likelihood(options.loss):
            return VarianceWindow(self, y, inputs, None).std_errors(params, options)
        held = np.where(self.outside_loss(inputs), 1.0, self.fixed_vector(self.layout(inputs)))
        return VarianceWindow(self, y, inputs, options.loss, held).std_errors(params, options)

    def properties(
        self, params: Params, y: Float[Array, " rows"], inputs: Inputs
    ) -> dict[str, Float[Array, ""]]:
        persistence = jnp.asarray(
            contract.shaped(self, "persistence", self.persistence(params)), y.dtype
        )
        return lasting(persistence) | {
            "long_run_variance": jnp.asarray(
                contract.shaped(self, "long_run_variance", self.long_run_variance(params, inputs)),
                y.dtype,
            )
        }

    # For users of the core.

    def filter(
        self,
        params: Params,
        y: Float[Array, " rows"],
        inputs: Inputs | None = None,
        *,
        parallel: bool = False,
    ) -> Filtered:
        """Run the model through `y` at the given parameters. NaN or `mask` marks missing rows.

        Args:
            parallel: Use a parallel scan, for a few long series on an accelerator. The model must
                be `linear`.
        """
        run = functools.partial(run_in_parallel, self) if parallel else self.run
        return self.filter_by(run, self._checked(params, inputs, y), y, inputs)

    def loss(
        self,
        params: Params,
        y: Float[Array, " rows"],
        inputs: Inputs | None = None,
        *,
        loss: Loss = None,
    ) -> Float[Array, ""]:
        total, size = self.summed_loss(params, *self.window(y, inputs)[:2], loss)
        return total / size

    def summed_loss(
        self, params: Params, y: Float[Array, " rows"], inputs: Inputs, loss: Loss
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The weighted sum of a window's losses, and the sum of the weights."""
        if "realized" in inputs and "realized" not in (*self.requires, *self.accepts(loss)):
            raise InputError("realized is the proxy of a loss such as 'qlike'; name one")
        params, loss = self._checked(params, inputs, y), for_fitting(loss)
        window = VarianceWindow(self, y, inputs, loss)
        size = jnp.sum(window.rows["weight"])
        if is_likelihood(loss):
            return jnp.sum(window.terms(window.layout.flatten(params))), size
        shocks, variances = window.paths(params)
        function = loss if callable(loss) else LOSSES[str(loss)]
        terms = jax.vmap(function)(proxy_of(shocks, window.rows), variances)
        return jnp.sum(weigh(terms, window.rows)), size

    def simulate(
        self, params: Params, key: PRNGKeyArray, n: int, inputs: Inputs | None = None
    ) -> Float[Array, " n"]:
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
        series |= forecasting.measurement_noise(self, key, innovations)
        returns, _ = forecasting.follow(self, params, state, innovations, {**series, **constants})
        return jnp.where(settles, returns[_BURN_IN:], returns[:n])

    def simulate_like(
        self,
        params: Params,
        key: PRNGKeyArray,
        n: int,
        inputs: Inputs,
        y: Float[Array, " rows"],
        window: Inputs,
    ) -> Float[Array, " n"]:
        start = {"start_variance": VarianceWindow(self, y, window, None).typical}
        usual = _repeated(self._usual(y, window), n)
        return self.simulate(params, key, n, {**usual, **inputs, **start})


def _repeated(row: Inputs, rows: int) -> dict[str, Array]:
    return {name: jnp.broadcast_to(x, (rows, *x.shape)) for name, x in row.items()}
