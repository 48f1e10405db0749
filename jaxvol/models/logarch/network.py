"""The network log-ARCH model of Mattera and Otto (2024)."""

import dataclasses
import weakref
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxvol.backends.lanes import when
from jaxvol.checks import one_of, whole_number
from jaxvol.errors import InputError, about_assets, among_windows, warn
from jaxvol.models.logarch import qml, tsls
from jaxvol.models.logarch.base import LogSquareModel
from jaxvol.models.logarch.design import Coverage, Design
from jaxvol.models.panel import Panel, Schedule, Window
from jaxvol.models.params import Params
from jaxvol.models.protocol import FirstStage, Inputs, Solution, Table
from jaxvol.networks import Network, Threshold, as_network, normalize_spectral
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status

_MOST_SHARED_BYTES = 1 << 26
_NETWORKS_KEPT = 4

_shared_moments: dict[Any, np.ndarray] = {}
"""For each live panel of returns, so that the networks of one backtest find them only once."""


class NetworkLogARCH(LogSquareModel):
    """A spatial autoregression of x = ln r², with one rho and each asset's own phi and gamma.

        (I - rho W) x_t = phi + gamma[1] x_{t-1} + ... + u_t

    The target "log_square" is the forecast m of x, and "variance" is exp(m + smear). A missing
    day has no equation, and as a lag or a neighbour it counts as the asset's mean in the window
    plus the panel's average deviation from its means over the 22 days before.

    Args:
        network: A rule of `jv.networks`, a graph or a labelled matrix. W is its weights divided
            by their spectral radius. The core functions take W itself, as `inputs={"W": W}`.
        estimator: "qml", Gaussian quasi-likelihood; or "tsls", the two-stage least squares of
            Mattera and Otto, which is for replicating them. Its estimates are noisy, they depend
            on the returns' units, and it uses only the days on which no asset is missing.
        lags: The order of the autoregression.
        memory: Spans such as (1, 5, 22, 66). The means over them of an asset's own x and of its
            neighbours' average replace the lags, with slopes that all assets share.
        rho: A value at which to hold rho; by default it is estimated.
        floor: r² is raised to this quantile of the window's non-zero squares. 0 replaces exact
            zeros only, by the smallest of those.
        rebuild_every: In a backtest, the rows after which the next refit builds a new network
            from its own window. By default the first window's is held.
    """

    network: Network = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    rho: float | None = eqx.field(static=True)
    rebuild_every: int | None = eqx.field(static=True)

    joint: ClassVar[bool] = True
    constants: ClassVar[tuple[str, ...]] = ("W", "spectrum", "moments")
    shared: ClassVar[tuple[str, ...]] = ("rho", "network_gamma", "sigma2")

    def __init__(
        self,
        network: Any,
        estimator: str = "qml",
        *,
        lags: int = 1,
        memory: Sequence[int] | None = None,
        rho: float | None = None,
        floor: float = 0.01,
        rebuild_every: int | None = None,
    ) -> None:
        self._settle(lags, memory, floor)
        self.network = as_network(network)
        self.estimator = one_of("estimator", estimator, ("qml", "tsls"))
        if estimator == "tsls" and memory is not None:
            raise InputError("the long-memory form is fitted by estimator='qml' only")
        if rho is not None and not (isinstance(rho, Real) and abs(rho) < 1):
            raise InputError(f"rho must lie strictly between -1 and 1; got {rho!r}")
        self.rho = None if rho is None else float(rho)
        self.rebuild_every = (
            None if rebuild_every is None else whole_number("rebuild_every", rebuild_every)
        )

    @property
    def _fixed_rho(self) -> float | None:
        return self.rho

    @property
    def _stage(self) -> "_MomentStage":
        return _MomentStage(self.lags, None, self.floor, self.estimator)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if loss is not None and self.estimator == "tsls":
            raise InputError("estimator='tsls' takes no loss=; leave out one of the two")
        return super().accepts(loss)

    def lane_bytes(self, rows: int, assets: int) -> int:
        powers = 8 * 4 * tsls.POWERS * assets**2 * (self.estimator == "tsls")
        return super().lane_bytes(rows, assets) + powers

    def for_kernels(self) -> "NetworkLogARCH":
        """W is an input, so models that differ only in their networks share compiled code."""
        return dataclasses.replace(self, network=Threshold(), rebuild_every=None)

    # On the host.

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        panel = super().prepare(panel, schedule, first_stage)
        rows = np.flatnonzero(~np.isnan(panel.returns).all(axis=1))
        notes = {**panel.notes, "rows": rows, "networks": {}}
        if self.memory is None and schedule.window is not None:
            notes["moments"] = self._rolling_moments(panel, schedule, first_stage)
        first = rows[rows < schedule.rows] if schedule.rows else rows[: schedule.window]
        network = self._build(panel, first)
        if not network["W"].any():
            warn("the network has no links, so NetworkLogARCH treats each asset by itself")
        return panel.replace(constants=network, notes=notes)

    def _build(self, panel: Panel, rows: np.ndarray) -> Table:
        dates = panel.dates[rows] if panel.dates.dtype.kind == "M" else None
        weights = normalize_spectral(self.network.weights(panel.returns[rows], panel.assets, dates))
        symmetric = np.array_equal(weights, weights.T)
        eigenvalues = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(weights)
        return {"W": weights, "spectrum": np.stack([eigenvalues.real, eigenvalues.imag])}

    def _rolling_moments(
        self, panel: Panel, schedule: Schedule, first_stage: FirstStage
    ) -> np.ndarray | None:
        rows, assets = panel.returns.shape
        windows = (rows - (schedule.window or 0)) / schedule.refit_every
        if 8 * windows * self.lags * (2 * self.lags + 1) * assets**2 > _MOST_SHARED_BYTES:
            return None
        key = (id(panel.returns), schedule, self._stage)
        if key not in _shared_moments:
            stage = first_stage(self._stage, panel, schedule)
            _shared_moments[key] = stage.solution.params.moments
            weakref.finalize(panel.returns, _shared_moments.pop, key, None)
        return _shared_moments[key]

    def window_inputs(self, panel: Panel, window: Window) -> Table:
        moments, schedule = panel.notes.get("moments"), panel.notes["schedule"]
        inputs = {} if moments is None else {"moments": moments[window.number]}
        if self.rebuild_every is None or schedule.window is None:
            return inputs
        due = window.number * schedule.refit_every // self.rebuild_every * self.rebuild_every
        moved = -(-due // schedule.refit_every) * schedule.refit_every
        # Built on demand, as a daily network of hundreds of assets would not fit in memory.
        kept = panel.notes["networks"]
        if (network := kept.get(moved) if moved else panel.constants) is None:
            rows = panel.notes["rows"][0 if schedule.expanding else moved : schedule.window + moved]
            kept[moved] = network = self._build(panel, rows)
            for old in list(kept)[:-_NETWORKS_KEPT]:
                kept.pop(old, None)
        return {**inputs, **network}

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

    def _regress(
        self, x: Array, mask: Array, inputs: Inputs
    ) -> tuple[Coverage, Design, qml.Estimate]:
        if "moments" in inputs:
            shapes = jax.eval_shape(self._stage.summarize, x, mask)
            unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1]
            coverage, moments = unravel(inputs["moments"])
        else:
            coverage, moments = self._coverage(x, mask, inputs), None
        design = self._design(x, mask, coverage.level, inputs)
        weights = design.weights
        assert weights is not None
        if self.estimator == "tsls":
            moments = tsls.Moments.of(design) if moments is None else moments
            return coverage, design, tsls.estimate(moments, weights, self.rho)
        if moments is None:
            sums = qml.sums_of(design)
        else:
            sums = when(~design.is_complete, lambda: qml.sums_of(design), moments.sums(weights))
        found = qml.estimate(design, sums, self._jacobian(design, inputs), self.rho)[0]
        on_bound = (jnp.abs(found.slopes["rho"]) == qml.RHO_BOUND) & (self.rho is None)
        status = first_status((on_bound, Status.BOUNDARY), otherwise=0)
        return coverage, design, found._replace(status=status)

    def _errors(
        self, design: Design, values: dict[str, Array], inputs: Inputs
    ) -> dict[str, dict[str, Array]]:
        if self.estimator == "qml" or design.weights is None:
            return super()._errors(design, values, inputs)
        return tsls.std_errors(design, values, design.weights, self.rho)


class _MomentStage(LogSquareModel):
    """The part of an estimate that is the same for every network."""

    estimator: str = eqx.field(static=True)

    joint: ClassVar[bool] = True

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        return panel

    def summarize(self, x: Array, mask: Array) -> tuple[Coverage, Any]:
        coverage = self._coverage(x, mask, {})
        moments = tsls.Moments if self.estimator == "tsls" else qml.Moments
        return coverage, moments.of(self._design(x, mask, coverage.level, {}))

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        moments = ravel_pytree(self.summarize(*self._log_squares(y, inputs)[:2]))[0]
        zero = jnp.int32(0)
        return Solution(Params(moments=moments), zero, jnp.zeros((), y.dtype), zero), None
