"""The window plan: the one place that says which rows an estimate sees and which it forecasts."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.panel import Schedule, Window
from jaxvol.docstrings import explained


class Block(NamedTuple):
    """The lanes first..stop-1, which are whole chains."""

    first: int
    stop: int

    @property
    def lanes(self) -> slice:
        return slice(self.first, self.stop)


def bucket(size: int) -> int:
    """The least of 1, 2, 3, 4, 6, 8, 12... that holds `size`, so that few shapes are compiled."""
    power = 1 << max(size - 1, 0).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power and power >= 4 else power


@explained()
@dataclass(frozen=True)
class Plan:
    """Every window of a run, as a range of positions.

    A *unit* is an asset, or the whole panel for a joint model. The units' own observations are laid
    end to end, which closes gaps once for all windows; a *position* counts along that line.

    Args:
        schedule: Which windows are estimated.
        joint: Whether one lane holds all the assets.
        chain: How many consecutive windows pass warm starts along.
        row_of, unit_of: The panel row and the unit at each position.
        first_position: Of each unit.
        unit, number: Each lane's unit, and its place among that unit's windows.
        start, length: Each window's first position, and its observations.
        remaining: The unit's observations after the window.
        span: How many of those pass before the next refit.

    Shared arguments:
        block: A run of lanes.
        unit: An asset's column, or 0 for a joint model.
    """

    schedule: Schedule
    joint: bool
    chain: int
    row_of: np.ndarray
    unit_of: np.ndarray
    first_position: np.ndarray
    unit: np.ndarray
    number: np.ndarray
    start: np.ndarray
    length: np.ndarray
    remaining: np.ndarray
    span: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, schedule: Schedule, joint: bool, chain: int) -> "Plan":
        """The windows of a `schedule`, given which cells (rows, assets) are `observed`.

        `joint` and `chain` are the estimator's.
        """
        if joint:
            observed = np.asarray(observed.any(axis=1))[:, None]
        unit_of, row_of = (x.astype(np.int32) for x in np.nonzero(observed.T))
        counts = observed.sum(axis=0)
        offsets = np.cumsum(counts) - counts
        if schedule.window is None:
            unit, number = np.arange(len(counts)), np.zeros(len(counts), int)
            stop = length = observed[: schedule.rows].sum(axis=0)
            span = counts - stop
        else:
            every = min(schedule.refit_every, len(observed))
            windows = np.maximum(-((schedule.window - counts) // every), 0)
            unit = np.repeat(np.arange(len(counts)), windows)
            number = np.arange(len(unit)) - np.repeat(np.cumsum(windows) - windows, windows)
            stop = schedule.window + number * every
            length = stop if schedule.expanding else np.full(len(unit), schedule.window)
            span = np.minimum(counts[unit] - stop, every)
        columns = (unit, number, offsets[unit] + stop - length, length, counts[unit] - stop, span)
        by_lane: Any = [x.astype(np.int32) for x in columns]
        return cls(
            schedule,
            joint,
            1 if schedule.window is None else chain,
            row_of,
            unit_of,
            offsets,
            *by_lane,
        )

    def __len__(self) -> int:
        return len(self.unit)

    @functools.cached_property
    def end(self) -> np.ndarray:
        """The position after each window: that of its first target."""
        return self.start + self.length

    def only(self, lanes: np.ndarray) -> "Plan":
        """These `lanes` alone, in the order given. Unless they are whole chains, none is kept."""
        names = ("unit", "number", "start", "length", "remaining", "span")
        chosen = {name: getattr(self, name)[lanes] for name in names}
        follows = np.diff(lanes, prepend=-2) == 1
        is_whole = (follows | (chosen["number"] % self.chain == 0)).all()
        return dataclasses.replace(self, chain=self.chain if is_whole else 1, **chosen)

    def of_unit(self, unit: int) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
        """A unit's lanes and panel rows, and where in those rows each window starts and stops."""
        lanes = slice(*np.searchsorted(self.unit, np.array([unit, unit + 1], np.int32)))
        first, stop = np.append(self.first_position, len(self.row_of))[[unit, unit + 1]]
        starts = self.start[lanes] - first
        return lanes, self.row_of[first:stop], starts, starts + self.length[lanes]

    def heads(self, block: Block) -> np.ndarray:
        """The lanes that start a chain. Window numbers decide, so no result depends on blocks."""
        return block.first + np.flatnonzero(self.number[block.lanes] % self.chain == 0)

    def split(self, block: Block, size: int) -> list[Block]:
        """Cut into blocks of at most `size` lanes, or of one chain where that is longer."""
        edges = np.append(self.heads(block), block.stop)
        blocks, i = [], 0
        while i < len(edges) - 1:
            j = max(int(np.searchsorted(edges, edges[i] + size, "right")) - 1, i + 1)
            blocks.append(Block(int(edges[i]), int(edges[j])))
            i = j
        return blocks

    def window(self, lane: int) -> Window:
        """The asset and the panel rows of one `lane`."""
        start, end = self.start[lane], self.start[lane] + self.length[lane]
        return Window(
            None if self.joint else int(self.unit[lane]),
            int(self.number[lane]),
            self.row_of[start:end],
            self.row_of[end : end + self.span[lane]],
        )

    def line_up(self, series: np.ndarray) -> np.ndarray:
        """A `series` of shape (rows, assets, ...) by position."""
        return series[self.row_of] if self.joint else series[self.row_of, self.unit_of]


def newest_lanes(plan: Plan, units: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each unit's last rolling window that lies within its first `known` observations, or -1."""
    positions = (plan.first_position[units] + known).astype(np.int32)
    lanes = np.searchsorted(plan.end, positions, "right") - 1
    return np.where(lanes >= np.searchsorted(plan.unit, units.astype(np.int32)), lanes, -1)


def lanes_in_force(
    plan: Plan, units: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, units): the newest lane before each panel row or -1, and the rows it has passed."""
    known = np.stack([np.searchsorted(plan.of_unit(unit)[1], rows) for unit in units], axis=1)
    lanes = newest_lanes(plan, units, known)
    return lanes, np.where(lanes < 0, known, plan.first_position[units] + known - plan.end[lanes])


def window_before(schedule: Schedule, stop: int) -> slice:
    """The observations of the window that ends just before the observation `stop`."""
    return slice(0 if schedule.expanding else max(stop - (schedule.window or 0), 0), stop)


def put_by_row(
    plan: Plan, table: np.ndarray, values: np.ndarray, first: np.ndarray, count: np.ndarray
) -> None:
    """Put each lane's first `count` values into a panel's `table`, from the position `first` on."""
    lane, step = np.nonzero(np.arange(values.shape[1]) < count[:, None])
    row = plan.row_of[first[lane] + step]
    table[row if plan.joint else (row, plan.unit[lane])] = values[lane, step]
