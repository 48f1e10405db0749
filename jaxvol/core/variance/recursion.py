"""The specification of a variance model, and its recursion."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxvol.checks import one_of
from jaxvol.core import contract
from jaxvol.core.arrays import cast
from jaxvol.core.criteria import Criterion, WithMeasurement, criterion_for, is_likelihood
from jaxvol.core.distributions import DISTRIBUTIONS, Distribution
from jaxvol.core.estimator import Estimator
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Parametrised, freeze
from jaxvol.core.params import Layout, Parameter, Params
from jaxvol.core.tails import lower_tail
from jaxvol.core.variance.mean import ARMA, MEANS, MeanState
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss

_BACKCAST_DAYS = 75
_BACKCAST_DECAY = 0.94


@explained(Estimator)
class VarianceRecursion(Parametrised):
    """All of `VarianceModel` that estimation and forecasting build on."""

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
        return type(self).measurement_density is not VarianceRecursion.measurement_density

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
