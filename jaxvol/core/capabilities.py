"""What only some models can do. A model takes one up by listing it among its bases."""

import copy
import datetime
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxvol.core.host import ModelHost, Table
from jaxvol.core.panel import Panel, Window
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.networks import FixedNetwork, Network, Threshold

_NETWORKS_KEPT = 4


class Direct:
    """It fits a regression for each of `Options.horizons`, and forecasts those horizons only."""

    direct: ClassVar[bool] = True


class AnyWidth:
    """A joint model in which an asset that never trades changes nothing, so assets may be padded.

    The assets are the last axis of all that it forecasts, and of the parameters in `_by_asset`.
    """

    _by_asset: ClassVar[tuple[str, ...]] = ()


class MayNotForget:
    """A recursion that for some parameters is not invertible: an error in its state grows."""

    def _sensitivity(self, params: Params, y: Array, inputs: Inputs) -> Array:
        """By how much a small change in the first state has grown at the end of the window."""
        raise NotImplementedError


class Clocked:
    """It works in clock time, so `Fit.forecast` takes `as_of=`."""

    def known_at(self, panel: Panel, time: str | datetime.date | np.datetime64) -> Panel:
        """The unprepared panel as it stood at `time`.

        Args:
            panel: The data, before `prepare`.
            time: The `as_of` of the forecast.
        """
        raise NotImplementedError


class OnNetwork(eqx.Module):
    """Its device methods read the weights as `inputs["W"]`, which a `NetworkHost` builds.

    Args:
        network: A rule of `jv.networks`, a networkx graph, a labelled matrix or a list of edges.
    """

    network: Network = eqx.field(static=True)

    def for_kernels(self) -> Self:
        """Models that differ only in their networks share compiled code."""
        # A subclass's constructor may not take every field, so none is called.
        shared = copy.copy(self)
        object.__setattr__(shared, "network", Threshold(1.0))
        return shared


@explained()
class NetworkHost(ModelHost):
    """Builds each window's network from that window's rows, or from an earlier window's.

    Shared arguments:
        number: A window's position in the plan.
        rows: The panel rows of a window.
    """

    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(model, panel, plan)
        self._built: dict[int, Table] = {}
        self._is_fixed = isinstance(model.network, FixedNetwork)
        if len(plan) and (self._is_fixed or self.source(len(plan) - 1) == 0):
            self._is_fixed = True
            self.panel = panel.replace(constants={**panel.constants, **self.network(0)})

    def source(self, number: int) -> int:
        """The window whose rows make the network of this one."""
        return number

    def moves(self, rows: np.ndarray) -> np.ndarray:
        """What a rule is applied to."""
        return self.panel.returns[rows]

    def as_inputs(self, weights: np.ndarray) -> Table:
        """The inputs that the device gets for these raw `weights`."""
        return {"W": weights}

    def network(self, number: int) -> Table:
        """Built on demand, as a daily network of hundreds of assets would not fit in memory."""
        if (built := self._built.get(number)) is None:
            panel, rows = self.panel, self.plan.window(number).rows
            dates = panel.dates[rows] if panel.dates.dtype.kind == "M" else None
            built = self.as_inputs(
                self.model.network.weights(self.moves(rows), panel.assets, dates)
            )
            self._built = {**dict(list(self._built.items())[1 - _NETWORKS_KEPT :]), number: built}
        return built

    def window_inputs(self, window: Window) -> Table:
        own = {} if self._is_fixed else self.network(self.source(window.number))
        return super().window_inputs(window) | own
