"""One window of a joint model as a problem for the solver."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.covariance.criteria import daily_derivatives, is_likelihood
from jaxvol.models.params import Params
from jaxvol.models.protocol import Inputs, Solution
from jaxvol.models.univariate.estimation import FEWEST_OBSERVATIONS
from jaxvol.solvers.inference import estimator_covariances, standard_errors
from jaxvol.solvers.minimize import Loss, Options, default_tolerance, minimize
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.status import Status, first_status, has_estimate

if TYPE_CHECKING:
    from jaxvol.models.covariance.model import JointModel

# Sums of weights stay this far below 1, which keeps every intercept positive.
MARGIN = 1e-6
_LEAST_OMEGA = 1e-8
# The finest tolerance for each return in the window: about the rounding of the likelihood.
_RESOLUTION = 1e-11


def unfit_assets(y: Array, mask: Array) -> Array:
    """For each asset, 0 or the `Status` code that says why this window cannot model it."""
    constant = jnp.max(jnp.where(mask, y, -jnp.inf), 0) == jnp.min(jnp.where(mask, y, jnp.inf), 0)
    short = jnp.sum(mask, axis=0) < FEWEST_OBSERVATIONS
    codes = first_status((short, Status.TOO_SHORT), (constant, Status.CONSTANT), otherwise=0)
    return codes.astype(y.dtype)


class Estimation:
    """The solver works on the vector x of free coefficients, with omega in units of `typical`."""

    def __init__(
        self, model: "JointModel", y: Array, inputs: Inputs, loss: Loss, left_out: Array
    ) -> None:
        self.model, self.y, self.inputs, self.left_out = model, y, inputs, left_out
        self.loss = None if is_likelihood(loss) else loss
        self.setting = model.setting(Params(left_out=left_out), y, inputs)
        self.seen = inputs["mask"] & self.setting.usable[None]
        self.days = jnp.sum(jnp.any(self.seen, axis=1), dtype=jnp.int32)
        self.cells = jnp.maximum(jnp.sum(self.seen, dtype=y.dtype), 1)
        squares = jnp.sum(jnp.where(self.seen, y * y, 0))
        self.typical = jnp.where(squares > 0, squares / self.cells, 1)
        self.slots = model.slots()
        self.is_omega = self.flatten({"omega": 1.0}) > 0
        # Squared errors are brought to the scale of a likelihood, on which tolerances are set.
        width = self.cells / jnp.maximum(self.days, 1).astype(y.dtype)
        self.scale = width / (4 * self.typical**2) if self.loss == "mse" else 1.0

    def flatten(self, values: Any) -> Array:
        """The free entries of named values; a name that is absent counts as 0."""
        parts = [
            jnp.broadcast_to(jnp.asarray(values.get(name, 0), self.y.dtype), free.shape).ravel()[
                np.flatnonzero(free)
            ]
            for name, free in self.slots.items()
        ]
        return jnp.concatenate([jnp.zeros(0, self.y.dtype), *parts])

    def unflatten(self, vector: Array, unused: float = 0.0) -> Params:
        fields, first = {}, 0
        for name, free in self.slots.items():
            value = vector[first : first + free.sum()]
            first += len(value)
            if not free.all():
                value = jnp.full(free.size, unused, value.dtype).at[np.flatnonzero(free)].set(value)
            fields[name] = value.reshape(free.shape)
        return Params(**fields, left_out=self.left_out)

    @property
    def units(self) -> Array:
        return jnp.where(self.is_omega, self.typical, 1)

    def params(self, x: Array) -> Params:
        return self.model.completed(self.unflatten(x * self.units), x.dtype)

    def terms(self, x: Array) -> Array:
        return self.scale * self.model.daily_losses(self.params(x), self.y, self.inputs, self.loss)

    def evaluate(self, x: Array, with_curvature: bool = True) -> Evaluation:
        """One pass with the derivatives of the recursion in the carry, so no path is stored."""
        model, setting, n = self.model, self.setting, len(x)
        order = jnp.argsort(~jnp.any(self.seen, axis=1), stable=True)
        y, seen = self.y[order], self.seen[order]

        def with_changes(function: Any, primals: Any, changes: Any) -> Any:
            along = lambda change: jax.jvp(function, primals, change)  # noqa: E731
            return jax.vmap(along, out_axes=(None, 0))(changes)

        def begin(x: Array) -> tuple[Params, Any]:
            params = self.params(x)
            return params, model.initial(params, setting, self.y, self.inputs)

        (params, memory), (d_params, d_memory) = with_changes(
            begin, (x,), (jnp.eye(n, dtype=x.dtype),)
        )

        def day(t: Array, carry: tuple[Any, Any, Evaluation]) -> tuple[Any, Any, Evaluation]:
            memory, d_memory, sums = carry

            def observe(params: Params, memory: Any) -> tuple[Any, Array]:
                expected = model.predict(params, setting, memory)
                moved = model.absorb(params, setting, memory, expected, y[t], seen[t])
                return moved, model.spread(expected)

            (memory, spread), (d_memory, changes) = with_changes(
                observe, (params, memory), (d_params, d_memory)
            )
            found = daily_derivatives(self.loss, spread, changes, y[t], seen[t])
            counted = t >= model.presample_rows
            sums = jax.tree.map(lambda s, new: s + jnp.where(counted, new, 0), sums, found)
            return memory, d_memory, sums

        zero = Evaluation(*(jnp.zeros((n,) * rank, x.dtype) for rank in range(3)))
        sums = lax.fori_loop(jnp.int32(0), self.days, day, (memory, d_memory, zero))[2]
        return jax.tree.map(lambda total: self.scale * total, sums)

    @property
    def budgets(self) -> Array:
        """Rows b of the constraints b'x < 1."""
        return jnp.stack([self.flatten(row) for row in self.model.budgets(self.setting)])

    def problem(self) -> Problem:
        budgets = self.budgets
        lower = jnp.where(self.is_omega, _LEAST_OMEGA, 0).astype(self.y.dtype)
        extra = {"free_curvature": True} if "free_curvature" in Problem._fields else {}
        return Problem(
            lambda x: jnp.sum(self.terms(x)),
            jax.jit(lambda x, _: self.evaluate(x), static_argnums=1),
            lower,
            jnp.full_like(lower, jnp.inf),
            self.cells,
            lambda x: 1 - MARGIN - budgets @ x,
            **extra,
        )

    def starts(self, warm: Array | None) -> Array:
        """The last window's estimate, if any, stands in for the first fresh start."""
        starts = jnp.stack([self.flatten(start) for start in self.model.starts()])
        if warm is not None:
            starts = starts.at[0].set(jnp.where(jnp.isnan(warm), starts[0], warm))
        budgets = self.budgets
        excess = jnp.maximum(starts @ budgets.T / (1 - 2 * MARGIN), 1)
        return starts / jnp.max(jnp.where(budgets[None] > 0, excess[:, :, None], 1), axis=1)

    def solve(self, options: Options, warm: Array | None) -> tuple[Solution, Array]:
        usable = jnp.sum(self.setting.usable, dtype=jnp.int32)
        all_constant = (usable == 0) & jnp.any(self.left_out == int(Status.CONSTANT))
        short = (usable == 0) | (self.model.needs_more_days_than_assets & (self.days <= usable))
        unfit = ((all_constant, Status.CONSTANT), (short, Status.TOO_SHORT))
        x, status, steps, value = self.flatten({}), jnp.int32(0), jnp.int32(0), None
        if len(x):
            tolerance = options.tolerance
            if tolerance is None:
                tolerance = default_tolerance(options.optimizer, x.dtype)
            tolerance = lax.stop_gradient(jnp.maximum(tolerance, _RESOLUTION * self.cells))
            options = eqx.tree_at(
                lambda o: o.tolerance, options, tolerance, is_leaf=lambda o: o is None
            )
            x, value, status, steps, _ = minimize(
                self.problem(), self.starts(warm), options, skip=short
            )
        params = self.params(x)
        if value is None or self.loss is not None or options.differentiable:
            value = jnp.sum(self.model.daily_losses(params, self.y, self.inputs, None))
        status = first_status(*unfit, (~jnp.isfinite(value), Status.FAILED), otherwise=status)
        # Where shocks have no weight the memory is unidentified, and a search would stay there.
        shocks = self.flatten({"alpha": 1.0, "dcc_alpha": 1.0}) > 0
        useful = has_estimate(status) & jnp.all((x > MARGIN) | ~shocks | ~self._leading())
        return Solution(params, status, -value, steps), jnp.where(useful, x, jnp.nan)

    def _leading(self) -> np.ndarray:
        """Marks the first entry of each coefficient."""
        sizes = [int(free.sum()) for free in self.slots.values()]
        return np.concatenate([np.zeros(0, bool), *(np.arange(size) == 0 for size in sizes)])

    def std_errors(self, params: Params) -> dict[str, Params]:
        x = self.flatten(params) / self.units
        if not len(x):
            return {}
        covariances = estimator_covariances(self.terms, x, on_bound=x <= 2 * _LEAST_OMEGA)
        return {
            kind: self.unflatten(standard_errors(covariance) * self.units, jnp.nan)
            for kind, covariance in covariances.items()
            if self.loss is None or kind == "robust"
        }
