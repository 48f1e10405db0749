"""What the engine needs in order to estimate: all that a first stage is, and part of a model.

Per lane, a per-asset estimator gets `y` of shape (rows,) and a joint one (rows, assets). Windows
are padded at the end, `inputs["mask"]` (shaped like `y`) marks the real observations, and `y` is
zero elsewhere. A per-asset window has no gaps. Other series in `inputs` keep their NaNs.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxvol.core.host import Host
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.windows import Inputs, Windows
from jaxvol.docstrings import explained
from jaxvol.solvers.minimize import Options


class Solution(NamedTuple):
    """What estimation found. The engine stacks one for each lane.

    Args:
        params: The estimates.
        status: A `Status` code.
        loglik: Summed over the window; NaN for a model without a likelihood.
        steps: Evaluations of the loss, over all starts.
    """

    params: Params
    status: Int[Array, "*lanes"]
    loglik: Float[Array, "*lanes"]
    steps: Int[Array, "*lanes"]


class _HidesPlumbing(type(eqx.Module)):  # type: ignore[misc]
    """Keeps the members that only the engine calls out of `dir`, `help` and the reference."""

    def __dir__(cls) -> list[str]:
        bases = cls.__mro__ if cls.__module__.startswith("jaxvol.") else ()
        hidden = " ".join(vars(base).get("_plumbing", "") for base in bases).split()
        return [name for name in super().__dir__() if name not in hidden]


if TYPE_CHECKING:  # A type checker would lose sight of the fields behind another metaclass.
    from equinox import Module
else:

    class Module(eqx.Module, metaclass=_HidesPlumbing): ...


@explained()
class Estimator(Module):
    """A specification, without data or estimates. Its fields are its constructor's arguments.

    Shared arguments:
        params: One lane's parameters.
        y: One lane's returns: (rows,), or (rows, assets) for a joint model.
        inputs: The other arrays by name: series with the rows of `y`, among them the "mask" of real
            observations, and the `constants`.
        options: The loss, the optimiser and its limits.
        warm: What the previous window of the chain passed on.
        windows: The windows of one launch, as ranges of the rows that they share.
        state: What the model carries from one row to the next.
        row: One row of each series in `inputs`, and the constants.
        loss: None for the model's own, a name such as "qlike", or a function of (proxy, variance).
        panel: All the data, in NumPy.
        plan: The rows that each window sees and forecasts.
        key: A JAX random key.
        n: The number of rows to draw.
    """

    joint: ClassVar[bool] = False
    """Whether one lane holds all the assets."""
    constants: ClassVar[tuple[str, ...]] = ()
    """The inputs that have no time axis."""
    precisions: ClassVar[tuple[str, ...]] = ("float64",)
    chain: ClassVar[int] = 1
    """How many consecutive windows pass warm starts along."""
    steered: ClassVar[bool] = False
    """Whether, as a first stage, it takes the `Options` of the model that it serves."""
    _plumbing: ClassVar[str] = "steered"

    @abc.abstractmethod
    def estimate(
        self, y: Float[Array, "rows *assets"], inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        """Fit one window, and say what to carry to the next as `warm` (None for nothing).

        At the head of a chain `warm` is `cold_start(y, inputs)`; outside the engine it is None.
        """

    @property
    def requires(self) -> tuple[str, ...]:
        """The inputs that it cannot do without. The first defines an asset's own observations."""
        return ("returns",)

    def lane_bytes(self, rows: int, assets: int) -> int:
        """The working memory of one lane, roughly. It sizes blocks and refuses the impossible.

        Args:
            rows, assets: The size of the lane's window.
        """
        return 8 * 16 * rows * assets

    def cold_start(self, y: Float[Array, "rows *assets"], inputs: Inputs) -> PyTree:
        """The `warm` of the first window of a chain."""
        return None

    def estimate_windows(self, windows: Windows, options: Options) -> Solution:
        """Fit all the windows of a launch. Each field has a leading entry for each."""
        return windows.in_chains(
            lambda y, inputs, warm: self.estimate(y, inputs, options, warm), self.cold_start
        )

    def with_defaults(self, options: Options) -> Options:
        """The options, with any optimiser and limits that suit it better than the usual ones."""
        return options

    def for_kernels(self) -> Self:
        """This model less the fields that only the host reads, so that variants share kernels."""
        return self

    def split(self, inputs: Inputs) -> tuple[dict[str, Array], dict[str, Array]]:
        """The inputs with a time axis, and those without."""
        constants = {name: inputs[name] for name in self.constants if name in inputs}
        return {name: x for name, x in inputs.items() if name not in constants}, constants

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        """What works on this panel in NumPy, before and after the device does."""
        return Host(panel, plan)


@explained(Estimator)
class SideBySide(Estimator):
    """An estimator that takes many windows at once, so that they can share its passes."""

    @abc.abstractmethod
    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        """Fit all the windows at once. Each field has a leading entry for each."""

    def estimate_windows(self, windows: Windows, options: Options) -> Solution:
        if type(self).estimate is not SideBySide.estimate:  # A subclass has its own estimator.
            return super().estimate_windows(windows, options)
        return self.estimate_together(windows, options)

    def estimate(
        self, y: Float[Array, "rows *assets"], inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        found = self.estimate_together(Windows.single(y, *self.split(inputs)), options)
        return jax.tree.map(lambda x: x[0], found), warm


def observed_cells(model: Estimator, panel: Panel) -> Bool[np.ndarray, "rows assets"]:
    first = model.requires[0]
    return ~np.isnan(panel.returns if first == "returns" else panel.series[first])


def plan_for(model: Estimator, panel: Panel, schedule: Schedule) -> Plan:
    return Plan.of(observed_cells(model, panel), schedule, model.joint, model.chain)
