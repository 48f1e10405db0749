"""One window of a joint model as a problem for the solver."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.backends.hints import by_platform
from jaxvol.backends.lanes import when
from jaxvol.core.criteria import FEWEST_OBSERVATIONS
from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params
from jaxvol.core.sandwich import estimator_covariances, standard_errors
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.criteria import (
    daily_derivatives,
    is_likelihood,
    likelihood_factor,
    rescaled,
    spread_of,
)
from jaxvol.models.covariance.gaps import mean_squares
from jaxvol.models.covariance.matrices import (
    WIDE,
    cholesky,
    definite,
    diagonal,
    outer,
    restricted,
    shrunk,
    to_correlation,
)
from jaxvol.models.covariance.setting import LEAST_OMEGA, MARGIN
from jaxvol.solvers.minimize import Loss, Options, minimize
from jaxvol.solvers.newton import projected_newton
from jaxvol.solvers.problem import Evaluation, Problem, penalised
from jaxvol.solvers.status import Status, first_status, has_estimate

if TYPE_CHECKING:
    from jaxvol.models.covariance.model import JointModel

# The finest tolerance for each return in the window: about the rounding of the likelihood.
_RESOLUTION = 1e-11
_COARSEST_RESOLUTION = 1e-3
# The curvature only aims the first steps, so for a large matrix a sample of days will do.
_SAMPLED_DAYS = 8
# The most entries of daily matrices that are stored to save time: 256 MiB of them.
_LONGEST_PATH = 1 << 25
# On wide panels the information is far from the Hessian, so BFGS takes over early.
_NEWTON = projected_newton(most_scoring_steps=3)


class Row(NamedTuple):
    y: Array
    seen: Array
    weight: Array | None
    scale: Array | None


def unfit_assets(y: Array, mask: Array) -> Array:
    """For each asset, 0 or the `Status` code that says why this window cannot model it."""
    constant = jnp.max(jnp.where(mask, y, -jnp.inf), 0) == jnp.min(jnp.where(mask, y, jnp.inf), 0)
    short = jnp.sum(mask, axis=0) < FEWEST_OBSERVATIONS
    codes = first_status((short, Status.TOO_SHORT), (constant, Status.CONSTANT), otherwise=0)
    return codes.astype(y.dtype)


class JointWindow:
    """The solver works on the vector x of free coefficients, with omega in units of `typical`."""

    def __init__(
        self,
        model: "JointModel",
        y: Array,
        inputs: Inputs,
        loss: Loss,
        left_out: Array,
        penalty: Callable[[Params], Array] | None = None,
    ) -> None:
        self.model, self.y, self.inputs, self.left_out = model, y, inputs, left_out
        self.loss = None if is_likelihood(loss) else loss
        self.setting = model.setting(Params(left_out=left_out), y, inputs)
        self.seen = inputs["mask"] & self.setting.usable[None]
        self.days = jnp.sum(jnp.any(self.seen, axis=1), dtype=jnp.int32)
        self.cells = jnp.maximum(jnp.sum(self.seen, dtype=y.dtype), 1)
        squares = jnp.sum(jnp.where(self.seen, (y * inputs.get("scale", 1)) ** 2, 0))
        self.typical = jnp.where(squares > 0, squares / self.cells, 1)
        self.layout = model.layout({})
        held = model.fixed_vector(self.layout).astype(y.dtype)
        self.free, self.held = np.flatnonzero(np.isnan(held)), model.with_tuned(self.layout, held)
        self.units = jnp.where(self.layout.each("units")[self.free] != 0, self.typical, 1)
        # Squared errors are brought to the scale of a likelihood, on which tolerances are set.
        width = self.cells / jnp.maximum(self.days, 1).astype(y.dtype)
        self.scale: Any = width / (4 * self.typical**2) if self.loss == "mse" else 1.0
        if callable(loss):
            factor = likelihood_factor(loss, self._typical_spread(), self.setting.usable)
            self.scale = lax.stop_gradient(factor)
        if "sample_weight" in inputs:
            total = jnp.sum(jnp.where(self.seen, inputs["sample_weight"], 0))
            self.scale *= lax.stop_gradient(self.cells / total)
        self.penalty, self._is_qlike = penalty, loss == "qlike"

    def _typical_spread(self) -> Array:
        """Variances, or a matrix with moderate correlations, of the size of the data's."""
        variances = mean_squares(self.y, self.seen)
        variances = jnp.where(self.setting.usable, variances, self.typical)
        if "covariance" not in self.model.targets:
            return variances
        return shrunk(outer(jnp.sqrt(variances)), 0.7)

    def _flat(self, values: Mapping[str, Any]) -> Array:
        """Every entry of named values; a name that is absent counts as 0."""
        values = {name: jnp.asarray(values.get(name, 0)) for name in self.layout.names}
        return self.layout.flatten(values).astype(self.y.dtype)

    def _named(self, free: Array, others: Any) -> Params:
        if len(free) < len(self.held):
            free = (
                jnp.broadcast_to(others, len(self.held)).astype(free.dtype).at[self.free].set(free)
            )
        return Params(**self.layout.unflatten(free), left_out=self.left_out)

    def params(self, x: Array) -> Params:
        return self._named(x * self.units, self.held)

    def terms(self, x: Array) -> Array:
        return self.scale * self.model.daily_losses(self.params(x), self.y, self.inputs, self.loss)

    def penalty_at(self, x: Array) -> Array:
        """On the scale of the `terms`, in which QLIKE is halved."""
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        return self.scale * self.penalty(self.params(x)) / (2 if self._is_qlike else 1)

    def evaluate(self, x: Array, with_curvature: bool = True) -> Evaluation:
        """The loss and its derivatives. Empty rows are moved to the end, and go unscored."""
        order = jnp.argsort(~jnp.any(self.seen, axis=1), stable=True)
        series = Row(self.y, self.seen, self.inputs.get("sample_weight"), self.inputs.get("scale"))
        rows = jax.tree.map(lambda x: x[order], series)
        with jax.named_scope("over_rows"):
            sums = self._forwards(x, rows) if with_curvature else self._backwards(x, rows)
        if callable(self.loss):  # Its curvature is a product of two gradients.
            sums = sums._replace(curvature=self.scale * sums.curvature)
        sums = jax.tree.map(lambda total: self.scale * total, sums)
        return sums if self.penalty is None else penalised(sums, self.penalty_at, x)

    def _begin(self, x: Array) -> tuple[Params, PyTree]:
        params = self.params(x)
        return params, self.model.initial(params, self.setting, self.y, self.inputs)

    def _absorb(self, row: Row, params: Params, memory: PyTree) -> PyTree:
        return self.model.absorb(params, self.setting, memory, row.y, row.seen)

    def _forwards(self, x: Array, rows: Row) -> Evaluation:
        """One pass with the derivatives of the recursion in the carry, so no path is stored."""

        def with_changes(function: Any, primals: Any, changes: Any) -> Any:
            along = lambda change: jax.jvp(function, primals, change)  # noqa: E731
            return jax.vmap(along, out_axes=(None, 0))(changes)

        def day(t: Array, carry: tuple[Any, Any, Evaluation]) -> tuple[Any, Any, Evaluation]:
            (memory, d_memory, sums), row = carry, jax.tree.map(lambda x: x[t], rows)
            value, pull, curvature = self._score(params, memory, row)
            # Fused with the flattening, XLA would work out every entry's row and column anew.
            slopes = lax.optimization_barrier(jax.tree.leaves(pull))
            gradient: Any = sum(
                change.reshape(len(change), -1) @ slope.ravel()
                for change, slope in zip(jax.tree.leaves(d_memory), slopes, strict=True)
            )
            if self._is_wide:
                sampled = lambda: _SAMPLED_DAYS * curvature(d_memory)  # noqa: E731
                bend = when(t % _SAMPLED_DAYS == 1, sampled, 0 * outer(gradient))
            else:
                bend = curvature(d_memory)
            sums = self._added(sums, Evaluation(value, gradient, bend), t)
            absorb = functools.partial(self._absorb, row)
            return *with_changes(absorb, (params, memory), (d_params, d_memory)), sums

        directions = jnp.eye(len(x), dtype=x.dtype)
        (params, memory), (d_params, d_memory) = with_changes(self._begin, (x,), (directions,))
        zero = Evaluation(*(jnp.zeros((len(x),) * rank, x.dtype) for rank in range(3)))
        return lax.fori_loop(jnp.int32(0), self.days, day, (memory, d_memory, zero))[2]

    def _backwards(self, x: Array, rows: Row) -> Evaluation:
        """It stores the path and gives no curvature, but carries one derivative and not each."""
        (params, first), to_x = jax.vjp(self._begin, x)

        def remember(memory: PyTree, row: Row) -> tuple[PyTree, PyTree]:
            moved = self._absorb(row, params, memory)
            return moved, jax.tree.map(lambda new, old: None if new is old else old, moved, memory)

        def day(back: Array, carry: tuple[Array, Params, PyTree]) -> tuple[Array, Params, PyTree]:
            (total, by_params, by_memory), t = carry, self.days - 1 - back
            row, moving = jax.tree.map(lambda x: x[t], (rows, path))
            memory = eqx.combine(moving, first)
            absorb = functools.partial(self._absorb, row)
            direct, by_memory = jax.vjp(absorb, params, memory)[1](by_memory)
            value, pull, _ = self._score(params, memory, row)
            total, by_memory = self._added((total, by_memory), (value, pull), t)
            return total, jax.tree.map(jnp.add, by_params, direct), by_memory

        path = lax.scan(remember, first, rows)[1]
        zero = jax.tree.map(jnp.zeros_like, (x[0], params, first))
        value, *slopes = lax.fori_loop(jnp.int32(0), self.days, day, zero)
        return Evaluation(value, to_x(tuple(slopes))[0], jnp.eye(len(x), dtype=x.dtype))

    def _added(self, sums: PyTree, found: PyTree, day: Array) -> PyTree:
        counted = day >= self.model.presample_rows
        return jax.tree.map(lambda total, new: total + jnp.where(counted, new, 0), sums, found)

    @property
    def _is_wide(self) -> bool:
        return "covariance" in self.model.targets and self.y.shape[1] >= WIDE

    def _score(
        self, params: Params, memory: PyTree, row: Row
    ) -> tuple[Array, PyTree, Callable[[PyTree], Array]]:
        """One day's loss, its gradient in the memory, and its curvature along changes of that."""
        model, (y, seen, weight, scale) = self.model, row
        spread, push = jax.linearize(
            lambda m: rescaled(spread_of(model.predict(params, self.setting, m)), scale), memory
        )
        y = y if scale is None else y * scale
        value, slope, curvature = daily_derivatives(self.loss, spread, y, seen, weight)
        pull = jax.linear_transpose(push, memory)(slope)[0]
        return value, pull, lambda changes: curvature(jax.vmap(push)(changes))

    def budgets(self) -> tuple[Array, Array]:
        """The rows b and the room r of the constraints b'x < r, which fixed values reduce."""
        rows = jnp.stack([self._flat(row) for row in self.model.budgets(self.setting)])
        return rows[:, self.free], 1 - rows @ jnp.nan_to_num(self.held)

    def problem(self, on_cpu: bool = False) -> Problem:
        # On a GPU the launches cost more than the arithmetic, and a second pass would add to them.
        rows, assets = self.y.shape
        backwards = on_cpu and self.model._backwards_from <= assets <= (_LONGEST_PATH / rows) ** 0.5
        budgets, room = self.budgets()
        lower = jnp.asarray(self.layout.each("lower")[self.free], self.y.dtype)
        return Problem(
            lambda x: jnp.sum(self.terms(x)) + self.penalty_at(x),
            self.evaluate,
            lower,
            jnp.full_like(lower, jnp.inf),
            self.cells,
            lambda x: room - MARGIN - budgets @ x,
            free_curvature=not backwards,
            resolution=self._resolution(),
            newton=_NEWTON,
        )

    def starts(self, warm: Array | None) -> Array:
        """The last window's estimate, if any, stands in for the fresh start nearest to it."""
        starts = jnp.stack([self._flat(start)[self.free] for start in self.layout.starts()])
        if warm is not None:
            nearest = jnp.argmin(jnp.sum((starts - warm[None]) ** 2, axis=1))
            starts = starts.at[nearest].set(jnp.where(jnp.isnan(warm), starts[nearest], warm))
        budgets, room = self.budgets()
        excess = jnp.maximum(starts @ budgets.T / jnp.maximum(room - 2 * MARGIN, MARGIN)[None], 1)
        return starts / jnp.max(jnp.where(budgets[None] > 0, excess[:, :, None], 1), axis=1)

    def solve(self, options: Options, warm: Array | None) -> tuple[Solution, Array]:
        usable = jnp.sum(self.setting.usable, dtype=jnp.int32)
        all_constant = (usable == 0) & jnp.any(self.left_out == int(Status.CONSTANT))
        short = (usable == 0) | (self.model.needs_more_days_than_assets & (self.days <= usable))
        unfit = ((all_constant, Status.CONSTANT), (short, Status.TOO_SHORT))
        x, status, steps, value = self.units, jnp.int32(0), jnp.int32(0), None
        if len(self.free):
            search = self.starts(warm), options
            best = by_platform(lambda on_cpu: minimize(self.problem(on_cpu), *search, skip=short))
            x, status, steps, value = best.point, best.status, best.steps, best.value
        params = self.params(x)
        if value is None or not self._is_plain or options.differentiable:
            unscaled = {name: x for name, x in self.inputs.items() if name != "scale"}
            value = jnp.sum(self.model.daily_losses(params, self.y, unscaled, None))
        status = first_status(*unfit, (~jnp.isfinite(value), Status.FAILED), otherwise=status)
        # Where shocks have no weight the memory is unidentified, and a search would stay there.
        useful = has_estimate(status)
        for name in sorted({"alpha", "dcc_alpha"} & {*params}):
            useful &= jnp.sum(params[name]) > MARGIN
        return Solution(params, status, -value, steps), jnp.where(useful, x, jnp.nan)

    @property
    def _is_plain(self) -> bool:
        """Whether what is minimised is just the negative log-likelihood."""
        return self.loss is None and self.penalty is None and "sample_weight" not in self.inputs

    def _resolution(self) -> Array:
        """The rounding of the loss, which grows where one asset all but repeats others."""
        ordinary = _RESOLUTION * self.cells
        if not self.model.needs_more_days_than_assets:
            return ordinary
        y = lax.stop_gradient(jnp.where(self.seen, self.y, 0))
        moments = definite(to_correlation(restricted(y.T @ y, self.setting.usable)))
        unexplained = jnp.min(diagonal(cholesky(moments))) ** 2
        rounding = jnp.finfo(y.dtype).eps * self.days.astype(y.dtype) / unexplained
        return jnp.maximum(ordinary, jnp.fmin(rounding, _COARSEST_RESOLUTION))

    def std_errors(self, params: Params) -> dict[str, Params]:
        x = self._flat(params)[self.free] / self.units
        if not len(x):
            return {}
        penalty = self.penalty and self.penalty_at
        covariances = estimator_covariances(self.terms, x, x <= 2 * LEAST_OMEGA, penalty)
        return {
            kind: self._named(standard_errors(covariance) * self.units, jnp.nan)
            for kind, covariance in covariances.items()
            if self._is_plain or kind == "robust"
        }
