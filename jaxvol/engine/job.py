"""One model on one panel: runs any block of its lanes on any device."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxvol.engine import devices
from jaxvol.engine.kernels import Data, Slots, Task, estimate_kernel, task_kernel
from jaxvol.engine.lanes import Block, Lanes, bucket, observed_cells
from jaxvol.errors import InputError
from jaxvol.models.panel import Panel, Schedule
from jaxvol.models.params import Params
from jaxvol.models.protocol import Model, Solution
from jaxvol.solvers.minimize import Options, default_max_steps, default_tolerance
from jaxvol.solvers.native import run_on_cpu

# For a per-asset model, then for a joint one.
_FEWEST_POSITIONS = (1 << 17, 1 << 10)
_MOST_LANES_IN_TURN = (512, 8)
_MOST_LANES_TOGETHER = 1 << 14
_LAUNCH_BYTES = 1 << 28


class Job:
    """It can be pickled, and then brings no device buffers with it."""

    def __init__(
        self, model: Model, panel: Panel, schedule: Schedule, options: Options, dtype: str
    ) -> None:
        if dtype not in model.precisions:
            raise InputError(
                f"{type(model).__name__} cannot be trusted in {dtype}; leave dtype at 'float64'"
            )
        self.model, self.panel, self.schedule, self.dtype = model, panel, schedule, np.dtype(dtype)
        self.core = model.for_kernels()
        self.lanes = Lanes.plan(model, panel, schedule)
        longest = int(self.lanes.length.max(initial=1))
        # A joint kernel is compiled for its panel's width anyway, so padding would buy nothing.
        self.rows = longest if model.joint else bucket(max(longest, 32))
        self.lane_bytes = model.lane_bytes(self.rows, len(panel.assets) if model.joint else 1)

        self.given_options = options
        rolling = schedule.window is not None
        tolerance = default_tolerance(options.optimizer, self.dtype, rolling=rolling)
        self.options = eqx.tree_at(
            lambda o: (o.tolerance, o.max_steps),
            options,
            (
                np.asarray(options.tolerance or tolerance, self.dtype),
                np.asarray(options.max_steps or default_max_steps(options.optimizer), np.int32),
            ),
            is_leaf=lambda x: x is None,
        )
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._data: dict[Any, Data] = {}
        self._widths: dict[Any, int] = {}
        self._compiled: set[Any] = set()
        self._lock = threading.RLock()

    def check_fits(self, device: Any) -> None:
        available = devices.memory_of(device)
        if self.lane_bytes > available:
            raise InputError(
                f"one window of {type(self.model).__name__} on {len(self.panel.assets)} assets and "
                f"{self.rows} rows needs about {self.lane_bytes / 1e9:.3g} GB, and the device has "
                f"{available / 1e9:.3g} GB; use fewer assets or a shorter window"
            )

    def capacity(self, device: Any) -> int:
        """The most lanes in one launch."""
        if devices.runs_lanes_together(device):
            return self._width(device) * self.lanes.chain
        return max(self.model.chain, _MOST_LANES_IN_TURN[self.model.joint])

    def _width(self, device: Any) -> int:
        """How many chains run side by side: what fits in a quarter of the device's memory."""
        if device not in self._widths:
            chains = len(self.lanes.heads(Block(0, len(self.lanes))))
            fitting = devices.memory_of(device) // (4 * self.lane_bytes)
            self._widths[device] = max(1, min(bucket(chains), fitting, _MOST_LANES_TOGETHER))
        return self._widths[device]

    def estimate(self, block: Block, device: Any) -> Solution:
        def launches() -> list[np.ndarray]:
            if not devices.runs_lanes_together(device):
                size = self.capacity(device)
                return [_padded(np.arange(*part), size) for part in self.lanes.split(block, size)]
            width, heads = self._width(device), self.lanes.heads(block)
            grid = heads[:, None] + np.arange(self.lanes.chain)
            grid = np.where(grid < np.append(heads[1:], block.stop)[:, None], grid, -1)
            parts = np.split(grid, range(width, len(grid), width))
            return [_padded(part.ravel(), width * self.lanes.chain) for part in parts]

        def launch(data: Data, lanes: np.ndarray) -> Solution:
            chain = self.lanes.chain if devices.runs_lanes_together(device) else 0
            count = np.int32(np.sum(lanes >= 0))
            arrays = (data, self.slots(lanes, {}), count, self.options)
            return _call(estimate_kernel, arrays, (self.core, self.rows, chain), device)

        return self._run("estimate", launches, launch, device)

    def apply(
        self,
        task: Task,
        block: Block,
        params: Params,
        device: Any,
        ahead: Mapping[str, np.ndarray] | None = None,
    ) -> PyTree:
        """`params` and `ahead` have one leading entry for each lane of the block."""
        together = devices.runs_lanes_together(device)

        def launches() -> list[np.ndarray]:
            size = self._width(device)
            if not together:
                result_bytes = self.lane_bytes + 64 * getattr(task, "result_size", 0)
                size = min(self.capacity(device), max(1, _LAUNCH_BYTES // result_bytes))
            lanes = np.arange(*block)
            return [_padded(part, size) for part in np.split(lanes, range(size, len(lanes), size))]

        def launch(data: Data, lanes: np.ndarray) -> PyTree:
            own = np.maximum(lanes - block.first, 0)
            chosen, given = jax.tree.map(lambda x: self._cast(x[own]), (params, dict(ahead or {})))
            arrays = (data, self.slots(lanes, given), np.int32(np.sum(lanes >= 0)), chosen)
            static = (task, self.core, self.rows, together)
            return _call(task_kernel, arrays, static, device, light=True)

        return self._run(task, launches, launch, device)

    def _run(
        self,
        kernel: object,
        launches: Callable[[], list[np.ndarray]],
        launch: Callable[[Data, np.ndarray], PyTree],
        device: Any,
    ) -> PyTree:
        def one(lanes: np.ndarray) -> PyTree:
            key = (kernel, device, len(lanes))
            if key in self._compiled:
                result = launch(self._data[device], lanes)
            else:
                # Threads would otherwise each compile the same kernel.
                with self._lock:
                    result = launch(self.data_on(device), lanes)
                    self._compiled.add(key)
            return jax.tree.map(lambda x: np.asarray(x)[lanes >= 0], result)

        with jax.enable_x64(self.dtype == np.float64):
            while True:
                width = self._width(device)
                try:
                    return concatenate([one(lanes) for lanes in launches()])
                except Exception as error:
                    can_shrink = devices.runs_lanes_together(device) and width > 1
                    if not (can_shrink and devices.is_out_of_memory(error)):
                        raise
                    self._widths[device] = min(self._widths[device], width // 2)

    def _cast(self, array: Any) -> np.ndarray:
        array = np.asarray(array)
        return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array

    def data_on(self, device: Any) -> Data:
        if device not in self._data:
            series = dict(self.panel.series)
            if self.model.joint:
                series["mask"] = observed_cells(self.model, self.panel)
            # Few sizes, so that another panel reuses the kernel; the slack lets any window be cut.
            size = len(self.lanes.row_of) + self.rows
            size = max(1 << size.bit_length(), _FEWEST_POSITIONS[self.model.joint])

            def by_position(array: np.ndarray) -> np.ndarray:
                line = self._cast(self.lanes.line_up(array))
                return np.pad(line, [(0, size - len(line))] + [(0, 0)] * (line.ndim - 1))

            y = by_position(self.panel.returns)
            y[np.isnan(y)] = 0
            constants = jax.tree.map(self._cast, dict(self.panel.constants))
            data = (y, {name: by_position(x) for name, x in series.items()}, constants)
            self._data[device] = Data(*jax.device_put(data, device))
        return self._data[device]

    def slots(self, lanes: np.ndarray, ahead: dict[str, np.ndarray]) -> Slots:
        plan, real = self.lanes, lanes >= 0
        chosen = np.where(real, lanes, lanes[0])
        inputs: dict[str, np.ndarray] = {}
        if type(self.model).window_inputs is not Model.window_inputs:
            own = {
                lane: self.model.window_inputs(self.panel, plan.window(lane))
                for lane in np.unique(chosen)
            }
            inputs = jax.tree.map(lambda *xs: self._cast(np.stack(xs)), *map(own.get, chosen))
        return Slots(
            start=plan.start[chosen],
            length=plan.length[chosen] * real,
            remaining=plan.remaining[chosen] * real,
            is_head=plan.number[chosen] % plan.chain == 0,
            inputs=inputs,
            ahead=ahead,
        )


def _call(kernel: Any, arrays: tuple, static: tuple, device: Any, light: bool = False) -> PyTree:
    if devices.runs_lanes_together(device):
        return kernel(*arrays, *static)
    return run_on_cpu(kernel, arrays, static, light=light)


def _padded(lanes: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([lanes, np.full(size - len(lanes), -1)])


def concatenate(parts: list[PyTree]) -> PyTree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
