"""Generalised network GARCH, with its recursion for the whole covariance matrix."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvol.checks import probability
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Params
from jaxvol.core.simulation import Expected
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.matrices import (
    Flags,
    Vector,
    diagonal,
    outer,
    products_given,
    restricted,
)
from jaxvol.models.covariance.network import NetworkModel, Stages, Start
from jaxvol.models.covariance.recursion import Recursion
from jaxvol.models.covariance.repair import repair
from jaxvol.models.covariance.setting import GAP_FREE, Setting
from jaxvol.networks.graphs import NetworkLike


class GNGARCH(NetworkModel):
    """Zhou's (2025) model, in which variances and covariances both depend on the neighbours'.

        S_t = C + sum_k [alpha_k O_{t-k} + sum_r network_alpha_kr N_r(O_{t-k})]
                + sum_l [beta_l  S_{t-l} + sum_r network_beta_lr  N_r(S_{t-l})],    O_t = x_t x_t'

    N_r averages over the neighbours r links away. S_t need not be positive definite, so the
    likelihood, forecasts and draws use it repaired; the recursion carries it as it is. The loss
    starts on the second day, and `DCC`'s on the first.

    Args:
        intercept: "targeted" sets C so that S_t reverts to the window's mean of x x'. "scalar"
            estimates one `omega` for every entry of C.
        floor: The repair shrinks the correlations until their least eigenvalue is at least this.
            No correlation then exceeds 1 - floor.
    """

    floor: float = eqx.field(static=True)

    constants: ClassVar[tuple[str, ...]] = (*NetworkModel.constants, GAP_FREE)
    needs_more_days_than_assets: ClassVar[bool] = False
    # Carried forwards, each coefficient's derivative costs a matrix product a day.
    _backwards_from: ClassVar[float] = 60
    fresh_starts: ClassVar[dict[str, tuple[Start, ...]]] = {
        # Real panels can have a second optimum, with a short memory and much repair.
        "targeted": ((0.05, 0.7, 0.01, 0.01), (0.15, 0.4, 0.03, 0.05)),
        "scalar": ((0.1, 0.7, 0.02, 0.02), (0.01, 0.98, 0.002, 0.002)),
    }

    def __init__(
        self,
        network: NetworkLike,
        p: int = 1,
        q: int = 1,
        stages: Stages = 1,
        intercept: str = "targeted",
        floor: float = 0.1,
        *,
        fixed: Fixed = None,
    ) -> None:
        super().__init__(network, p, q, stages, intercept, fixed=fixed)
        self.floor = probability("floor", floor)

    @property
    def targets(self) -> tuple[str, ...]:
        return (*super().targets, "raw_covariance", "repaired")

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Recursion:
        return self.recursion(params, setting)

    def predict(self, params: Params, setting: Setting, memory: Recursion) -> Expected:
        raw = restricted(memory.today, setting.usable)
        covariance, share = repair(raw, self.floor)
        return {
            "variance": diagonal(raw),
            "covariance": covariance,
            "raw_covariance": raw,
            "repaired": (share > 0).astype(raw.dtype),
        }

    def absorb(
        self, params: Params, setting: Setting, memory: Recursion, y: Vector, seen: Flags
    ) -> Recursion:
        def with_gaps() -> Array:
            # Forecasts beside the day's own products would be indefinite, and the repair would
            # then shrink every correlation. On average a gap still counts as its forecast.
            raw = restricted(memory.today, setting.usable)
            valid = repair(raw, self.floor)[0]
            expected = products_given(y, seen, valid) + raw - valid
            return jnp.where(seen[:, None] & seen[None], outer(y), expected)

        products = setting.products(y, seen, with_gaps)
        return memory.after(self.orders, params, setting.weights, products)

    def drift(self, params: Params, setting: Setting, memory: Recursion) -> Recursion:
        return memory.after(self.orders, params, setting.weights, memory.today)

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        repaired = self.run(params, self.begin(params, y, inputs), y, inputs)[1]["repaired"]
        share = jnp.mean(repaired, where=jnp.any(inputs["mask"], axis=1))
        return {**super().properties(params, y, inputs), "repaired_share": share}
