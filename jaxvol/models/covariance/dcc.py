"""Dynamic conditional correlation on a variance model of each asset."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.core.dynamics import Request
from jaxvol.core.estimator import SideBySide, Solution
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.solve import without_guesses
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs, Windows
from jaxvol.errors import InputError
from jaxvol.models.covariance import correlations
from jaxvol.models.covariance.base import Expected, Setting
from jaxvol.models.covariance.correlations import CorrelationModel, Correlations
from jaxvol.models.covariance.criteria import is_likelihood
from jaxvol.models.covariance.estimation import JointWindow
from jaxvol.models.covariance.matrices import Flags, Vector
from jaxvol.models.covariance.model import JointModel
from jaxvol.models.univariate.garch import GARCH
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, has_estimate

Memory = tuple[PyTree, Correlations]

_SECOND_STAGE = CorrelationModel()


class DCC(SideBySide, JointModel):
    """Engle's (2002) model, in two steps: each asset's variance, then the correlations.

        Q_t = (1 - dcc_alpha - dcc_beta) T + dcc_alpha z_{t-1} z_{t-1}' + dcc_beta Q_{t-1}

    z holds the standardised residuals and T is the window's mean of z z'. The correlations are Q_t
    scaled to a unit diagonal.

    Args:
        margin: The model of each asset, `GARCH()` by default. It has normal shocks and a constant
            or zero mean, and is fitted on the asset's own days, just as it would be alone.
    """

    margin: VarianceModel = eqx.field(static=True)

    shared: ClassVar[tuple[str, ...]] = tuple(correlations.FREE_ENTRIES)
    constants: ClassVar[tuple[str, ...]] = ("target_correlation",)

    def __init__(self, margin: VarianceModel | None = None) -> None:
        self.margin = margin = GARCH() if margin is None else margin
        if not isinstance(margin, VarianceModel) or margin.requires != ("returns",):
            raise InputError(f"margin must be a variance model such as jv.GJR(); got {margin!r}")
        if margin.dist != "normal" or margin.mean not in ("constant", "zero"):
            raise InputError(
                f"DCC needs a margin with dist='normal' and a constant or zero mean; got {margin!r}"
            )

    @property
    def targets(self) -> tuple[str, ...]:
        return (*super().targets, "correlation")

    @property
    def presample_rows(self) -> int:
        return 0

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if not is_likelihood(loss):
            raise InputError(f"DCC is fitted by its likelihood, 'qlike'; got loss={loss!r}")
        return ()

    def free_entries(self) -> dict[str, np.ndarray]:
        return correlations.FREE_ENTRIES

    def starts(self) -> list[dict[str, Any]]:
        return _SECOND_STAGE.starts()

    def budgets(self, setting: Setting) -> list[dict[str, Any]]:
        return _SECOND_STAGE.budgets(setting)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.margin.layout({}).parameters)

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        each = np.isnan(self.margin.fixed_vector(self.margin.layout({}))).sum()
        return each * np.sum(params.left_out == 0, axis=1) + len(self.shared)

    def width(self, params: Params, inputs: Inputs) -> int:
        return len(params[self.other_parameters[0]])

    # The margins.

    def _own(self, params: Params) -> Params:
        return Params(**{name: params[name] for name in self.other_parameters})

    def _columns(self, y: Array, mask: Array) -> tuple[Array, Inputs]:
        """Each asset's own days, with the gaps closed."""
        return jax.vmap(lambda y, mask: self.margin.window(y, {"mask": mask})[:2], 1)(y, mask)

    def _step(
        self, params: Params, states: PyTree, y: Vector, seen: Flags
    ) -> tuple[PyTree, Expected]:
        return jax.vmap(self.margin.advance_if_observed)(
            self._own(params), states, y, {"mask": seen}
        )

    def _standardized(self, params: Params, y: Array, mask: Array) -> tuple[PyTree, Array, Array]:
        """The margins' first states, then the standardised returns and their variances."""
        first = jax.vmap(self.margin.begin)(self._own(params), *self._columns(y, mask))
        paths = lax.scan(lambda states, row: self._step(params, states, *row), first, (y, mask))[1]
        variance = jnp.where(mask, paths["variance"], 1)
        return first, jnp.where(mask, y - paths["mean"], 0) * lax.rsqrt(variance), variance

    # The recursion.

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Memory:
        seen = inputs["mask"] & setting.usable[None]
        states, z, _ = self._standardized(params, y, seen)
        return states, Correlations.of(z, seen, inputs)

    def predict(self, params: Params, setting: Setting, memory: Memory) -> Expected:
        usable = setting.usable
        own = self._step(params, memory[0], jnp.zeros_like(setting.level[0]), usable)[1]
        expected = memory[1].forecast(jnp.where(usable, own["variance"], 1), usable)
        return {**expected, "mean": jnp.where(usable, own["mean"], 0)}

    def absorb(
        self, params: Params, setting: Setting, memory: Memory, y: Vector, seen: Flags
    ) -> Memory:
        states, own = self._step(params, memory[0], y, seen)
        z = jnp.where(seen, y - own["mean"], 0) * lax.rsqrt(jnp.where(seen, own["variance"], 1))
        return states, memory[1].after(params, z, seen, setting.usable)

    def drift(self, params: Params, setting: Setting, memory: Memory) -> Memory:
        """Only the correlations drift here: the margins make their own forecasts in `expect`."""
        return memory[0], memory[1].drifted(params)

    def expect(
        self, params: Params, setting: Setting, memory: Memory, request: Request
    ) -> Expected:
        found = super().expect(params, setting, memory, request)
        asked = dataclasses.replace(request, targets=("variance",))
        variance = jax.vmap(
            lambda own, state: self.margin.forecast(own, state, asked, {})["variance"], out_axes=1
        )(self._own(params), memory[0])
        sd = jnp.sqrt(variance)
        covariance = found["correlation"] * (sd[:, :, None] * sd[:, None])
        return {**found, "variance": variance, "covariance": covariance}

    # Estimation.

    def _second_stage(self, params: Params, y: Array, inputs: Inputs) -> tuple[JointWindow, Array]:
        """Also the part of the log-likelihood that standardising the returns takes away."""
        seen = inputs["mask"] & (params.left_out == 0)[None]
        _, z, variance = self._standardized(params, y, seen)
        stage = JointWindow(_SECOND_STAGE, z, {**inputs, "mask": seen}, None, params.left_out)
        return stage, -jnp.sum(jnp.log(variance)) / 2

    def _margins(self, windows: Windows, options: Options) -> Solution:
        """Every asset of every window is a lane. Gives (windows, assets, ...)."""
        y, inputs = windows.map(lambda y, inputs: self._columns(y, inputs["mask"]))
        lanes = windows.repeated(y.shape[1]).replace(
            y=y.ravel(),
            series={},
            constants={},
            own={},
            start=windows.rows * jnp.arange(y.size // windows.rows, dtype=np.int32),
            length=jnp.sum(inputs["mask"], axis=2, dtype=np.int32).ravel(),
        )
        found = jax.vmap(without_guesses)(self.margin.estimate_windows(lanes, options))
        return jax.tree.map(lambda x: x.reshape(*y.shape[:2], *x.shape[1:]), found)

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        options = dataclasses.replace(options, loss=None)

        def correlate(
            y: Array, inputs: Inputs, warm: Array, margins: Solution
        ) -> tuple[Solution, Array]:
            left_out = jnp.where(has_estimate(margins.status), 0, margins.status).astype(y.dtype)
            stage, jacobian = self._second_stage(
                Params(**margins.params, left_out=left_out), y, inputs
            )
            shared, warm = stage.solve(options, warm)
            worst = jnp.max(jnp.where(margins.status == int(Status.MAX_STEPS), margins.status, 0))
            solution = Solution(
                Params(**margins.params, **shared.params),
                jnp.maximum(shared.status, worst),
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
            lambda column: self.margin.std_errors(column[0], column[1], column[2], Options()),
            (self._own(params), *self._columns(y, inputs["mask"])),
        )
        shared = self._second_stage(params, y, inputs)[0].std_errors(params)
        return {kind: Params(**own[kind], **errors) for kind, errors in shared.items()}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return {"correlation_persistence": params.dcc_alpha + params.dcc_beta} | jax.vmap(
            self.margin.properties
        )(self._own(params), *self._columns(y, inputs["mask"]))
