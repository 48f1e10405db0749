"""The exponentially weighted covariance matrix."""

from collections.abc import Collection
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import probability
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.persistence import lasting
from jaxvol.core.tunable import Tuned, tunable, value_of
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.base import GAP_FREE, Expected, Setting
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    definite,
    diagonal,
    restricted,
)
from jaxvol.models.covariance.model import JointModel
from jaxvol.solvers.minimize import Loss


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

    def __init__(self, decay: float | Array | None = 0.94) -> None:
        value = tunable("decay", decay)
        self.decay = value if isinstance(value, Tuned | None) else probability("decay", value)

    def free_entries(self) -> dict[str, np.ndarray]:
        return {"decay": np.array(True)} if self.decay is None else {}

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return self.decay is None

    def starts(self) -> list[dict[str, Any]]:
        return [{"decay": 0.98}]

    def budgets(self, setting: Setting) -> list[dict[str, Any]]:
        return [{"decay": 1.0}]

    @property
    def other_parameters(self) -> tuple[str, ...]:
        return ("decay",)

    def completed(self, params: Params, dtype: Any) -> Params:
        if self.decay is not None:
            params = Params(**{"decay": value_of(self.decay), **params})
        return super().completed(params, dtype)

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return np.full(len(params.decay), int(self.decay is None))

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
