"""The device methods of a model: with `estimate`, all that one must define."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxvol.core.estimator import Estimator
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs as Inputs
from jaxvol.core.windows import blank as blank
from jaxvol.docstrings import explained


@dataclass(frozen=True)
class Request:
    """What to forecast. It is static: a different request compiles a different kernel.

    Args:
        horizons: The steps ahead.
        targets: The quantities wanted, such as "variance" and "mean".
        method: "analytic", "simulation" or "bootstrap"; "auto" simulates only without a formula.
        paths, seed: How many paths a simulation draws, and their seed.
        level: The tail probability of historical value at risk.
        floor: The quantile at which squared returns are floored, for a derived log-square forecast.
    """

    horizons: tuple[int, ...] = (1,)
    targets: tuple[str, ...] = ("variance",)
    method: str = "auto"
    paths: int = 1000
    seed: int = 0
    level: float = 0.01
    floor: float = 0.01

    def pick(self, every_step: Float[Array, "steps ..."]) -> Float[Array, "horizons ..."]:
        """The requested rows of `every_step`, which holds steps 1, 2, ..., max(horizons)."""
        return jnp.stack([every_step[horizon - 1] for horizon in self.horizons])


@explained(Estimator)
class Dynamics(Estimator):
    """A state that starts before a window, takes in one row at a time, and gives forecasts."""

    known_ahead: ClassVar[tuple[str, ...]] = ()
    """The inputs whose row t is known before the return of row t."""
    lagged_inputs: ClassVar[tuple[str, ...]] = ()
    """Regressors whose row t is used only after the return of row t, so no forecast needs them."""
    methods: ClassVar[tuple[str, ...]] = ("analytic",)
    """The values of `Request.method` that it honours, besides 'auto'."""

    @abc.abstractmethod
    def begin(self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs) -> PyTree:
        """The state before the first row of the estimation window `y`."""

    @abc.abstractmethod
    def advance(
        self, params: Params, state: PyTree, y: Float[Array, "*assets"], row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """Take in one row. Also report what was forecast for it: 'variance', 'mean' and so on.

        Args:
            y: The row's return, or one for each asset of a joint model.
        """

    @abc.abstractmethod
    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Float[Array, "horizons ..."]]:
        """Each target, with one leading entry for each requested horizon.

        Args:
            request: The horizons, targets and method.
            ahead: The constants and, for steps 1..max(horizons), the `known_ahead` inputs.
        """

    @property
    def targets(self) -> tuple[str, ...]:
        """What `forecast` returns."""
        return ("variance", "mean")

    @property
    def presample_rows(self) -> int:
        """The first rows of a window, on which the likelihood only conditions."""
        return 0

    def condition(self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs) -> PyTree:
        """The state after the estimation window. Override it where there is a short cut."""
        return self.run(params, self.begin(params, y, inputs), y, inputs)[0]

    def run(
        self, params: Params, state: PyTree, y: Float[Array, "rows *assets"], inputs: Inputs
    ) -> tuple[PyTree, dict[str, Float[Array, "rows ..."]]]:
        """`advance` through many rows. A row without any observation leaves the state alone."""
        series, constants = self.split(inputs)

        def step(state: PyTree, row: tuple[Array, Inputs]) -> tuple[PyTree, dict[str, Array]]:
            return self.advance_if_observed(params, state, row[0], {**row[1], **constants})

        return lax.scan(step, state, (y, series))

    def advance_if_observed(
        self, params: Params, state: PyTree, y: Float[Array, "*assets"], row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """`advance`, but a row without any observation leaves the state alone.

        Args:
            y: The row's return, or one for each asset of a joint model.
        """
        moved, fitted = self.advance(params, state, y, row)
        observed = jnp.any(row["mask"]) if self.joint else row["mask"]
        return jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, state), fitted
