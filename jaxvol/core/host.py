"""A model's work in NumPy on one panel: its inputs, its first stages and its warnings."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxvol.core.panel import Panel, Schedule, Window
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.docstrings import explained
from jaxvol.errors import about_assets, name_some
from jaxvol.solvers.status import WITHOUT_ESTIMATE

Table = dict[str, np.ndarray]


class Stage(NamedTuple):
    """An estimation whose results a model needs. The engine runs it, and remembers it by its data.

    The result has an array for each asset of `panel`, or one if the estimator is joint. Its rows
    are the windows, and its columns the parameters, flattened in order, and then the status.

    Args:
        estimator: What to estimate, a `Model` or any other `Estimator`.
        panel: Its data.
        schedule: Its windows; by default one of all the rows.
        rows: The length to which windows are padded, if the result depends on it.
    """

    estimator: Any
    panel: Panel
    schedule: Schedule = Schedule()
    rows: int | None = None


class FirstStage(Protocol):
    """The engine, as a hook of a subclass may call it. A `Host` declares a `Stage` instead."""

    @property
    def devices(self) -> list[Any]:
        """The JAX devices of this run, one for each worker thread."""

    def __call__(self, model: Any, panel: Panel, schedule: Schedule) -> Any:
        """Estimate another model, and return its `Estimates`."""


@explained()
class Host:
    """It is made whenever a result is made or loaded, so slow work belongs in `stages`.

    Args:
        panel: The data, which the device gets.
        plan: The rows that each window sees and forecasts.

    Shared arguments:
        results: For each stage, the arrays that `Stage` describes.
        window: The lane's asset and rows.
        params: The estimates, with a leading lane axis.
    """

    stages: Sequence[Stage] = ()

    def __init__(self, panel: Panel, plan: Plan) -> None:
        self.panel, self.plan = panel, plan
        """`panel` is what the device gets. Row t of a series added to it may use rows up to t."""

    def take(self, results: Sequence[list[np.ndarray]]) -> None:
        """Receive the results of the `stages`, before anything runs on the device."""

    def window_inputs(self, window: Window) -> Table:
        """Inputs of one lane alone, which the model lists in its `constants`."""
        return {}

    def notices(self, params: Params) -> list[str]:
        """Warnings about estimates, which have a leading lane axis."""
        return []


@explained()
class ModelHost(Host):
    """Calls the hooks that a model defines on itself, which suffice where no state is kept.

    Args:
        model: The model whose hooks are called.
    """

    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(panel, plan)
        self.model = model

    def window_inputs(self, window: Window) -> Table:
        return self.model.window_inputs(self.panel, window)

    def notices(self, params: Params) -> list[str]:
        return self.model.notices(params, self.panel)

    def among_lanes(self, lanes: np.ndarray) -> str:
        """The assets of these lanes in a fit, or their number in a backtest, for a notice.

        Args:
            lanes: Positions in the plan.
        """
        if self.plan.schedule.window is None:
            return name_some(self.panel.assets[i] for i in lanes)
        return f"{len(lanes)} of {len(self.plan)} windows"


def status_notices(outcome: str, codes: np.ndarray, panel: Panel) -> list[str]:
    """Notices of the assets that a joint model did without, from (lanes, assets) status codes."""
    lines = []
    for status, reason in WITHOUT_ESTIMATE.items():
        counts = np.sum(codes == int(status), axis=0)
        lines += about_assets(f"{outcome}, because {reason}", panel.assets, counts, len(codes))
    return lines
