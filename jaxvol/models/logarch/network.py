"""The network log-ARCH model of Mattera and Otto (2024)."""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxvol.backends.lanes import when
from jaxvol.checks import one_of, whole_number
from jaxvol.core.capabilities import OnNetwork
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.tunable import Tuned, tunable
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError, about_assets, among_windows
from jaxvol.models.logarch import qml, tsls
from jaxvol.models.logarch.base import LogSquareModel, LogSquareState
from jaxvol.models.logarch.design import Coverage, Design
from jaxvol.models.logarch.gaps import or_zero
from jaxvol.models.logarch.host import NetworkLogARCHHost
from jaxvol.networks import as_network
from jaxvol.networks.graphs import NetworkLike
from jaxvol.solvers.minimize import Loss
from jaxvol.solvers.status import Status, first_status


class NetworkLogARCH(OnNetwork, LogSquareModel):
    """A spatial autoregression of x = ln r², with one rho and each asset's own phi and gamma.

        (I - rho W) x_t = phi + gamma[1] x_{t-1} + ... + u_t

    The target "log_square" is the forecast m of x, and "variance" is exp(m + smear). A missing
    day has no equation, and as a lag or a neighbour it counts as the asset's mean in the window
    plus the panel's average deviation from its means over the 22 days before.

    `fit.fitted("same_day_variance")` is the model's own variance h, which also knows the
    neighbours' returns of that day and so is no forecast. "same_day_residuals" are r / sqrt(h).
    `fit.persistence` is the spectral radius of the companion matrix. Where assets times the longest
    lag exceed 128, it is good to about three decimals.

    Args:
        network: A rule of `jv.networks`, a graph or a labelled matrix. W is its weights divided
            by their spectral radius. The core functions take W itself, as `inputs={"W": W}`.
        estimator: "qml" is Gaussian quasi-likelihood with one error variance `sigma2`, and rho
            within ±0.999. It works with more assets than days, though "opg" standard errors need
            more days than parameters. "tsls" is the two-stage least squares of Mattera and Otto, on
            forward orthogonal deviations, with the lags and W x, ..., W¹⁰ x of the day before as
            instruments. Its estimates are noisy, they depend on the returns' units, and it uses
            only the days on which no asset is missing. It has no likelihood.
        memory: Spans such as (1, 5, 22, 66). The means over them of an asset's own x and of its
            neighbours' average replace the lags, with slopes that all assets share. They are
            named by span, as `gamma[22]` and `network_gamma[22]`. A window's first rows, as many as
            the longest span, only supply lags.
        rho: A value at which to hold rho; by default it is estimated. It may be traced.
        rebuild_every: In a backtest, the rows after which the next refit builds a new network
            from its own window. By default the first window's is held.
    """

    estimator: str = eqx.field(static=True)
    rho: float | Tuned | None = eqx.field(static=True)
    rebuild_every: int | None = eqx.field(static=True)

    joint: ClassVar[bool] = True
    constants: ClassVar[tuple[str, ...]] = ("W", "spectrum", "moments")
    shared: ClassVar[tuple[str, ...]] = ("rho", "network_gamma", "sigma2")

    def __init__(
        self,
        network: NetworkLike,
        estimator: str = "qml",
        *,
        lags: int = 1,
        memory: Sequence[int] | None = None,
        rho: float | Array | None = None,
        floor: float = 0.01,
        rebuild_every: int | None = None,
    ) -> None:
        self._settle(lags, memory, floor)
        self.network = as_network(network)
        self.estimator = one_of("estimator", estimator, ("qml", "tsls"))
        if estimator == "tsls" and memory is not None:
            raise InputError("the long-memory form is fitted by estimator='qml' only")
        held = tunable("rho", rho)
        if not (
            isinstance(held, Tuned | None) or (isinstance(held, Real) and abs(float(held)) < 1)
        ):
            raise InputError(f"rho must lie strictly between -1 and 1; got {rho!r}")
        self.rho = held if isinstance(held, Tuned | None) else float(held)
        self.rebuild_every = (
            None if rebuild_every is None else whole_number("rebuild_every", rebuild_every)
        )

    @property
    def _fixed_rho(self) -> Array | float | None:
        if not isinstance(self.rho, Tuned):
            return self.rho
        return jnp.where(jnp.abs(self.rho.value) < 1, self.rho.value, jnp.nan)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if self.estimator == "qml":
            return super().accepts(loss)
        if loss is not None:
            raise InputError(
                "estimator='tsls' solves moment conditions, so it takes no loss=; leave one out"
            )
        # Its deviations from the mean of later days have uncorrelated errors only if unweighted.
        return tuple(name for name in super().accepts(loss) if name != "sample_weight")

    def lane_bytes(self, rows: int, assets: int) -> int:
        powers = 8 * 4 * tsls.POWERS * assets**2 * (self.estimator == "tsls")
        return super().lane_bytes(rows, assets) + powers

    def for_kernels(self) -> Self:
        return dataclasses.replace(super().for_kernels(), rebuild_every=None)

    # On the host.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return NetworkLogARCHHost(self, panel, plan)

    def notices(self, params: Params, panel: Panel) -> list[str]:
        fitted, windows = np.isfinite(params.rho), len(params.rho)
        counts = np.isnan(params.phi[fitted]).sum(axis=0)
        trouble = "left out, because constant or too short"
        lines = about_assets(trouble, panel.assets, counts, windows)
        if unstable := int(np.sum(params.unstable == 1)):
            where = among_windows(unstable, windows)
            lines.append(f"unstable{where}: forecasts diverge as the horizon grows")
        return lines

    # On the device.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        """Like the engine, close up the rows in which nothing was observed."""
        y, inputs, _ = super().window(y, inputs)
        series, constants = self.split(inputs)
        order = jnp.argsort(~jnp.any(inputs["mask"], axis=1), stable=True)
        return y[order], {**{name: x[order] for name, x in series.items()}, **constants}, order

    def _weights(self, inputs: Inputs, dtype: Any) -> Array:
        if "W" not in inputs:
            raise InputError(
                "arrays have no labels to match a network to; pass inputs={'W': W}, such as "
                "jv.networks.weight_matrix(network, returns, normalize='spectral').to_numpy()"
            )
        weights = jnp.asarray(inputs["W"], dtype)
        assets = inputs["mask"].shape[-1] if "mask" in inputs else len(weights)
        if weights.shape != (assets, assets):
            raise InputError(f"W must have the shape {(assets, assets)}; got {weights.shape}")
        return weights

    def begin(self, params: Params, y: Array, inputs: Inputs) -> LogSquareState:
        state, (design, values) = super().begin(params, y, inputs), self._at(params, y, inputs)
        mean = design.mean(jnp.exp(design.unexplained(values) - values["phi"][None]))
        same_day = {
            "spatial": values["rho"] * jnp.asarray(design.weights),
            "same_day_smear": jnp.log(jnp.where(design.days > 0, mean, 1)),
        }
        return state._replace(values=state.values | same_day)

    def advance(
        self, params: Params, state: LogSquareState, y: Array, row: Inputs
    ) -> tuple[LogSquareState, dict[str, Array]]:
        moved, fitted = super().advance(params, state, y, row)
        m, values = fitted["log_square"], state.values
        surprise = values["spatial"] @ or_zero(moved.history[0] - m)
        variance = jnp.exp(m + surprise + values["same_day_smear"])
        same_day = {"same_day_variance": variance, "same_day_residuals": y / jnp.sqrt(variance)}
        return moved, fitted | same_day

    def summarize(self, x: Array, mask: Array) -> tuple[Coverage, Any]:
        """The part of an estimate that is the same for every network."""
        coverage = self._coverage(x, mask, {})
        moments = tsls.InstrumentMoments if self.estimator == "tsls" else qml.Moments
        return coverage, moments.of(Design.of(self.terms, x, mask, coverage.level, None, None))

    def _regress(
        self, x: Array, mask: Array, inputs: Inputs
    ) -> tuple[Coverage, Design, qml.Estimate]:
        if "moments" in inputs:
            shapes = jax.eval_shape(self.summarize, x, mask)
            unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1]
            coverage, moments = unravel(inputs["moments"])
        else:
            coverage, moments = self._coverage(x, mask, inputs), None
        design = self._design(x, mask, coverage.level, inputs)
        weights = design.weights
        assert weights is not None
        if self.estimator == "tsls":
            moments = tsls.InstrumentMoments.of(design) if moments is None else moments
            return coverage, design, tsls.estimate(moments, weights, self._fixed_rho)
        if moments is None:
            sums = qml.sums_of(design)
        else:
            sums = when(~design.is_complete, lambda: qml.sums_of(design), moments.sums(weights))
        found = qml.estimate(design, sums, self._jacobian(design, inputs), self._fixed_rho)[0]
        on_bound = (jnp.abs(found.slopes["rho"]) == qml.RHO_BOUND) & (self.rho is None)
        status = first_status((on_bound, Status.BOUNDARY), otherwise=0)
        return coverage, design, found._replace(status=status)

    def _errors(
        self, design: Design, values: dict[str, Array], inputs: Inputs
    ) -> dict[str, dict[str, Array]]:
        if self.estimator == "qml" or design.weights is None:
            return super()._errors(design, values, inputs)
        return tsls.std_errors(design, values, design.weights, self._fixed_rho)
