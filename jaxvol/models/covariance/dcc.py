"""Dynamic conditional correlation on a variance model of each asset."""

import dataclasses
from collections.abc import Collection
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxvol.checks import one_of
from jaxvol.core.estimator import SideBySide, Solution
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Fixed, freeze
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.simulation import Expected
from jaxvol.core.solve import without_guesses
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.vector import as_vector
from jaxvol.core.windows import Inputs, Windows
from jaxvol.errors import InputError
from jaxvol.models.covariance import correlations
from jaxvol.models.covariance.composite import PairModel, in_pairs
from jaxvol.models.covariance.correlations import (
    CorrelationModel,
    Correlations,
    WideCorrelationModel,
)
from jaxvol.models.covariance.criteria import LOSSES, day_weight, is_likelihood
from jaxvol.models.covariance.estimation import JointWindow
from jaxvol.models.covariance.gaps import mean_squares, second_moments
from jaxvol.models.covariance.matrices import Flags, Vector, diagonal
from jaxvol.models.covariance.model import Reshape
from jaxvol.models.covariance.setting import GAP_FREE, Setting
from jaxvol.models.covariance.shrinkage import shrunk_correlation
from jaxvol.models.univariate.garch import GARCH
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status, has_estimate

Memory = tuple[PyTree, Correlations]

# From this many assets on, the full likelihood is slow and pulls dcc_alpha towards 0.
_WIDE_PANEL = 100
# The shocks at which a margin's distribution function is tabulated.
_GRID = np.sinh(np.linspace(-5, 5, 2001))


class DCC(SideBySide, correlations.OnCorrelations):
    """Engle's (2002) model, in two steps: each asset's variance, then the correlations.

        Q_t = (1 - dcc_alpha - dcc_beta) T + dcc_alpha z_{t-1} z_{t-1}' + dcc_beta Q_{t-1}

    z holds the standardised residuals and T is the window's mean of z z'. The correlations are Q_t
    scaled to a unit diagonal. A `penalty` sees dcc_alpha and dcc_beta alone.

    For hundreds of assets Engle, Ledoit and Wolf (2019) use `method="composite"` and
    `target="shrunk"`. `PanelCovariance` is made for such panels.

    Args:
        margin: The model of each asset, `GARCH()` by default, with any distribution and mean. It
            is fitted on the asset's own days, just as it would be alone.
        method: How dcc_alpha and dcc_beta are fitted. "full" takes the Gaussian likelihood of all
            the assets. "composite" sums those of two pairs for each asset, whose cost grows only
            with the number of assets; the fit then reports no log-likelihood.
        target: "sample" is the T above. "shrunk" shrinks its eigenvalues nonlinearly, which also
            allows more assets than days.
        fixed: Values for "dcc_alpha" or "dcc_beta", which are then not estimated. With both at 0
            this is Bollerslev's (1990) constant correlation. The margin has its own `fixed`.
    """

    margin: VarianceModel = eqx.field(static=True)
    method: str = eqx.field(static=True)
    target: str = eqx.field(static=True)

    shared: ClassVar[tuple[str, ...]] = tuple(correlations.BUDGET)

    def __init__(
        self,
        margin: VarianceModel | None = None,
        method: str = "full",
        target: str = "sample",
        *,
        fixed: Fixed = None,
    ) -> None:
        self.fixed = freeze(fixed)
        self.margin = margin = GARCH() if margin is None else margin
        if not isinstance(margin, VarianceModel) or margin.requires != ("returns",):
            raise InputError(f"margin must be a variance model such as jv.GJR(); got {margin!r}")
        self.method = one_of("method", method, ("full", "composite"))
        self.target = one_of("target", target, ("sample", "shrunk"))

    @property
    def targets(self) -> tuple[str, ...]:
        lasting_shocks = self.margin.arma.p + self.margin.arma.q > 0
        return (*super().targets, "correlation", *["cumulative_variance"] * lasting_shocks)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if loss is not None and loss not in LOSSES:
            raise InputError(
                "DCC fits its variances and its correlations apart, so its loss is 'likelihood', "
                f"'qlike' or 'mse', and not a function of the whole matrix; got loss={loss!r}"
            )
        return ("sample_weight",)

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return super().uses_optimizer(loss, given) or self.margin.uses_optimizer(loss, given)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.margin.layout({}).parameters)

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        assets = np.sum(params.left_out == 0, axis=1)
        return assets * self.margin._free_count({}) + self._free_count({})

    def width(self, params: Params, inputs: Inputs) -> int:
        return len(params[self.other_parameters[0]])

    def notices(self, params: Params, panel: Panel) -> list[str]:
        lines, assets = super().notices(params, panel), len(panel.assets)
        if (self.method, self.target) == ("full", "sample") and assets >= _WIDE_PANEL:
            lines.append(
                f"on {assets} assets DCC is slow, its target is noisy and its correlations hardly "
                "move; use jv.PanelCovariance(), or DCC(method='composite', target='shrunk')"
            )
        return lines

    def tail(self, params: Params, level: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        return self.margin.tail(self._own(params), level)

    # The margins.

    def _own(self, params: Params) -> Params:
        return Params(**{name: params[name] for name in self.other_parameters})

    def _columns(self, y: Array, mask: Array, weight: Array | None = None) -> tuple[Array, Inputs]:
        """Each asset's own days, with the gaps closed."""
        inputs = {"mask": mask} | ({} if weight is None else {"sample_weight": weight})
        return jax.vmap(lambda y, inputs: self.margin.window(y, inputs)[:2], 1)(y, inputs)

    def _margin_options(self, options: Options) -> Options:
        same = self.margin.dist == "normal" and is_likelihood(options.loss)
        return dataclasses.replace(options, loss=None if same else options.loss, penalty=None)

    def shock_law(self, params: Params) -> Reshape | None:
        """A normal copula joins the margins' own distributions."""
        if self.margin.dist == "normal":
            return None
        grid = _GRID.astype(params.dcc_alpha.dtype)

        def distribution_function(own: Params) -> Array:
            density = jax.vmap(self.margin.distribution.log_density, (None, 0))(
                own, jnp.asarray(grid)
            )
            mass = jnp.exp(density) * np.gradient(grid)
            return (jnp.cumsum(mass) - mass / 2) / jnp.sum(mass)

        table = jax.vmap(distribution_function)(self._own(params))
        return lambda z: jax.vmap(jnp.interp, (0, 0, None))(jax.scipy.special.ndtr(z), table, grid)

    def _step(
        self, params: Params, states: PyTree, y: Vector, seen: Flags
    ) -> tuple[PyTree, Expected]:
        return jax.vmap(self.margin.advance_if_observed)(
            self._own(params), states, y, {"mask": seen}
        )

    def _residuals(self, own: Expected, y: Array, seen: Array) -> tuple[Array, Array, Array]:
        """The standardised returns, their variances, and where there is one."""
        if self.margin.arma.p:  # An AR mean only conditions on its first days.
            seen &= ~jnp.isnan(own["variance"])
        variance = jnp.where(seen, own["variance"], 1)
        return jnp.where(seen, y - own["mean"], 0) * lax.rsqrt(variance), variance, seen

    def _standardized(
        self, params: Params, y: Array, mask: Array
    ) -> tuple[PyTree, Array, Array, Array]:
        """The margins' first states, then the window's `_residuals`."""
        first = jax.vmap(self.margin.begin)(self._own(params), *self._columns(y, mask))
        paths = lax.scan(lambda states, row: self._step(params, states, *row), first, (y, mask))[1]
        return first, *self._residuals(paths, y, mask)

    def _with_target(self, z: Array, seen: Array, inputs: Inputs) -> Inputs:
        if self.target == "sample" or "target_correlation" in inputs:
            return inputs
        days, usable = jnp.sum(jnp.any(seen, axis=1)), jnp.any(seen, axis=0)
        target = shrunk_correlation(second_moments(z, seen, GAP_FREE in inputs), days, usable)
        return {**inputs, "target_correlation": target}

    # The recursion.

    def moments(self, y: Array, seen: Array, gap_free: bool = False) -> Array:
        return jnp.diag(mean_squares(y, seen))

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Memory:
        seen = inputs["mask"] & setting.usable[None]
        states, z, _, seen = self._standardized(params, y, seen)
        return states, Correlations.of(z, seen, self._with_target(z, seen, inputs))

    def predict(self, params: Params, setting: Setting, memory: Memory) -> Expected:
        usable = setting.usable
        own = self._step(params, memory[0], jnp.zeros_like(setting.level[0]), usable)[1]
        variance, known = jnp.where(usable, own["variance"], 1), {}
        if self.margin.arma.p:
            usable &= ~jnp.isnan(variance)
            variance = jnp.where(usable, variance, diagonal(setting.level))
            known["known"] = usable.astype(variance.dtype)
        expected = memory[1].forecast(variance, setting.usable)
        return {**expected, **known, "mean": jnp.where(usable, own["mean"], 0)}

    def absorb(
        self, params: Params, setting: Setting, memory: Memory, y: Vector, seen: Flags
    ) -> Memory:
        states, own = self._step(params, memory[0], y, seen)
        z, _, seen = self._residuals(own, y, seen)
        moved = memory[1].after(params, setting, z, seen)
        if self.margin.arma.p:
            moved = jax.tree.map(lambda a, b: jnp.where(jnp.any(seen), a, b), moved, memory[1])
        return states, moved

    def drift(self, params: Params, setting: Setting, memory: Memory) -> Memory:
        """Only the correlations drift here: the margins make their own forecasts in `expect`."""
        return memory[0], memory[1].drifted(params)

    def expect(
        self, params: Params, setting: Setting, memory: Memory, request: Request
    ) -> Expected:
        found = super().expect(params, setting, memory, request)
        own = self._margin_forecasts(params, memory, request)
        sd = jnp.sqrt(own["variance"])
        return {**found, **own, "covariance": found["correlation"] * (sd[:, :, None] * sd[:, None])}

    def _simulated(
        self, params: Params, setting: Setting, memory: Memory, request: Request
    ) -> Expected:
        found = super()._simulated(params, setting, memory, request)
        if "cumulative_variance" not in self.targets:
            return found
        # The paths' means hold the variance of each day's shock, but not what earlier shocks add.
        own = self._margin_forecasts(params, memory, request)
        sd = jnp.sqrt(own["variance"] / found["variance"])
        return {**found, **own, "covariance": found["covariance"] * (sd[:, :, None] * sd[:, None])}

    def _margin_forecasts(self, params: Params, memory: Memory, request: Request) -> Expected:
        names = {"variance", "mean", "cumulative_variance"} & set(self.targets)
        asked = dataclasses.replace(request, targets=("variance",))
        found = jax.vmap(
            lambda own, state: self.margin.forecast(own, state, asked, {}), out_axes=1
        )(self._own(params), memory[0])
        return {name: found[name] for name in sorted(names)}

    # Estimation.

    def _second_stage(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> tuple[JointWindow, Array]:
        """Also the part of the log-likelihood that standardising the returns takes away."""
        seen = inputs["mask"] & (params.left_out == 0)[None]
        _, z, variance, seen = self._standardized(params, y, seen)
        inputs, loss, penalty = {**inputs, "mask": seen}, options.loss, options.penalty
        if loss == "mse":
            inputs["scale"] = jnp.sqrt(variance)
        if self._by_pairs(y):
            sums, pairs, left_out = in_pairs(z, inputs)
            stage = JointWindow(PairModel(fixed=self.fixed), sums, pairs, loss, left_out, penalty)
            return stage, jnp.full((), jnp.nan, y.dtype)
        model = (CorrelationModel if self.target == "sample" else WideCorrelationModel)(
            fixed=self.fixed
        )
        inputs = self._with_target(z, seen, inputs)
        logs = jnp.sum(jnp.log(variance), axis=1)
        if "sample_weight" in inputs:
            logs *= day_weight(inputs["sample_weight"], seen)
        return JointWindow(model, z, inputs, loss, params.left_out, penalty), -jnp.sum(logs) / 2

    def _by_pairs(self, y: Array) -> bool:
        return self.method == "composite" and y.shape[1] > 2

    def _margins(self, windows: Windows, options: Options) -> Solution:
        """Every asset of every window is a lane. Gives (windows, assets, ...)."""
        y, inputs = windows.map(
            lambda y, inputs: self._columns(y, inputs["mask"], inputs.get("sample_weight"))
        )
        lanes = windows.repeated(y.shape[1]).replace(
            y=y.ravel(),
            series={name: x.ravel() for name, x in inputs.items() if name != "mask"},
            by_age=None,
            constants={},
            own={},
            start=windows.rows * jnp.arange(y.size // windows.rows, dtype=np.int32),
            length=jnp.sum(inputs["mask"], axis=2, dtype=np.int32).ravel(),
        )
        found = jax.vmap(without_guesses)(
            self.margin.estimate_windows(lanes, self._margin_options(options))
        )
        return jax.tree.map(lambda x: x.reshape(*y.shape[:2], *x.shape[1:]), found)

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        def correlate(
            y: Array, inputs: Inputs, warm: Array, margins: Solution
        ) -> tuple[Solution, Array]:
            left_out = jnp.where(has_estimate(margins.status), 0, margins.status).astype(y.dtype)
            stage, jacobian = self._second_stage(
                Params(**margins.params, left_out=left_out), y, inputs, options
            )
            shared, warm = stage.solve(options, warm)
            worst = jnp.max(jnp.where(margins.status == int(Status.MAX_STEPS), margins.status, 0))
            days, usable = jnp.sum(jnp.any(inputs["mask"], axis=1)), jnp.sum(left_out == 0)
            singular = (self.target == "sample") & (days <= usable)
            found = {name: shared.params[name] for name in self.shared}
            solution = Solution(
                Params(**margins.params, **found, left_out=left_out),
                first_status(
                    (singular, Status.TOO_SHORT), otherwise=jnp.maximum(shared.status, worst)
                ),
                shared.loglik + jacobian,
                shared.steps,
            )
            return solution, warm

        return windows.in_chains(correlate, self.cold_start, self._margins(windows, options))

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Those of the correlation parameters take the margins and the target as known."""
        own = lax.map(
            lambda x: self.margin.std_errors(x[0], x[1], x[2], self._margin_options(options)),
            (self._own(params), *self._columns(y, inputs["mask"], inputs.get("sample_weight"))),
        )
        shared = self._second_stage(params, y, inputs, options)[0].std_errors(params)
        unknown = Params(**dict.fromkeys(self.shared, jnp.nan * params.dcc_alpha))
        shared = shared or dict.fromkeys(own, unknown)
        # Pairs overlap, and other margins make the Gaussian second step a quasi-likelihood.
        exact = not self._by_pairs(y) and self.margin.dist == "normal"
        return {
            kind: Params(**own[kind], **{**errors, "left_out": params.left_out})
            for kind, errors in shared.items()
            if exact or kind == "robust"
        }

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return {"correlation_persistence": params.dcc_alpha + params.dcc_beta} | jax.vmap(
            self.margin.properties
        )(self._own(params), *self._columns(y, inputs["mask"]))

    def to_vector(self, params: Params, *, scale: ArrayLike = 1.0) -> Array:
        """The free shared parameters, and then those of each asset's margin in turn."""
        shared = super().to_vector(Params(**{name: params[name] for name in self.shared}))
        own = jax.vmap(lambda own: self.margin.to_vector(own, scale=scale))(self._own(params))
        return jnp.concatenate([shared, own.ravel()])

    def from_vector(
        self, x: Array, inputs: Inputs | None = None, *, scale: ArrayLike = 1.0
    ) -> Params:
        shared, each = self._free_count({}), self.margin._free_count({})
        if each:
            assets = max((np.size(x) - shared) // each, 1)
        else:  # The vector's length then says nothing of the number of assets.
            assets = super().width(Params(), inputs or {})
        x = as_vector(self, x, shared + assets * each)
        rows = x[shared:].reshape(assets, each)
        own = jax.vmap(lambda row: self.margin.from_vector(row, scale=scale))(rows)
        return Params(**own, **super().from_vector(x[:shared]))
