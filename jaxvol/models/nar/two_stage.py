"""Step 1 as a model, on which those that use other markets build."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.backends.lanes import fold
from jaxvol.checks import one_of
from jaxvol.core.arrays import cast
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host, Table
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar.first_step import FirstStep, Margin, Shapes
from jaxvol.models.nar.host import MarketHost
from jaxvol.models.nar.mean_model import BURN_IN, MeanModel
from jaxvol.models.nar.orders import OrderSearch
from jaxvol.models.univariate.select import Select
from jaxvol.solvers.minimize import Loss, Options

MarginLike = VarianceModel | Select | Sequence[VarianceModel] | None


def _hashable(margin: MarginLike) -> Any:
    return tuple(margin) if isinstance(margin, list) else margin


class Filter(NamedTuple):
    own: PyTree
    others: PyTree


class ARMAGARCH(MeanModel):
    """The ARMA(p, q)-GARCH(1, g) with skewed-t errors, p, q, g in {0, 1}, of lowest AIC.

        r_t = mu + ar r_{t-1} + ma e_{t-1} + e_t,    h_t = omega + alpha e_{t-1}^2 + beta h_{t-1}

    It forecasts the mean return. Every order conditions on the first return, so that the eight
    likelihoods cover the same days, and they share one start-up variance. A term that the
    chosen order lacks is reported as 0.

    Args:
        margin: Each market's own model, in place of the eight orders: a variance model such as
            `GJR(mean=ARMA(1, 0), dist="t")`, a list of them to choose from, or a `Select`.
        criterion: "aic" or "bic", to choose among the eight orders or a list of margins.
    """

    margin: MarginLike = eqx.field(static=True, default=None, kw_only=True, converter=_hashable)
    criterion: str = eqx.field(static=True, default="aic", kw_only=True)

    constants: ClassVar[tuple[str, ...]] = ("own_fit",)
    hidden: ClassVar[tuple[str, ...]] = ("first_variance", "first_state")

    def __check_init__(self) -> None:
        one_of("criterion", self.criterion, ("aic", "bic"))
        margin = self.margin
        if margin is None:
            return
        listed = margin if isinstance(margin, tuple) else getattr(margin, "candidates", (margin,))
        if not listed or not all(
            isinstance(x, VarianceModel)
            and x.requires == ("returns",)
            and not (x.constants or jax.tree.leaves(x))
            for x in listed
        ):
            raise InputError(
                "margin must be a variance model of returns alone, such as jv.GJR(), that holds "
                f"no arrays, a list of them or a jv.Select; got {margin!r}"
            )
        if self.criterion != "aic" and not isinstance(margin, tuple):
            raise InputError(
                "criterion= chooses among the default orders or a list of margins; leave it out"
            )

    @property
    def first_step(self) -> FirstStep:
        if self.margin is None:
            return OrderSearch(self.criterion)
        if isinstance(self.margin, VarianceModel | Select):
            return Margin(self.margin)
        return Margin(Select(self.margin, self.criterion))

    @property
    def presample_rows(self) -> int:
        return self.first_step.model.presample_rows

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return self.first_step.model.uses_optimizer(None, ())

    # On the host.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return MarketHost(self, panel, plan)

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return self.first_step.count_parameters(params, panel)

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        first = self.first_step.shapes
        second = Params(**{name: x for name, x in params.items() if name not in first})
        return self.first_step.tabulate(params, panel) | super().tabulate(second, panel)[0], {}

    # What a model that uses other markets replaces.

    def others(self, inputs: Inputs) -> PyTree:
        """What the filter holds of the other markets."""
        return ()

    def second_shapes(self, markets: int, inputs: Inputs) -> Shapes:
        """The parameters that it adds to step 1's."""
        return {}

    def second_stage(
        self, params: Params, y: Array, mean: Array, sigma: Array, inputs: Inputs
    ) -> tuple[Params, Array]:
        """Add to step 1's parameters, given its paths. Also returns the final fitted means."""
        return params, mean

    def adjust(self, params: Params, mean: Array, sigma: Array, others: PyTree, row: Inputs) -> Any:
        """The forecast of one day's return, given step 1's."""
        return mean

    # On the device.

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: None = None
    ) -> tuple[Solution, None]:
        # An optimiser that is given to `jv.solve` has nothing to do but step 1.
        if "own_fit" in inputs and not (options.differentiable and options.optimizer is not None):
            params, status = self.first_step.unpack(inputs["own_fit"])
        else:
            params, status = self.estimate_first(y, inputs, options)[:2]
        return self.estimate_second(params, status, y, inputs), None

    def estimate_first(self, y: Array, inputs: Inputs, options: Options) -> Solution:
        own = {name: x for name, x in inputs.items() if name in ("mask", "sample_weight")}
        return self.first_step.estimate(y, own, options)[0]

    def estimate_second(self, params: Params, status: Array, y: Array, inputs: Inputs) -> Solution:
        mean, variance = self.first_step.moments(params, y)
        params, mean = self.second_stage(params, y, mean, jnp.sqrt(variance), inputs)
        loglik = self._loglik(params, y, mean, variance, inputs)[0]
        return Solution(params, status, loglik, jnp.int32(0))

    def _loglik(
        self, params: Params, y: Array, mean: Array, variance: Array, inputs: Inputs
    ) -> tuple[Array, Array]:
        """Also the sum of the rows' weights."""
        weights = self.row_weights(inputs, y.dtype)
        shocks, variance = jnp.where(weights > 0, y - mean, 0), jnp.where(weights > 0, variance, 1)
        z = shocks / jnp.sqrt(variance)
        density = self.first_step.chosen(params, lambda m, own: m.distribution.log_density(own, z))
        return weights @ (density - jnp.log(variance) / 2), jnp.sum(weights)

    def begin(self, params: Params, y: Array, inputs: Inputs) -> Filter:
        step = self.first_step
        return Filter(step.begin(step.completed(params, y, inputs)), self.others(inputs))

    def advance(
        self, params: Params, state: Filter, y: Array, row: Inputs
    ) -> tuple[Filter, dict[str, Array]]:
        own, mean, variance = self.first_step.advance(params, state.own, y)
        mean = self.adjust(params, mean, jnp.sqrt(variance), state.others, row)
        return state._replace(own=own), {"mean": mean, "variance": variance}

    def condition(self, params: Params, y: Array, inputs: Inputs) -> Filter:
        state, length = self.begin(params, y, inputs), jnp.sum(inputs["mask"], dtype=np.int32)
        own = fold(lambda *x: self.first_step.advance(params, *x)[0], state.own, y, length=length)
        return state._replace(own=own)

    def forecast(
        self, params: Params, state: Filter, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        """Other markets inform the next session only; later ones follow the ARMA recursion."""
        # A session that is under way comes before the next opening, and its return is unknown.
        skipped = jnp.minimum(jnp.asarray(ahead.get("under_way", 0)).astype(np.int32), 1)
        last, step = max(request.horizons), self.first_step
        every = tuple(range(1, last + 1 + ("under_way" in ahead)))
        paths = step.outlook(params, state.own, dataclasses.replace(request, horizons=every))
        mean, variance = (jax.lax.dynamic_slice_in_dim(x, skipped, last) for x in paths)
        row = {**ahead, **{name: ahead[name][0] for name in self.known_ahead if name in ahead}}
        news = self.adjust(params, mean[0], jnp.sqrt(variance[0]), state.others, row) - mean[0]
        echo = step.chosen(params, lambda m, own: m.arma.impulse_response(own, last, mean.dtype))
        return {
            "mean": request.pick(mean + news * echo),
            "residual_variance": request.pick(variance),
        }

    # For users of the core.

    def checked(self, params: Params, inputs: Inputs, dtype: Any, *markets: int) -> Params:
        """At their full shapes, with a leading axis if a number of `markets` is given."""
        first, name = self.first_step, type(self).__name__
        count = markets[0] if markets else len(inputs.get("first_days", ()))
        needed = first.model_shapes | self.second_shapes(count, inputs)
        shapes = first.extras | needed
        if unknown := sorted(set(params) - set(shapes)):
            raise InputError(f"{name} has no parameter {unknown} with these inputs")
        if missing := [field for field in needed if field not in params]:
            raise InputError(f"the parameters of {name} lack {missing}")
        found = {}
        for field, x in cast(params, dtype).items():
            shape = (*markets, *shapes[field])
            if x.shape not in ((), shapes[field], shape):
                raise InputError(f"{field} must have the shape {shape}; got {x.shape}")
            found[field] = jnp.broadcast_to(x, shape)
        return Params(**found)

    def loglik_at(self, params: Params, y: Array, inputs: Inputs) -> tuple[Array, Array]:
        paths = self.run(params, self.begin(params, y, inputs), y, inputs)[1]
        return self._loglik(params, y, paths["mean"], paths["variance"], inputs)

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean negative log-likelihood under step 1's distribution, at the final means."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        total, size = self.loglik_at(self.checked(params, inputs, y.dtype), y, inputs)
        return -total / size

    def noise(self, params: Params, key: Array, n: int) -> Array:
        dtype = jax.tree.leaves(params)[0].dtype
        return self.first_step.chosen(
            params, lambda model, own: model.distribution.sample(own, key, (BURN_IN + n,), dtype)
        )

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        params = self.checked(params, {}, jnp.result_type(*jax.tree.leaves(params), float))
        return self.first_step.returns(params, self.noise(params, key, n))[BURN_IN:]
