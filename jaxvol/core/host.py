"""A model's work in NumPy on one panel: its inputs, its first stages and its warnings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.panel import Panel, Schedule, Window
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.errors import name_some

Table = dict[str, np.ndarray]


class Stage(NamedTuple):
    """An estimation whose results a model needs. The engine runs it, and remembers it by its data.

    The result has an array for each asset of `panel`, or one if the estimator is joint. Its rows
    are the windows, and its columns the parameters, flattened in order, and then the status.
    """

    estimator: Any
    panel: Panel
    schedule: Schedule = Schedule()
    rows: int | None = None
    """The length to which windows are padded, if the result depends on it."""


class Host:
    """It is made whenever a result is made or loaded, so slow work belongs in `stages`."""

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


class ModelHost(Host):
    """Calls the hooks that a model defines on itself, which suffice where no state is kept."""

    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(panel, plan)
        self.model = model

    def window_inputs(self, window: Window) -> Table:
        return self.model.window_inputs(self.panel, window)

    def notices(self, params: Params) -> list[str]:
        return self.model.notices(params, self.panel)

    def among_lanes(self, lanes: np.ndarray) -> str:
        """The assets of these lanes in a fit, or their number in a backtest, for a notice."""
        if self.plan.schedule.window is None:
            return name_some(self.panel.assets[i] for i in lanes)
        return f"{len(lanes)} of {len(self.plan)} windows"
