"""One window of a variance model as a problem for the solver."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.params import Params
from jaxvol.models.protocol import Inputs, Solution
from jaxvol.models.univariate.criteria import Row, criterion_for, is_likelihood
from jaxvol.models.univariate.scoring import score_pass
from jaxvol.solvers.inference import estimator_covariances, standard_errors
from jaxvol.solvers.minimize import Loss, Options, minimize
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.search import Basins, no_basins
from jaxvol.solvers.status import Status, first_status

if TYPE_CHECKING:
    from jaxvol.models.univariate.model import VarianceModel

FEWEST_OBSERVATIONS = 20

# In standard errors of the mean.
_NUDGES = (0.6, -0.6, 0.3, -0.3, 0.15, -0.15, 0.07, -0.07)

# The change in backcast / variance that sends a fresh start to look for a new basin.
_OPENING_SHIFT, _OPENING_GROWTH = 0.3, 0.12


class Warm(NamedTuple):
    basins: Basins
    scale: Array
    explored_at: Array
    """The backcast, over the window's variance, when fresh starts were last asked for."""


class Estimation:
    """The solver works on x, the parameters of the data scaled to unit variance.

    The recursion itself runs on the data as given, at theta = `natural(x)`, so fixed parameters and
    a user's loss keep their units. `held` is theta with NaN wherever a parameter is free.
    """

    def __init__(
        self, model: "VarianceModel", y: Array, inputs: Inputs, loss: Loss, held: Any = None
    ) -> None:
        if is_likelihood(loss) and "realized" not in model.requires:
            inputs = {name: x for name, x in inputs.items() if name != "realized"}
        self.model, self.y, self.inputs, self.dtype = model, y, inputs, y.dtype
        self.layout = model.layout(inputs)
        self.held = model.fixed_vector(self.layout).astype(y.dtype) if held is None else held
        self.free = (jnp if isinstance(self.held, Array) else np).isnan(self.held)

        skipped = model.arma.p
        mask = inputs["mask"][skipped:]
        self.count = jnp.sum(mask, dtype=y.dtype)
        self.least_squares, residuals = model.arma.least_squares(y, inputs)
        spread = jnp.sum(residuals**2) / self.count
        self.constant = spread <= 1e-18 * jnp.sum(y**2) / self.count
        if not model.arma.constant:
            self.constant |= jnp.all((y == y[0]) | ~inputs["mask"])
        self.typical = jnp.where(spread > 0, spread, 1)
        self.scale = jnp.sqrt(self.typical)
        self.backcast = model.backcast(residuals, mask)
        self.criterion = criterion_for(loss, model.distribution, self.typical)
        self.sizes = {
            name: _root_mean_square(inputs[name], self.count)
            for name in model.known_ahead
            if name in inputs
        }

        series, self.constants = model.split(inputs)
        rows = {name: x[skipped:] for name, x in series.items() if name != "mask"}
        weight = mask
        if "realized" in rows:
            weight &= ~jnp.isnan(rows["realized"])
            rows["realized"] = jnp.where(weight, rows["realized"], self.typical)
        # The fast pass runs on through the padding at weight 0, so the padding must be harmless.
        padding = self.scale * (1 - 2 * (np.arange(len(mask)) % 2)).astype(y.dtype)
        self.rows = {**rows, "y": jnp.where(mask, y[skipped:], padding)}
        self.rows["weight"] = weight.astype(y.dtype)
        self.size = jnp.sum(self.rows["weight"])

    def flip(self, vector: Any) -> Array:
        """Between the searched coordinates and the standardised parameters, either way."""
        reciprocal = self.layout.each("reciprocal")
        if not reciprocal.any():
            return vector
        return jnp.where(reciprocal, 1 / jnp.where(reciprocal, vector, 1), vector)

    def natural(self, x: Array) -> Array:
        params = self.model.rescale(self.layout.unflatten(self.flip(x)), self.scale)
        params = params.replace(**{name: params[name] / size for name, size in self.sizes.items()})
        return jnp.where(self.free, self.layout.flatten(params), self.held)

    def rescaled(self, x: Array, factor: Array) -> Array:
        params = self.model.rescale(self.layout.unflatten(self.flip(x)), factor)
        return self.flip(self.layout.flatten(params))

    def _begin(self, params: Params) -> Any:
        return self.model.first_state(params, self.y, self.inputs, self.backcast)

    def _observe(self, params: Params, state: Any, row: Row) -> tuple[Any, Array, Array]:
        state, mean, variance = self.model.observe(
            params, state, row["y"], {**row, **self.constants}
        )
        return state, row["y"] - mean, variance

    def paths(self, params: Params) -> tuple[Array, Array]:
        """Shocks and variances of the rows in the loss, by a differentiable `lax.scan`."""

        def step(state: Any, row: Row) -> tuple[Any, tuple[Array, Array]]:
            state, shock, variance = self._observe(params, state, row)
            return state, (shock, variance)

        return lax.scan(step, self._begin(params), self.rows)[1]

    def terms(self, theta: Array) -> Array:
        params = self.layout.unflatten(theta)
        terms = self.criterion.term(params, *self.paths(params), self.rows)
        return jnp.where(self.rows["weight"] > 0, terms, 0)

    def score(self, theta: Array, with_curvature: bool) -> Evaluation:
        return score_pass(
            self._observe,
            self._begin,
            self.criterion,
            self.layout,
            theta,
            self.rows,
            self.typical,
            with_curvature,
        )

    def loglik(self, value: Array) -> Array:
        return -value - self.size * jnp.log(self.scale)

    def problem(self) -> Problem:
        def evaluate(x: Array, with_curvature: bool) -> Evaluation:
            jacobian, theta = jax.jacfwd(lambda x: (self.natural(x),) * 2, has_aux=True)(x)
            value, score, information = self.score(theta, with_curvature)
            if with_curvature:
                half = jnp.sum(information[:, :, None] * jacobian[None], axis=1)
                information = jnp.sum(jacobian[:, :, None] * half[:, None], axis=0)
            return Evaluation(value, jnp.sum(jacobian * score[:, None], axis=0), information)

        def constraints(x: Array) -> Array:
            slack = self.model.constraints(self.layout.unflatten(self.natural(x)))
            # The margin keeps rounding from carrying an estimate across its constraint.
            margin = max(1e-10, 16 * float(jnp.finfo(self.dtype).eps))
            return jnp.concatenate([x[:0], *map(jnp.atleast_1d, slack)]) - margin

        ends = [self.flip(self.layout.each(end).astype(self.dtype)) for end in ("lower", "upper")]
        pinned = self.flip(jnp.where(self.free, 1, self.held))
        lower = jnp.where(self.free, jnp.minimum(*ends), pinned)
        upper = jnp.where(self.free, jnp.maximum(*ends), pinned)
        loss = lambda x: jnp.sum(self.terms(self.natural(x)))  # noqa: E731
        return Problem(loss, evaluate, lower, upper, self.size, constraints, nudges=self._nudges())

    def _nudges(self) -> Array | None:
        """A kink at a zero shock puts a small local optimum wherever the mean passes a return."""
        if not (self.model.kinked and self.model.arma.constant):
            return None
        along_mean = np.array(self.layout.labels) == "mu"
        return lax.rsqrt(self.size) * np.outer(_NUDGES, along_mean).astype(self.dtype)

    def starts(self) -> Array:
        mean = {
            name: value if name == "ar" else value * self.sizes.get(name, 1) / self.scale
            for name, value in self.least_squares.items()
        }
        vectors = [
            self.layout.flatten({**start, **self.model.arma.start(mean, number)})
            for number, start in enumerate(self.layout.starts())
        ]
        return jax.vmap(self.flip)(jnp.stack(vectors).astype(self.dtype))

    def cold_start(self) -> Warm:
        return Warm(no_basins(self.problem()), jnp.ones((), self.dtype), jnp.zeros((), self.dtype))

    def solve(self, options: Options, warm: Warm | None = None) -> tuple[Solution, Warm | None]:
        """The `loglik` of the solution is meaningful only if the loss is the likelihood."""
        nothing_free = isinstance(self.free, np.ndarray) and not self.free.any()
        fewest = 2 if nothing_free else max(FEWEST_OBSERVATIONS, 2 * len(self.free))
        unfit = ((self.size < fewest, Status.TOO_SHORT), (self.constant, Status.CONSTANT))
        if nothing_free:
            theta = jnp.asarray(self.held)
            loglik = -jnp.sum(self.terms(theta))
            status = first_status(*unfit, (jnp.isnan(loglik), Status.FAILED), otherwise=0)
            return Solution(self.layout.unflatten(theta), status, loglik, jnp.int32(0)), warm

        starts = self.starts()
        basins, explore, opening = None, jnp.array(False), self.backcast / self.typical
        if warm is not None:
            # As a crash nears the start of the window, it opens a basin in which the backcast
            # decays slowly. The leading basin hardly feels that, so nothing else would notice.
            change = jnp.abs(opening - warm.explored_at)
            explore = change > jnp.maximum(
                _OPENING_SHIFT, _OPENING_GROWTH * jnp.minimum(opening, warm.explored_at)
            )
            opening = jnp.where(explore, opening, warm.explored_at)
            # The last fresh start is the most persistent.
            explore &= np.arange(len(starts)) == len(starts) - 1
            moved = jax.vmap(self.rescaled, (0, None))(warm.basins.point, warm.scale / self.scale)
            basins = warm.basins._replace(point=moved)
        problem = self.problem()
        best = minimize(
            problem, starts, options, basins, explore=explore, skip=unfit[0][0] | unfit[1][0]
        )
        theta = self.natural(best.point)
        loglik = self.loglik(best.value)
        if options.differentiable:
            loglik = -jnp.sum(self.terms(theta))
        status = first_status(*unfit, otherwise=best.status)
        solution = Solution(self.layout.unflatten(theta), status, loglik, best.steps)
        return solution, Warm(best.basins, self.scale, opening)

    def std_errors(self, params: Params) -> dict[str, Params]:
        theta = self.layout.flatten(params)
        lower, upper = self.layout.each("lower"), self.layout.each("upper")
        standard = self.layout.flatten(self.model.rescale(params, 1 / self.scale))
        on_bound = (standard <= lower + 1e-9) | (standard >= upper - 1e-9)
        covariances = estimator_covariances(self.terms, theta, jnp.asarray(self.free), on_bound)
        return {kind: self.layout.unflatten(standard_errors(c)) for kind, c in covariances.items()}


def _root_mean_square(regressors: Array, count: Array) -> Array:
    mean_square = jnp.sum(regressors**2, axis=0) / count
    return jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1))
