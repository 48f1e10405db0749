"""The network recursion for variances alone, with no correlations or with those of DCC."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.simulation import Expected
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance import correlations
from jaxvol.models.covariance.correlations import Correlations
from jaxvol.models.covariance.gaps import mean_squares
from jaxvol.models.covariance.matrices import Flags, Vector, diagonal
from jaxvol.models.covariance.network import NetworkModel, Stages, Start
from jaxvol.models.covariance.recursion import Orders, Recursion
from jaxvol.models.covariance.setting import GAP_FREE, Setting
from jaxvol.networks.graphs import NetworkLike

Memory = tuple[Recursion, Correlations]


class _NetworkVariances(NetworkModel):
    fresh_starts: ClassVar[dict[str, tuple[Start, ...]]] = {
        "targeted": ((0.08, 0.65, 0.06, 0.1),),
        "scalar": ((0.1, 0.7, 0.02, 0.02), (0.01, 0.98, 0.002, 0.002)),
    }

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        setting = super().setting(params, y, inputs)
        level, weights = diagonal(setting.level), setting.weights
        if self.intercept == "targeted":
            # The same as running on returns of unit variance: a neighbour counts by how unusual
            # its day was, so that no asset's scale matters.
            weights = weights * (level[:, None] / level[None])[None]
        return setting._replace(level=level, first=diagonal(setting.first), weights=weights)

    def moments(self, y: Array, seen: Array, gap_free: bool = False) -> Array:
        return jnp.diag(mean_squares(y, seen))

    def _after(
        self, params: Params, setting: Setting, variances: Recursion, y: Vector, seen: Flags
    ) -> Recursion:
        squares = jnp.where(seen, y * y, variances.today)
        return variances.after(self.orders, params, setting.weights, squares)


class NetworkGARCH(_NetworkVariances):
    """h_t = omega + alpha x_{t-1}^2 + network_alpha W x_{t-1}^2 + beta h_{t-1}.

    The model of Zhou, Li, Pan and Wang (2020): all assets share the four parameters, and there are
    no covariances.

    Args:
        stages: The neighbour stages of the shocks.
        intercept: "scalar" estimates one `omega`; "targeted" gives each asset its own long-run
            variance.
    """

    needs_more_days_than_assets: ClassVar[bool] = False
    targets: ClassVar[tuple[str, ...]] = ("variance", "mean")

    def __init__(
        self,
        network: NetworkLike,
        p: int = 1,
        q: int = 1,
        stages: Stages = 1,
        intercept: str = "scalar",
        *,
        fixed: Fixed = None,
    ) -> None:
        NetworkModel.__init__(self, network, p, q, stages, intercept, fixed=fixed)

    @property
    def orders(self) -> Orders:
        orders = super().orders
        return (
            orders if isinstance(self.stages, tuple) else orders._replace(variances=(0,) * self.q)
        )

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Recursion:
        return self.recursion(params, setting)

    def predict(self, params: Params, setting: Setting, memory: Recursion) -> Expected:
        return {"variance": memory.today}

    def absorb(
        self, params: Params, setting: Setting, memory: Recursion, y: Vector, seen: Flags
    ) -> Recursion:
        return self._after(params, setting, memory, y, seen)

    def drift(self, params: Params, setting: Setting, memory: Recursion) -> Recursion:
        return memory.after(self.orders, params, setting.weights, memory.today)


class DCCGNGARCH(_NetworkVariances):
    """The variances of `GNGARCH` with the correlations of `DCC`, all estimated together.

        h_t = c + sum_k [alpha_k x_{t-k}^2 + sum_r network_alpha_kr W_r x_{t-k}^2]
                + sum_l [beta_l  h_{t-l}   + sum_r network_beta_lr  W_r h_{t-l}]

    W_r averages over the neighbours r links away. The covariance is positive definite without a
    repair.

    Args:
        intercept: "targeted" gives each asset its own long-run variance, and runs the recursion on
            returns divided by their root mean square. "scalar" estimates one `omega` for every
            entry of c.
    """

    shared: ClassVar[tuple[str, ...]] = (*NetworkModel.shared, *correlations.BUDGET)
    constants: ClassVar[tuple[str, ...]] = (*NetworkModel.constants, "target_correlation", GAP_FREE)

    if TYPE_CHECKING:  # Type checkers would otherwise derive it from the order of the fields.
        __init__ = NetworkModel.__init__

    @property
    def targets(self) -> tuple[str, ...]:
        return (*super().targets, "correlation")

    def parameters(self) -> Sequence[Parameter]:
        return [*super().parameters(), *correlations.PARAMETERS]

    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        return [*super().budgets(setting), correlations.BUDGET]

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Memory:
        def day(variances: Recursion, row: tuple[Vector, Flags]) -> tuple[Recursion, Vector]:
            moved = self._after(params, setting, variances, *row)
            moved = jax.tree.map(lambda a, b: jnp.where(jnp.any(row[1]), a, b), moved, variances)
            return moved, row[0] * lax.rsqrt(variances.today)

        first, seen = self.recursion(params, setting), inputs["mask"] & setting.usable[None]
        return first, Correlations.of(lax.scan(day, first, (y, seen))[1], seen, inputs)

    def predict(self, params: Params, setting: Setting, memory: Memory) -> Expected:
        return memory[1].forecast(memory[0].today, setting.usable)

    def absorb(
        self, params: Params, setting: Setting, memory: Memory, y: Vector, seen: Flags
    ) -> Memory:
        z = y * lax.rsqrt(memory[0].today)
        moved = memory[1].after(params, setting, z, seen)
        return self._after(params, setting, memory[0], y, seen), moved

    def drift(self, params: Params, setting: Setting, memory: Memory) -> Memory:
        variances = memory[0].after(self.orders, params, setting.weights, memory[0].today)
        return variances, memory[1].drifted(params)

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        lasts = params.dcc_alpha + params.dcc_beta
        return {**super().properties(params, y, inputs), "correlation_persistence": lasts}
