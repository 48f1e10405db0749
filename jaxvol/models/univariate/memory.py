"""What FIGARCH and GARCH-MIDAS share: a variance that weights hundreds of past days.

A state of that length, with its derivatives, is far too large for the vector pass. But inside a
window the past is data. So a *stand-in* does the estimation: the same model with a few running
sums for a state, which reads the days that leave those sums from lagged copies of the rows.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxvol.backends.programs import is_built_in
from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.variance.mean import push
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs, Spread, Windows
from jaxvol.solvers.minimize import Options


class Memory(NamedTuple):
    """A weighted sum of past values."""

    weights: Float[Array, " lags"]
    recent: Float[Array, " lags"]
    """Newest first."""
    due: Float[Array, " steps"]
    """What values that are not in `recent` add to the sum today, tomorrow and so on."""

    @classmethod
    def of(cls, weights: Array, presample: Array) -> Self:
        return cls(weights, jnp.full_like(weights, presample), jnp.zeros_like(weights[:1]))

    @property
    def total(self) -> Array:
        return self.due[0] + jnp.sum(self.weights * self.recent)

    def after(self, value: Array) -> "Memory":
        return Memory(self.weights, push(self.recent, value), jnp.pad(self.due[1:], (0, 1)))

    def after_all(self, values: Array, count: Array) -> "Memory":
        """After the first `count` of the values."""
        line = jnp.concatenate([self.recent[::-1], values])
        return self._replace(recent=lax.dynamic_slice_in_dim(line, count, len(self.recent))[::-1])

    def for_steps(self, steps: int) -> "Memory":
        """One that lasts only so many days, and spares each simulated path a copy of the past."""
        padded, lags = jnp.pad(self.weights, (0, steps)), len(self.weights)
        due = jax.vmap(
            lambda day: jnp.sum(lax.dynamic_slice_in_dim(padded, day, lags) * self.recent)
        )
        weights = self.weights[:steps]
        return Memory(weights, jnp.zeros_like(weights), due(np.arange(steps, dtype=np.int32)))


class LongState(NamedTuple):
    memory: PyTree
    """A `Memory`, or a stand-in's running sums."""
    rest: PyTree = ()


def lagged(series: Array, days: int) -> Array:
    """Each row's value of so many rows earlier. One from before a window must not be used."""
    return jnp.pad(series, [(days, 0)] + [(0, 0)] * (series.ndim - 1))[: len(series)]


class LongMemoryModel(VarianceModel):
    """Its state is a `LongState`.

    Args:
        in_mean: "variance", "volatility" or "log" adds kappa times h_t, its root or its logarithm
            to the mean.
    """

    stands_in: ClassVar[bool] = False

    @abc.abstractmethod
    def stand_in_class(self) -> "type[LongMemoryModel] | None":
        """A subclass with the same likelihood, or None if the long state must be carried."""

    @abc.abstractmethod
    def remembered(self, params: Params, y: Array, inputs: Inputs) -> Array:
        """The values that a window's rows, after the mean's presample, put into the memory."""

    @abc.abstractmethod
    def earlier_rows(self, y: Array, series: Inputs) -> dict[str, Array]:
        """The lagged series that the stand-in reads."""

    def window_constants(self, y: Array, inputs: Inputs) -> dict[str, Array]:
        """The `constants` of the stand-in."""
        return {}

    def _stand_in(self) -> Any:
        # A user's subclass may have changed the recursion.
        kind = self.stand_in_class() if is_built_in(type(self)) and not self.stands_in else None
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return kind(**fields) if kind else None

    def _narrowed(self, windows: Windows) -> Windows:
        """A long state gains nothing from a CPU's vectors, and an idle slot costs a whole pass."""
        if self.stands_in:
            return windows
        slots = max(1, windows.spread.slots // Spread().slots)
        return windows.replace(spread=dataclasses.replace(windows.spread, slots=slots))

    def _for_stand_in(self, y: Array, inputs: Inputs) -> Inputs:
        return {**inputs, **self.earlier_rows(y, inputs), **self.window_constants(y, inputs)}

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        if (stand_in := self._stand_in()) is None:
            return super().estimate_together(self._narrowed(windows), options)
        series = {**windows.series, **self.earlier_rows(windows.y, windows.series)}
        own = {**windows.own, **windows.map(self.window_constants)}
        return stand_in.estimate_together(windows.replace(series=series, own=own), options)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        if (stand_in := self._stand_in()) is None:
            return super().std_errors(params, y, inputs, options)
        return stand_in.std_errors(params, y, self._for_stand_in(y, inputs), options)

    def condition(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        first = self.begin(params, y, inputs)
        if not isinstance(memory := first[0][1].memory, Memory):
            return super().condition(params, y, inputs)
        if (stand_in := self._stand_in()) is None:
            return self.run(params, first, y, inputs)[0]
        (mean, state), *others = stand_in.condition(params, y, self._for_stand_in(y, inputs))
        count = jnp.sum(inputs["mask"][self.arma.p :], dtype=np.int32)
        memory = memory.after_all(self.remembered(params, y, inputs), count)
        return (mean, LongState(memory, state.rest)), *others

    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        (mean, own), *others = state
        if isinstance(own.memory, Memory):
            own = own._replace(memory=own.memory.for_steps(max(request.horizons)))
        return super().forecast(params, ((mean, own), *others), request, ahead)
