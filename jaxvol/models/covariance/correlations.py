"""Engle's (2002) recursion for the correlations of standardised returns."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.core.params import Parameter, Params
from jaxvol.core.simulation import Expected
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.gaps import second_moments
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    definite,
    outer,
    restricted,
    to_correlation,
)
from jaxvol.models.covariance.model import JointModel
from jaxvol.models.covariance.setting import GAP_FREE, Setting, usable_cells

PARAMETERS = (Parameter("dcc_alpha", 0.01, lower=0), Parameter("dcc_beta", 0.85, lower=0))
BUDGET = {"dcc_alpha": 1.0, "dcc_beta": 1.0}


class Correlations(NamedTuple):
    """Q_t = (1 - a - b) target + a z_{t-1} z_{t-1}' + b Q_{t-1}, scaled to a unit diagonal."""

    current: Matrix
    target: Matrix

    @classmethod
    def of(cls, z: Array, seen: Array, inputs: Inputs) -> "Correlations":
        if (target := inputs.get("target_correlation")) is None:
            target = second_moments(z, seen, GAP_FREE in inputs)
        return cls(target.astype(z.dtype), target.astype(z.dtype))

    def forecast(self, variance: Vector, usable: Flags) -> Expected:
        correlation = definite(to_correlation(restricted(self.current, usable)))
        covariance = correlation * outer(jnp.sqrt(variance))
        return {"variance": variance, "covariance": covariance, "correlation": correlation}

    def after(self, params: Params, setting: Setting, z: Vector, seen: Flags) -> "Correlations":
        products = setting.expected_products(z, seen, lambda: to_correlation(self.current))
        return self._moved(params, products)

    def drifted(self, params: Params) -> "Correlations":
        """It takes E[z z'] to be Q, the usual approximation, which keeps Q positive definite."""
        return self._moved(params, self.current)

    def _moved(self, params: Params, products: Matrix) -> "Correlations":
        a, b = params.dcc_alpha, params.dcc_beta
        return self._replace(current=(1 - a - b) * self.target + a * products + b * self.current)


class OnCorrelations(JointModel):
    """Its shared parameters are the two of `Correlations`."""

    constants: ClassVar[tuple[str, ...]] = ("target_correlation", GAP_FREE)
    presample_rows: ClassVar[int] = 0

    def parameters(self) -> Sequence[Parameter]:
        return PARAMETERS

    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        return [BUDGET]


class CorrelationModel(OnCorrelations):
    """The second stage of DCC: a model of returns that are already standardised."""

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        """No parameter moves the target, so it stays out of the memory and its derivatives."""
        usable, seen = usable_cells(params, y, inputs["mask"])
        first, target = Correlations.of(y, seen, inputs)
        return Setting(usable, target, first, gap_free=inputs.get(GAP_FREE))

    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> Matrix:
        return setting.first

    def predict(self, params: Params, setting: Setting, memory: Matrix) -> Expected:
        ones = jnp.ones_like(memory[0])
        expected = Correlations(memory, setting.level).forecast(ones, setting.usable)
        return {**expected, "covariance": expected["correlation"]}

    def absorb(
        self, params: Params, setting: Setting, memory: Matrix, y: Vector, seen: Flags
    ) -> Matrix:
        return Correlations(memory, setting.level).after(params, setting, y, seen).current

    def drift(self, params: Params, setting: Setting, memory: Matrix) -> Matrix:
        return Correlations(memory, setting.level).drifted(params).current


class WideCorrelationModel(CorrelationModel):
    """The same around a shrunk target, which is positive definite however few the days."""

    needs_more_days_than_assets: ClassVar[bool] = False
