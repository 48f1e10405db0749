"""The base of every model of the form r_t = m_t + sqrt(h_t) z_t with a recursion for h_t."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxvol.backends.lanes import fold
from jaxvol.core import contract
from jaxvol.core.arrays import cast
from jaxvol.core.criteria import LOSSES, is_likelihood, proxy_of
from jaxvol.core.estimator import Estimator, SideBySide, Solution
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Filtered
from jaxvol.core.params import Params
from jaxvol.core.persistence import lasting, will_settle
from jaxvol.core.request import Request
from jaxvol.core.variance import forecasting
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.core.variance.parallel import run_in_parallel
from jaxvol.core.variance.recursion import VarianceRecursion
from jaxvol.core.variance.window import VarianceWindow, weigh
from jaxvol.core.windows import Inputs, Windows
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss, Options

_BURN_IN = 500


@explained(Estimator)
class VarianceModel(SideBySide, VarianceRecursion):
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
            ),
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
