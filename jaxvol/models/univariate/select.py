"""The best of several variance models by an information criterion, for each asset and window."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.checks import one_of
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import SideBySide, Solution
from jaxvol.core.host import FirstStage, Table
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Inputs, Windows
from jaxvol.errors import InputError
from jaxvol.models.univariate.garch import GARCH, GJR
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import has_estimate


class Select(SideBySide, Model):
    """Fit every candidate, and use the one with the lowest information criterion.

        aic = 2 k - 2 loglik,    bic = k ln n - 2 loglik,    for k parameters and n observations

    The parameter table shows the winner's estimates, and its position in `candidates` as `choice`.
    Candidates with different AR orders are compared on the rows that all of them explain.

    Args:
        candidates: Variance models; by default GARCH and GJR, each with normal and t errors.
        criterion: "aic" or "bic".
    """

    candidates: tuple[VarianceModel, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

    known_ahead: ClassVar[tuple[str, ...]] = ("x_mean", "x_variance")
    methods: ClassVar[tuple[str, ...]] = VarianceModel.methods
    precisions: ClassVar[tuple[str, ...]] = VarianceModel.precisions
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = VarianceModel.chain

    def __init__(
        self, candidates: Sequence[VarianceModel] | None = None, criterion: str = "bic"
    ) -> None:
        if candidates is None:
            candidates = [model(dist=dist) for model in (GARCH, GJR) for dist in ("normal", "t")]
        self.candidates = tuple(candidates)
        self.criterion = one_of("criterion", criterion, ("aic", "bic"))
        if not self.candidates or not all(
            isinstance(x, VarianceModel)
            and x.requires == ("returns",)
            and not x.constants
            and set(x.accepts(None)) <= {*self.known_ahead, "sample_weight"}
            for x in self.candidates
        ):
            raise InputError(
                f"candidates must be variance models of returns alone, such as jv.GARCH(); got "
                f"{self.candidates!r}"
            )

    @classmethod
    def grid(
        cls, model: VarianceModel, criterion: str = "bic", **values: Sequence[Any]
    ) -> "Select":
        """Each combination of arguments, as in `grid(GARCH(), p=(1, 2), dist=("t", "ged"))`.

        Args:
            model: The model whose arguments are varied.
            criterion: "aic" or "bic".
            values: For each argument to vary, the values to try.
        """
        combinations = (
            dict(zip(values, x, strict=True)) for x in itertools.product(*values.values())
        )
        return cls([dataclasses.replace(model, **changes) for changes in combinations], criterion)

    @property
    def targets(self) -> tuple[str, ...]:
        return self.candidates[0].targets

    @property
    def presample_rows(self) -> int:
        return max(model.presample_rows for model in self.candidates)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if not is_likelihood(loss):
            raise InputError("Select compares likelihoods, so it takes no other loss=")
        inputs = (*self.known_ahead, "sample_weight")
        return tuple(x for x in inputs if all(x in m.accepts(loss) for m in self.candidates))

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        for model in self.candidates:
            panel = model.prepare(panel, schedule, first_stage)
        return panel

    def _each(self, params: Params) -> list[tuple[VarianceModel, Params]]:
        """Candidate i's fields are named "i.omega" and so on."""
        parts: list[dict[str, Any]] = [{} for _ in self.candidates]
        for name, value in params.items():
            number, _, field = name.partition(".")
            if field:
                parts[int(number)][field] = value
        return [(model, Params(**x)) for model, x in zip(self.candidates, parts, strict=True)]

    def _joined(self, choice: Any, chosen: Array, parts: Sequence[Params]) -> Params:
        fields = {f"{i}.{name}": x for i, part in enumerate(parts) for name, x in part.items()}
        return Params(choice=choice, chosen=chosen, **fields)

    def _winner(self, params: Params, compute: Callable[[VarianceModel, Params], PyTree]) -> PyTree:
        return _pick(params.chosen, [compute(*each) for each in self._each(params)])

    def _by_lane(self, params: Params, values: Sequence[Any]) -> np.ndarray:
        return np.select(list(np.asarray(params.chosen).T == 1), values, np.nan)

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        tables = [model.tabulate(own, panel)[0] for model, own in self._each(params)]
        labels = dict.fromkeys(label for table in tables for label in table)
        own = {x: self._by_lane(params, [t.get(x, np.nan) for t in tables]) for x in labels}
        return {"choice": params.choice, **own}, {}

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        counts = [model.count_parameters(own, panel) for model, own in self._each(params)]
        return self._by_lane(params, counts)

    def tail(self, params: Params, level: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        quantiles, means = zip(*(m.tail(own, level) for m, own in self._each(params)), strict=True)
        return self._by_lane(params, quantiles), self._by_lane(params, means)

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        def best(y: Array, inputs: Inputs, *fits: Solution) -> Solution:
            solutions, criteria = [], []
            rows = jnp.sum(inputs["mask"][self.presample_rows :], dtype=y.dtype)
            price = 2 if self.criterion == "aic" else jnp.log(rows)
            for model, solution in zip(self.candidates, fits, strict=True):
                window = VarianceWindow(model, y, inputs, None)
                if extra := self.presample_rows - model.presample_rows:
                    early = window.total(solution.params, options.differentiable, extra)
                    solution = solution._replace(loglik=solution.loglik + early)
                value = price * int(window.free.sum()) - 2 * solution.loglik
                criteria.append(jnp.where(has_estimate(solution.status), value, jnp.inf))
                solutions.append(solution)
            choice = jnp.argmin(jnp.stack(criteria))
            chosen = (jnp.arange(len(solutions)) == choice).astype(y.dtype)
            params = self._joined(choice.astype(y.dtype), chosen, [x.params for x in solutions])
            status, loglik = _pick(chosen, [(x.status, x.loglik) for x in solutions])
            return Solution(params, status, loglik, jnp.stack([x.steps for x in solutions]).sum())

        return windows.map(best, *(m.estimate_windows(windows, options) for m in self.candidates))

    def begin(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        return [model.begin(own, y, inputs) for model, own in self._each(params)]

    def condition(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        return [model.condition(own, y, inputs) for model, own in self._each(params)]

    def advance(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        pairs = zip(self._each(params), state, strict=True)
        moved = [model.advance(own, own_state, y, row) for (model, own), own_state in pairs]
        return [x[0] for x in moved], _pick(params.chosen, [x[1] for x in moved])

    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        pairs = zip(self._each(params), state, strict=True)
        found = [
            model.forecast(own, own_state, request, ahead) for (model, own), own_state in pairs
        ]
        wanted = {*self.targets, *request.targets}
        return _pick(
            params.chosen, [{k: x for k, x in each.items() if k in wanted} for each in found]
        )

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Conditional on the choice."""
        errors = [model.std_errors(own, y, inputs, options) for model, own in self._each(params)]
        return {
            kind: self._joined(params.choice * jnp.nan, params.chosen, [x[kind] for x in errors])
            for kind in errors[0]
        }

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return self._winner(params, lambda model, own: model.properties(own, y, inputs))

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        return self._winner(params, lambda model, own: model.loss(own, y, inputs, loss=loss))

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        return self._winner(params, lambda model, own: model.simulate(own, key, n, inputs))

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        return self._winner(params, lambda m, own: m.simulate_like(own, key, n, inputs, y, window))


def _pick(chosen: Array, trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[jnp.argmax(chosen)], *trees)
