"""The labels of results: lanes, statuses and rows."""

import abc
import html
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.engine.run import Estimates
from jaxvol.solvers.status import Status

JOINT = "joint"
"""The label of a joint model's one lane."""


def lane_labels(estimates: Estimates) -> list[Any]:
    return [JOINT] if estimates.lanes.joint else list(estimates.job.panel.assets)


def status_labels(codes: Any) -> np.ndarray:
    return np.array([status.label for status in Status], object)[np.asarray(codes)]


def labelled_rows(values: np.ndarray, index: pd.Index, assets: pd.Index) -> Any:
    """A Series, a table by asset, or stacked matrices, according to the array's rank."""
    if values.ndim == 1:
        return pd.Series(values, index)
    if values.ndim == 3:
        index = pd.MultiIndex.from_product([index, assets], names=[index.name, "asset"])
    return pd.DataFrame(values.reshape(len(index), len(assets)), index, assets)


class Shown(abc.ABC):
    """A result that prints, and displays in a notebook, as a heading over a table."""

    @abc.abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame]: ...

    def __repr__(self) -> str:
        return "{}\n{!r}".format(*self._shown())

    def _repr_html_(self) -> str:
        heading, table = self._shown()
        return f"<b>{html.escape(heading)}</b>{table._repr_html_()}"
