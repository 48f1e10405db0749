"""The two compiled programs: estimate a launch of lanes, and apply a task to their estimates."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvol.backends.packing import Packing
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.solve import without_guesses
from jaxvol.core.windows import Inputs, Spread, Windows, in_batches
from jaxvol.solvers.chains import Chains
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.rows import entry


class Data(NamedTuple):
    """The whole panel by position. It stays on the device, and windows are cut from it there."""

    y: Any
    series: dict[str, Any]
    constants: dict[str, Any]
    by_age: Any = None


class Launch(NamedTuple):
    """`count` lanes, padded to a fixed number with empty ones."""

    count: Any
    start: Any
    length: Any
    remaining: Any
    is_head: Any
    inputs: dict[str, Any]
    ahead: dict[str, Any]
    """What a caller hands to a task, lane by lane: future regressors, a random key."""

    def windows(self, data: Data, rows: int) -> Windows:
        chains = Chains(self.is_head, self.count)
        ranges = (self.start, self.length, chains, rows)
        by_age = None if data.by_age is None else jnp.pad(data.by_age[:rows][::-1], (0, rows))
        return Windows(data.y, data.series, data.constants, self.inputs, *ranges, by_age=by_age)


class Lane:
    """One lane's data. Rows outside the range asked for are blanked: no model can look ahead."""

    def __init__(self, windows: Windows, launch: Launch, i: Array) -> None:
        self._windows, self._launch, self._i = windows, launch, i
        self.constants = dict(windows.constants_of(i))
        self.ahead = {name: entry(x, i) for name, x in launch.ahead.items()}
        self.y, self.inputs = windows.cut(i)

    def following(self, rows: int) -> tuple[Array, Inputs]:
        """The rows after the window."""
        launch, i, steps = self._launch, self._i, np.arange(rows, dtype=np.int32)
        positions = entry(launch.start, i) + entry(launch.length, i) + steps
        real = steps < entry(launch.remaining, i)
        return self._windows.blanked(i, lambda x: x.at[positions].get(mode="clip"), real)


class Packed(NamedTuple):
    """What a kernel returns, with one row for each lane."""

    packing: Packing
    vectors: dict[str, Any]

    @classmethod
    def of(cls, results: PyTree) -> "Packed":
        results = jax.tree.map(jnp.asarray, results)
        packing = Packing.of(results)
        return cls(packing, packing.pack(results))

    def first(self, count: int) -> PyTree:
        """The results of the first `count` lanes, as NumPy arrays of their own."""
        rows = {name: np.asarray(x)[:count] for name, x in self.vectors.items()}
        return jax.tree.map(np.ndarray.copy, self.packing.unpack(rows))


class Task(abc.ABC):
    """A function of one estimated lane. Equal tasks share one compiled kernel."""

    shares_passes: ClassVar[bool] = False
    """Whether most of its work is the filter's pass, which a CPU runs for many lanes at once."""
    unpadded: ClassVar[bool] = False
    """Whether a joint model's window must have its own length, which a new day then changes."""

    @property
    def any_width(self) -> bool:
        """Whether it allows padded assets. A scorer and a random draw know the true number."""
        return True

    @property
    def result_size(self) -> int:
        """How many numbers it gives for each asset, if they are many."""
        return 0

    @abc.abstractmethod
    def __call__(self, model: Model, params: Params, lane: Lane) -> PyTree: ...


def estimate_kernel(
    model: Model,
    options: Options,
    rows: int,
    spread: Spread,
    data: Data,
    launch: Launch,
    tolerance: Array,
    max_steps: Array,
) -> Packed:
    windows = launch.windows(data, rows).replace(spread=spread)
    options = dataclasses.replace(options, tolerance=tolerance, max_steps=max_steps)
    found = model.estimate_windows(windows, options)
    return jax.vmap(lambda solution: Packed.of(without_guesses(solution)))(found)


def task_kernel(
    task: Task, model: Model, rows: int, batch: int, data: Data, launch: Launch, params: Params
) -> Packed:
    windows = launch.windows(data, rows)

    def apply(i: Array) -> Packed:
        own = jax.tree.map(lambda x: entry(x, i), params)
        return Packed.of(task(model, own, Lane(windows, launch, i)))

    return in_batches(apply, len(windows), launch.count, batch)
