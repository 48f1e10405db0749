"""The exponentially weighted covariance matrix."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvol.checks import probability
from jaxvol.core.parametrised import Fixed, freeze
from jaxvol.core.params import Parameter, Params
from jaxvol.core.persistence import lasting
from jaxvol.core.simulation import Expected
from jaxvol.core.tunable import Tuned, tunable, value_of
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.matrices import Flags, Matrix, Vector, definite, diagonal, restricted
from jaxvol.models.covariance.model import JointModel
from jaxvol.models.covariance.setting import GAP_FREE, Setting


class EWMACovariance(JointModel):
    """S_t = decay S_{t-1} + (1 - decay) x_{t-1} x_{t-1}', as in RiskMetrics.

    It starts at the window's mean of x x'.

    Args:
        decay: The weight of yesterday's matrix, between 0 and 1. None estimates it. It may be
            traced by `jax.grad` or `jax.vmap`.
    """

    decay: float | Tuned | None = eqx.field(static=True, default=0.94)

    shared: ClassVar[tuple[str, ...]] = ("decay",)
    constants: ClassVar[tuple[str, ...]] = ("first_covariance", GAP_FREE)
    # Without an intercept the process has no stationary state to burn in to.
    burn_in: ClassVar[int] = 0

    def __init__(self, decay: float | Array | None = 0.94, *, fixed: Fixed = None) -> None:
        self.fixed, value = freeze(fixed), tunable("decay", decay)
        self.decay = value if isinstance(value, Tuned | None) else probability("decay", value)
        if self.fixed and self.decay not in (None, 0.94):
            raise InputError("give the decay once, as decay= or in fixed=")

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("decay", 0.98, lower=0)]

    @property
    def fixed_values(self) -> dict[str, Any]:
        return ({} if self.decay is None else {"decay": self.decay}) | super().fixed_values

    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        return [{"decay": 1.0}]

    def completed(self, params: Params, dtype: Any) -> Params:
        fixed = {name: value_of(x) for name, x in self.fixed_values.items()}
        return super().completed(Params(**{**fixed, **params}), dtype)

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Matrix:
        return setting.first

    def predict(self, params: Params, setting: Setting, memory: Matrix) -> Expected:
        covariance = definite(restricted(memory, setting.usable))
        return {"covariance": covariance, "variance": diagonal(covariance)}

    def absorb(
        self, params: Params, setting: Setting, memory: Matrix, y: Vector, seen: Flags
    ) -> Matrix:
        products = setting.expected_products(y, seen, lambda: memory)
        return params.decay * memory + (1 - params.decay) * products

    def drift(self, params: Params, setting: Setting, memory: Matrix) -> Matrix:
        return memory

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return lasting(jnp.ones((), y.dtype))
