"""The adapter for subclasses that were written against the hooks of release 0.1."""

from typing import Any, ClassVar, Protocol

from jaxvol.backends.programs import is_built_in
from jaxvol.core.capabilities import without_a_clock
from jaxvol.core.estimator import Estimator
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.windows import Inputs as Inputs
from jaxvol.core.windows import blank as blank


class FirstStage(Protocol):
    """The engine, as a hook of a subclass may call it. New code declares a `Stage` instead."""

    @property
    def devices(self) -> list[Any]:
        """The JAX devices of this run, one for each worker thread."""

    def __call__(self, model: Estimator, panel: Panel, schedule: Schedule) -> Any:
        """Estimate another model, and return its `Estimates`."""


class ReleasedHooks:
    """A last base of every subclass from outside jaxvol, so that `super()` still finds these."""

    direct: ClassVar[bool] = False

    def before_estimation(self, panel: Panel, first_stage: FirstStage) -> None:
        """Work that is too slow for `prepare`. Its stages are saved with the run's own blocks."""

    def known_at(self, panel: Panel, time: Any) -> Panel:
        """See `Clocked`."""
        raise without_a_clock(self)


def adapt(subclass: type) -> None:
    if not (is_built_in(subclass) or issubclass(subclass, ReleasedHooks)):
        subclass.__bases__ += (ReleasedHooks,)
