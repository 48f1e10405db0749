"""One window of a variance model: its loss, its standard errors, and where a search starts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends.lanes import fold
from jaxvol.core.coordinates import Coordinates
from jaxvol.core.criteria import FEWEST_OBSERVATIONS, Row, is_likelihood
from jaxvol.core.params import Params
from jaxvol.core.sandwich import COVARIANCE_KINDS, Sums, covariances, standard_errors
from jaxvol.core.variance import halts
from jaxvol.core.variance.curvature import summed_derivatives
from jaxvol.core.variance.scoring import observe, weighted
from jaxvol.core.windows import Inputs
from jaxvol.solvers.minimize import MOST_IN_VECTOR_CODE, Loss, Options
from jaxvol.solvers.status import Status, first_status

if TYPE_CHECKING:
    from jaxvol.core.variance.model import VarianceModel


class WindowSummary(NamedTuple):
    """All that a search needs of a window, besides its rows."""

    typical: Array
    """The variance of the least-squares residuals."""
    backcast: Array
    size: Array
    """The observations in the loss."""
    unit: Array | None
    """Their mean weight, by which a search divides so that its tolerances keep their meaning."""
    length: Array
    """The rows after the presample that the loss runs through."""
    freedom: Array | None
    """How far the bounds are open; see `halts.freedom`. None if no bound depends on it."""
    regressor_sizes: dict[str, Array]
    held: Array
    starts: Array
    """There are none if no parameter is free."""
    unfit: Array
    """0, or the `Status` that says why there is nothing to estimate."""


def used_under(model: "VarianceModel", loss: Loss, inputs: Inputs) -> Inputs:
    if is_likelihood(loss) and "realized" not in model.requires:
        return {name: x for name, x in inputs.items() if name != "realized"}
    return inputs


class VarianceWindow(Coordinates):
    """A window's coordinates, together with its rows."""

    model: "VarianceModel"

    def __init__(
        self, model: "VarianceModel", y: Array, inputs: Inputs, loss: Loss, held: Any = None
    ) -> None:
        inputs = used_under(model, loss, inputs)
        self.y, self.inputs, layout = y, inputs, model.layout(inputs)

        skipped = model.arma.p
        mask = inputs["mask"][skipped:]
        self.count = jnp.sum(mask, dtype=y.dtype)
        self.least_squares, residuals = model.arma.least_squares(y, inputs)
        spread = jnp.sum(residuals**2) / self.count
        self.constant = spread <= 1e-18 * jnp.sum(y**2) / self.count
        if not model.arma.constant:
            self.constant |= jnp.all((y == y[0]) | ~inputs["mask"])
        self.backcast = model.backcast(residuals, mask)
        sizes = {
            name: _root_mean_square(inputs[name], self.count)
            for name in model.known_ahead
            if name in inputs and name in layout.names
        }
        held = model.fixed_vector(layout).astype(y.dtype) if held is None else held
        typical = jnp.where(spread > 0, spread, 1)
        scale, self.length = jnp.sqrt(typical), self.count.astype(np.int32)
        if is_likelihood(loss) or "realized" not in inputs:
            self.length = halts.before_closing_halt(y[skipped:], self.length, scale)
            mask = jnp.arange(len(mask), dtype=np.int32) < self.length
        super().__init__(model, layout, held, typical, sizes)
        self.held = model.with_tuned(layout, held)
        self.criterion = model.criterion_under(loss, self.typical)

        series, self.constants = model.split(inputs)
        rows = {name: x[skipped:] for name, x in series.items() if name != "mask"}
        # A scan runs on through the padding at weight 0, so the padding must be harmless.
        padding = self.scale * (1 - 2 * (np.arange(len(mask)) % 2)).astype(y.dtype)
        if model.reads_realized:
            rows["realized"] = jnp.where(mask, rows["realized"], typical)
        self.rows = weighted(
            {**rows, "y": jnp.where(mask, y[skipped:], padding)}, mask, self.typical, loss
        )
        self.size, self.unit = self.length.astype(y.dtype), None
        if {"proxy", "sample_weight"} & set(self.rows):
            self.size = jnp.sum(self.rows["weight"] != 0, dtype=y.dtype)
        if "sample_weight" in self.rows:
            self.unit = jnp.sum(self.rows["weight"]) / jnp.maximum(self.size, 1)

    def freedom(self) -> Array | None:
        if not halts.narrows(self.layout):
            return None
        return halts.freedom(self.y[self.model.arma.p :], self.length, self.scale)

    def _begin(self, params: Params) -> Any:
        return self.model.first_state(params, self.y, self.inputs, self.backcast)

    def paths(self, params: Params, zeroed: Array | None = None) -> tuple[Array, Array]:
        """Shocks and variances of the rows in the loss, by a differentiable `lax.scan`.

        A `zeroed` row has the return that was expected, whatever the parameters.
        """

        def step(state: Any, row: Row) -> tuple[Any, tuple[Array, Array]]:
            if zeroed is not None:
                mean = self.model.observe(params, state, row["y"], {**row, **self.constants})[1]
                row = {**row, "y": jnp.where(row["zeroed"], mean, row["y"])}
            state, shock, variance = observe(self.model, params, state, {**row, **self.constants})
            return state, (shock, variance)

        rows = self.rows if zeroed is None else {**self.rows, "zeroed": zeroed}
        return lax.scan(step, self._begin(params), rows)[1]

    def terms(self, theta: Array, zeroed: Array | None = None) -> Array:
        params = self.layout.unflatten(theta)
        terms = self.criterion.term(params, *self.paths(params, zeroed), self.rows)
        return weigh(terms, self.rows)

    def _step(self, params: Params, state: Any, row: Row) -> tuple[Any, Array]:
        """The next state, and the row's term."""
        state, shock, variance = observe(self.model, params, state, {**row, **self.constants})
        return state, weigh(self.criterion.term(params, shock, variance, row), row)

    def total(self, params: Params, differentiable: bool, rows: int | None = None) -> Array:
        """The sum of the `terms`, or of the first `rows` of them."""
        if differentiable or self.dtype != np.float64:
            return jnp.sum(self.terms(self.layout.flatten(params))[:rows])

        def step(carry: tuple[Any, Array], row: Row) -> tuple[Any, Array]:
            state, term = self._step(params, carry[0], row)
            return state, carry[1] + term

        first = (self._begin(params), jnp.zeros((), self.dtype))
        return fold(step, first, self.rows, length=self.length, most=rows)[1]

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

    def summary(self) -> WindowSummary:
        nothing_free = isinstance(self.free, np.ndarray) and not self.free.any()
        fewest = 2 if nothing_free else max(FEWEST_OBSERVATIONS, 2 * len(self.free))
        unfit = first_status(
            (self.size < fewest, Status.TOO_SHORT), (self.constant, Status.CONSTANT), otherwise=0
        )
        starts = jnp.zeros((0, len(self.free)), self.dtype) if nothing_free else self.starts()
        held = jnp.asarray(self.held)
        return WindowSummary(
            self.typical,
            self.backcast,
            self.size,
            self.unit,
            self.length,
            self.freedom(),
            dict(self.sizes),
            held,
            starts,
            unfit,
        )

    def penalised(self, penalty: Callable[[Params], Array] | None) -> Callable[[Array], Any]:
        """A penalty as a function of the flat parameters, on the scale of the `terms`."""
        if penalty is None:
            return lambda theta: jnp.zeros((), self.dtype)
        return lambda theta: self.criterion.factor * penalty(self.layout.unflatten(theta))

    def on_bound(self, params: Params) -> Array:
        (lower, upper), standard = self.bounds(), self.standardised(params)
        return (standard <= lower + 1e-9) | (standard >= upper - 1e-9)

    def std_errors(self, params: Params, options: Options) -> dict[str, Params]:
        theta, free = self.layout.flatten(params), jnp.asarray(self.free)
        if len(theta) > MOST_IN_VECTOR_CODE:
            sums = Sums.of_terms(self.terms, theta, free)
        else:
            sums = summed_derivatives(
                lambda theta: self._begin(self.layout.unflatten(theta)),
                lambda theta, state, row: self._step(self.layout.unflatten(theta), state, row),
                theta,
                free,
                self.rows,
                self.length,
            )
        sums = sums.penalised(options.penalty and self.penalised(options.penalty), theta)
        found = covariances(sums, free, self.on_bound(params))
        kinds = valid_kinds(options, self.inputs)
        return {kind: self.layout.unflatten(standard_errors(found[kind])) for kind in kinds}


def valid_kinds(options: Options, inputs: Inputs) -> tuple[str, ...]:
    """Only the sandwich holds for anything but a plain likelihood."""
    plain = is_likelihood(options.loss) and options.penalty is None
    return COVARIANCE_KINDS if plain and "sample_weight" not in inputs else ("robust",)


def weigh(terms: Array, rows: Row) -> Array:
    """A row of weight 0 may hold anything. If it is a number, the weight has a derivative."""
    if "sample_weight" not in rows:
        return jnp.where(rows["weight"] > 0, terms, 0)
    return rows["weight"] * jnp.where((rows["weight"] > 0) | jnp.isfinite(terms), terms, 0)


def _root_mean_square(regressors: Array, count: Array) -> Array:
    mean_square = jnp.sum(regressors**2, axis=0) / count
    return jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1))
