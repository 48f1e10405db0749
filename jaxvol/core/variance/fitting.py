"""Fit a variance model to many windows at once, in the solver's loop over chains."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxvol.backends.lanes import fold, lanewise
from jaxvol.backends.programs import is_built_in
from jaxvol.core.coordinates import Coordinates
from jaxvol.core.criteria import Row
from jaxvol.core.estimator import Solution
from jaxvol.core.variance import scoring
from jaxvol.core.variance.kinks import differentiable_minimum
from jaxvol.core.variance.window import VarianceWindow, WindowSummary, used_under
from jaxvol.core.windows import Inputs, Windows
from jaxvol.solvers.chains import Minima, minimize_chains
from jaxvol.solvers.implicit import without_derivatives
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.problem import Evaluation, Problem, penalised
from jaxvol.solvers.rows import entry
from jaxvol.solvers.search import Search
from jaxvol.solvers.status import Status

if TYPE_CHECKING:
    from jaxvol.core.variance.model import VarianceModel

# In standard errors of the mean.
_NUDGES = (0.6, -0.6, 0.3, -0.3, 0.15, -0.15, 0.07, -0.07)

# The change in backcast / variance that sends a fresh start to look for a new basin.
_OPENING_SHIFT, _OPENING_GROWTH = 0.3, 0.12


class Case(NamedTuple):
    summary: WindowSummary
    window: Array
    start: Array
    floor: Array | None


class _Memory(NamedTuple):
    scale: Any
    explored_at: Any
    """The backcast, over the window's variance, when fresh starts were last asked for."""


def _unit(summary: WindowSummary) -> Any:
    return 1 if summary.unit is None else summary.unit


class Fits:
    """The windows as a `Sequel` for the solver."""

    def __init__(self, model: "VarianceModel", windows: Windows, options: Options) -> None:
        self.model, self.windows, self.options = model, windows, options
        series = used_under(model, options.loss, windows.series)
        self.columns = {name: x for name, x in series.items() if name != "mask"} | {"y": windows.y}
        if windows.by_age is not None:
            self.columns["sample_weight"] = windows.by_age
        self.layout, self.dtype = model.layout(series), windows.y.dtype

    def coordinates(self, summary: WindowSummary) -> Coordinates:
        sizes = summary.regressor_sizes
        return Coordinates(
            self.model, self.layout, summary.held, summary.typical, sizes, summary.freedom
        )

    def search(self, case: Case, wanted: ArrayLike = True) -> Search:
        summary, own = case.summary, self.coordinates(case.summary)
        problem = Problem(
            NotImplemented,
            lambda x, with_curvature: self.evaluate(case, wanted, x, with_curvature),
            *own.bounds(),
            summary.size,
            own.constraints,
            nudges=self._nudges(summary.size),
        )
        ceiling = None
        if case.floor is not None:
            ceiling = -case.floor / _unit(summary) - summary.size * jnp.log(own.scale)
        search = self.options.search(problem, summary.starts)
        return search._replace(ceiling=ceiling, ridged=self.model.ridged)

    def _nudges(self, size: Array) -> Array | None:
        """A kink at a zero shock puts a small local optimum wherever the mean passes a return."""
        if not (self.model.kinked and self.model.arma.constant):
            return None
        along_mean = np.array(self.layout.labels) == "mu"
        return lax.rsqrt(size) * np.outer(_NUDGES, along_mean).astype(self.dtype)

    def is_skipped(self, case: Case) -> Array:
        return case.summary.unfit != 0

    def no_memory(self) -> _Memory:
        return _Memory(np.ones((), self.dtype), np.zeros((), self.dtype))

    def inherit(self, case: Case, points: Array, last: _Memory) -> tuple[Array, Array, _Memory]:
        summary, own = case.summary, self.coordinates(case.summary)
        # As a crash nears the start of the window, it opens a basin in which the backcast decays
        # slowly. The leading basin hardly feels that, so nothing else would notice.
        opening = summary.backcast / summary.typical
        explore = jnp.abs(opening - last.explored_at) > jnp.maximum(
            _OPENING_SHIFT, _OPENING_GROWTH * jnp.minimum(opening, last.explored_at)
        )
        most_persistent = np.arange(len(summary.starts)) == len(summary.starts) - 1
        return (
            jax.vmap(own.rescaled, (0, None))(points, last.scale / own.scale),
            explore & most_persistent,
            _Memory(own.scale, jnp.where(explore, opening, last.explored_at)),
        )

    def evaluate(
        self, case: Case, wanted: ArrayLike, x: Array, with_curvature: ArrayLike
    ) -> Evaluation:
        model, summary, skipped = self.model, case.summary, self.model.arma.p
        # From a backcast, jaxvol's own first states read no more than the opening rows.
        reads_little = model.start == "backcast" and is_built_in(type(model).first_state)
        y, inputs = self.windows.cut(case.window, skipped + 1 if reads_little else None)
        constants, loss = self.windows.constants_of(case.window), self.options.loss

        def begin() -> tuple[Array, Array, Any]:
            natural = self.coordinates(summary).natural
            jacobian, theta = jax.jacfwd(lambda x: (natural(x),) * 2, has_aux=True)(x)
            first = lambda p: model.first_state(p, y, inputs, summary.backcast)  # noqa: E731
            return jacobian, theta, scoring.first_carry(first, self.layout, theta)

        def step(carry: Any, row: Row) -> Any:
            criterion = model.criterion_under(loss, summary.typical)
            row = {
                **scoring.weighted(row, np.True_, summary.typical, loss, _unit(summary)),
                **constants,
            }
            return scoring.step(model, criterion, self.layout, theta, summary.typical, carry, row)

        def end() -> Evaluation:
            criterion = model.criterion_under(loss, summary.typical)
            found = scoring.in_coordinates(scoring.total(criterion, carry), jacobian)
            if (penalty := self.options.penalty) is None:
                return found
            natural, factor = self.coordinates(summary).natural, criterion.factor / _unit(summary)
            return penalised(
                found, lambda x: factor * penalty(self.layout.unflatten(natural(x))), x
            )

        jacobian, theta, carry = lanewise(begin) if reads_little else begin()
        length = jnp.where(wanted, summary.length, 0)
        most = max(self.windows.rows - skipped, 0)
        start: Any = case.start + skipped
        if self.windows.by_age is not None:
            oldest = self.windows.rows - entry(self.windows.length, case.window)
            start = dict.fromkeys(self.columns, start) | {"sample_weight": oldest + skipped}
        carry = fold(step, carry, self.columns, start, length, most, with_curvature)
        return lanewise(end)


def fit_windows(
    model: "VarianceModel",
    windows: Windows,
    options: Options,
    estimation: Callable[..., VarianceWindow] | None = None,
    *arguments: PyTree,
    floor: Array | None = None,
) -> Solution:
    """The `loglik` of the solutions is meaningful only if the loss is an unpenalised likelihood.

    Args:
        estimation: Makes a window's `VarianceWindow` from (y, inputs, *arguments), for a model that
            holds parameters or starts in a way of its own.
        floor: For each window, a log-likelihood that is known to be within reach.
    """
    build = estimation or (lambda y, inputs: VarianceWindow(model, y, inputs, options.loss))
    fits = Fits(model, windows, options)
    summaries = windows.map(lambda *window: build(*window).summary(), *arguments)
    places = jnp.arange(len(windows), dtype=np.int32)
    cases = Case(summaries, places, windows.start, floor)

    def with_status(solution: Solution, unfit: Array = summaries.unfit) -> Solution:
        return solution._replace(status=jnp.where(unfit != 0, unfit, solution.status))

    def as_held(y: Array, inputs: Inputs, *rest: PyTree) -> Solution:
        window = build(y, inputs, *rest)
        params = window.layout.unflatten(jnp.asarray(window.held))
        loglik = -window.total(params, options.differentiable)
        status = jnp.where(jnp.isnan(loglik), np.int32(Status.FAILED), 0)
        return Solution(params, status, loglik, jnp.int32(0))

    def search() -> Minima:
        return minimize_chains(fits, cases, windows.chains, windows.spread.slots)[0]

    def in_natural_units(summary: WindowSummary, best: Minima) -> Solution:
        own = fits.coordinates(summary)
        loglik = -(best.value + summary.size * jnp.log(own.scale)) * _unit(summary)
        return Solution(
            own.layout.unflatten(own.natural(best.point)), best.status, loglik, best.steps
        )

    def with_derivatives(y: Array, inputs: Inputs, best: Minima, *rest: PyTree) -> Solution:
        window = build(y, inputs, *rest)
        theta = window.natural(
            differentiable_minimum(window, best.point, best.sides, options.penalty)
        )
        loglik = -jnp.sum(window.terms(theta))
        return Solution(window.layout.unflatten(theta), best.status, loglik, best.steps)

    if not summaries.starts.shape[1]:
        return with_status(windows.map(as_held, *arguments))
    if options.differentiable:
        return with_status(windows.map(with_derivatives, without_derivatives(search), *arguments))
    return with_status(jax.vmap(lambda *one: lanewise(in_natural_units, *one))(summaries, search()))
