"""The log-ARCH models on the host: floors, networks, and the moments that networks share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxvol.core.capabilities import NetworkHost
from jaxvol.core.estimator import Estimator, Solution
from jaxvol.core.host import ModelHost, Stage, Table
from jaxvol.core.panel import Panel, Window
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.windows import BY_AGE, Inputs
from jaxvol.errors import warn
from jaxvol.models.logarch.floors import with_log_squares
from jaxvol.networks.matrices import normalize_spectral, spectrum
from jaxvol.solvers.minimize import Options

_MOST_SHARED_BYTES = 1 << 26


def _prepared(model: Any, panel: Panel, plan: Plan) -> Panel:
    panel = with_log_squares(panel, plan, model.floor)
    if model.memory is None:
        return panel
    spans = tuple(map(str, model.memory))
    return panel.replace(columns={**panel.columns, "gamma": spans, "network_gamma": spans})


class LogARCHHost(ModelHost):
    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(model, _prepared(model, panel, plan), plan)

    def notices(self, params: Params) -> list[str]:
        lines = super().notices(params)
        if len(unstable := np.flatnonzero(params.unstable == 1)):
            where = self.among_lanes(unstable)
            lines.append(f"unstable, so forecasts diverge as the horizon grows: {where}")
        return lines


class SharedMoments(Estimator):
    """The first stage: what `NetworkLogARCH.summarize` finds, for every network of a backtest."""

    model: Any = eqx.field(static=True)

    joint: ClassVar[bool] = True

    def lane_bytes(self, rows: int, assets: int) -> int:
        return self.model.lane_bytes(rows, assets)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        moments = ravel_pytree(self.model.summarize(*self.model._log_squares(y, inputs)[:2]))[0]
        zero = jnp.int32(0)
        return Solution(Params(moments=moments), zero, jnp.zeros((), y.dtype), zero), None


class NetworkLogARCHHost(NetworkHost):
    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        prepared = _prepared(model, panel, plan)
        super().__init__(model, prepared, plan)
        if not self.network(0)["W"].any():
            warn("the network has no links, so NetworkLogARCH treats each asset by itself")
        size = 8 * len(plan) * model.lags * (2 * model.lags + 1) * len(panel.assets) ** 2
        is_weighted = "sample_weight" in panel.series or BY_AGE in panel.constants
        is_plain = model.memory is None and not is_weighted
        if is_plain and plan.schedule.window is not None and size <= _MOST_SHARED_BYTES:
            shared = SharedMoments(dataclasses.replace(model.for_kernels(), rho=None))
            self.stages = [Stage(shared, prepared, plan.schedule)]

    def source(self, number: int) -> int:
        """The first refit after a rebuild has come due."""
        every, rebuild = self.plan.schedule.refit_every, self.model.rebuild_every
        return 0 if rebuild is None else -(-(number * every // rebuild * rebuild) // every)

    def as_inputs(self, weights: np.ndarray) -> Table:
        weights = normalize_spectral(weights)
        eigenvalues = spectrum(weights)
        return {"W": weights, "spectrum": np.stack([eigenvalues.real, eigenvalues.imag])}

    def take(self, results: Sequence[list[np.ndarray]]) -> None:
        self._moments = results[0][0][:, :-1]

    def window_inputs(self, window: Window) -> Table:
        shared = {"moments": self._moments[window.number]} if self.stages else {}
        return super().window_inputs(window) | shared
