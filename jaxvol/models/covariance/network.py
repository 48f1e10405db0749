"""What the network GARCH models share: their orders, their network and their constraint."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import one_of, whole_number
from jaxvol.core.capabilities import OnNetwork
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Fixed, freeze
from jaxvol.core.params import Parameter, Params, entry_label
from jaxvol.core.persistence import lasting
from jaxvol.core.plan import Plan
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.host import StagesHost
from jaxvol.models.covariance.matrices import diagonal
from jaxvol.models.covariance.model import JointModel
from jaxvol.models.covariance.recursion import Orders, Recursion
from jaxvol.models.covariance.setting import LEAST_OMEGA, Setting
from jaxvol.networks import FixedNetwork, as_network, normalize_rows, stage_weights
from jaxvol.networks.graphs import NetworkLike

Stages = int | tuple[tuple[int, ...], tuple[int, ...]]

# Totals of (alpha, beta, network_alpha, network_beta).
Start = tuple[float, float, float, float]

_FROZEN = 0.999


class NetworkModel(OnNetwork, JointModel):
    """A joint recursion in which each asset also depends on its neighbours.

    Args:
        p, q: The lags of the shocks and of the variances or covariances.
        stages: The neighbour stages at every lag, or two lists: those at each shock lag and those
            at each covariance lag.
    """

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    stages: Stages = eqx.field(static=True)
    intercept: str = eqx.field(static=True)

    shared: ClassVar[tuple[str, ...]] = ("omega", "alpha", "beta", "network_alpha", "network_beta")
    constants: ClassVar[tuple[str, ...]] = ("W", *JointModel.constants)
    fresh_starts: ClassVar[dict[str, tuple[Start, ...]]]
    """By kind of intercept."""

    def __init__(
        self,
        network: NetworkLike,
        p: int = 1,
        q: int = 1,
        stages: Stages = 1,
        intercept: str = "targeted",
        *,
        fixed: Fixed = None,
    ) -> None:
        self.network, self.fixed = as_network(network), freeze(fixed)
        self.p, self.q = whole_number("p", p), whole_number("q", q, 0)
        self.intercept = one_of("intercept", intercept, ("targeted", "scalar"))
        if isinstance(stages, Integral):
            self.stages = whole_number("stages", stages, 0)
            return
        try:
            shocks, variances = (tuple(part) for part in stages)  # type: ignore[union-attr]
        except (TypeError, ValueError):
            shocks = variances = ()
        if (len(shocks), len(variances)) != (self.p, self.q):
            raise InputError(
                f"stages must be a whole number, or two lists with one for each of the p={p} shock "
                f"lags and the q={q} variance lags; got {stages!r}"
            )
        self.stages = (
            tuple(whole_number("stages", count, 0) for count in shocks),
            tuple(whole_number("stages", count, 0) for count in variances),
        )

    @property
    def orders(self) -> Orders:
        if isinstance(self.stages, tuple):
            return Orders(*self.stages)
        return Orders((self.stages,) * self.p, (self.stages,) * self.q)

    # The network.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return StagesHost(self, self._marked(panel), plan)

    def _weights(self, inputs: Inputs, assets: int) -> Array:
        """(stages, assets, assets), from the inputs or from a graph on the nodes 0..assets-1."""
        name, stages = type(self).__name__, max(self.orders.stages, 1)
        if "W" in inputs:
            weights = inputs["W"][None] if inputs["W"].ndim == 2 else inputs["W"]
        elif isinstance(self.network, FixedNetwork) and set(self.network.nodes) == set(
            range(assets)
        ):
            raw = self.network.weights(np.empty((0, assets)), range(assets))
            weights = jnp.asarray(stage_weights(raw, stages))
        else:
            raise InputError(f"on arrays, {name} needs its network as inputs={{'W': weights}}")
        if weights.shape[1:] != (assets, assets) or len(weights) < stages:
            raise InputError(
                f"{name} needs W with the shape {(stages, assets, assets)}, as from "
                f"jv.networks.stage_weights(weights, {stages}); got {inputs['W'].shape}"
            )
        return weights[:stages]

    def width(self, params: Params, inputs: Inputs) -> int:
        if "W" not in inputs and isinstance(self.network, FixedNetwork):
            return len(self.network.nodes)
        return super().width(params, inputs)

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        setting = super().setting(params, y, inputs)
        linked = (setting.usable[:, None] & setting.usable[None])[None]
        weights = jnp.where(linked, self._weights(inputs, y.shape[1]).astype(y.dtype), 0)
        return setting._replace(weights=normalize_rows(weights))

    # The coefficients.

    def parameters(self) -> Sequence[Parameter]:
        totals = dict(
            zip(self.shared[1:5], np.transpose(self.fresh_starts[self.intercept]), strict=True)
        )
        entries = self.orders.entries()
        weights = [
            Parameter(name, tuple(totals[name] / present.sum()), lower=0, size=present.shape)
            for name, present in entries.items()
        ]
        rest = tuple(np.subtract(1, sum(totals[name] for name in entries)))
        return [Parameter("omega", rest, LEAST_OMEGA, units=2)] * (
            self.intercept == "scalar"
        ) + weights

    @property
    def _absent(self) -> list[str]:
        entries = self.orders.entries().items()
        return [entry_label(name, i) for name, present in entries for i in np.argwhere(~present)]

    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        """The coefficients sum to less than 1.

        A targeted intercept must also stay positive for the asset that is calmest beside its
        neighbours, so a network coefficient counts by that ratio of variances.
        """
        ratios: Any = np.ones(self.orders.stages)
        if self.intercept == "targeted" and setting is not None:
            level = diagonal(setting.level) if setting.level.ndim == 2 else setting.level
            ratios = jnp.maximum(jnp.max(setting.weights @ level / level[None], axis=1), 1)
        entries = self.orders.entries().items()
        return [{k: 1.0 if x.ndim == 1 else ratios[None, : x.shape[1]] for k, x in entries}]

    def recursion(self, params: Params, setting: Setting) -> Recursion:
        return Recursion.start(self.orders, params, setting.weights, setting.level, setting.first)

    def lane_bytes(self, rows: int, assets: int) -> int:
        network = 8 * 4 * assets * assets * max(self.orders.stages, 1)
        return super().lane_bytes(rows, assets) + network

    def notices(self, params: Params, panel: Panel) -> list[str]:
        lines = super().notices(params, panel)
        if "beta" in params and (frozen := np.sum(params.beta, axis=1) > _FROZEN).any():
            where = f" in {frozen.sum()} of {len(frozen)} windows" * (len(frozen) > 1)
            advice = "; try intercept='targeted'" * (self.intercept == "scalar")
            lines.append(
                f"beta is above {_FROZEN}{where}, so the forecast hardly leaves the window's "
                f"average{advice}"
            )
        return lines

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        setting, totals = self.setting(params, y, inputs), self.orders.totals(params)
        level = diagonal(setting.level) if setting.level.ndim == 2 else setting.level
        if self.intercept == "scalar":
            carried = jnp.tensordot(totals[1:], setting.weights[: len(totals) - 1], 1)
            fading = (1 - totals[0]) * jnp.eye(len(level), dtype=y.dtype) - carried
            level = jnp.linalg.solve(fading, jnp.full_like(level, params.omega))
        long_run = jnp.where(setting.usable, level, jnp.nan)
        return {**lasting(jnp.sum(totals)), "long_run_variance": long_run}
