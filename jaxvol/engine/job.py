"""One model on one panel: runs any block of its lanes on any device."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvol.backends.programs import Program, is_built_in
from jaxvol.core.estimator import Solution, observed_cells, plan_for
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Block, bucket
from jaxvol.core.tunable import with_arrays_as
from jaxvol.core.windows import BY_AGE
from jaxvol.engine import devices
from jaxvol.engine.kernels import Data, Launch, Packed, Task, estimate_kernel, task_kernel
from jaxvol.engine.sizing import Sizing
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options, default_max_steps, default_tolerance

# For a per-asset model, then for a joint one.
_FEWEST_POSITIONS = (1 << 17, 1 << 10)
# A joint model pays for every row of padding, so it gets just enough that a growing series keeps
# its kernel for a while.
_JOINT_ROWS = 32


class TaskKernels:
    """One run of a task. A user's function is traced again for the next, as it may have changed."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.programs: dict[int, Program] = {}


class Job:
    """A first stage's job has an `Estimator` for its model. Pickling leaves device buffers out."""

    def __init__(
        self,
        model: Any,
        panel: Panel,
        schedule: Schedule,
        options: Options,
        dtype: str,
        rows: int | None = None,
        memory: int | None = None,
    ) -> None:
        if dtype not in model.precisions:
            raise InputError(
                f"{type(model).__name__} cannot be trusted in {dtype}; leave dtype at 'float64'"
            )
        self.model, self.schedule, self.dtype = model, schedule, np.dtype(dtype)
        with jax.enable_x64(self.dtype == np.float64):
            self.core = with_arrays_as(model.for_kernels(), self.dtype)
        self.lanes = plan_for(model, panel, schedule)
        self.longest = longest = int(self.lanes.length.max(initial=1))
        self.rows = rows or bucket(max(longest, 32))
        if model.joint:
            grows = schedule.window is None or schedule.expanding
            step = _JOINT_ROWS if grows and is_built_in(type(model)) else 1
            self.rows = -(-longest // step) * step
        self.lane_bytes = model.lane_bytes(self.rows, len(panel.assets) if model.joint else 1)
        if memory is not None and self.lane_bytes > memory:
            raise InputError(
                f"one window of {type(model).__name__} on {len(panel.assets)} assets and "
                f"{self.rows} rows needs about {self.lane_bytes / 1e9:.3g} GB, and the device has "
                f"{memory / 1e9:.3g} GB; use fewer assets or a shorter window"
            )
        if BY_AGE in panel.constants and (ages := len(panel.constants[BY_AGE])) < longest:
            raise InputError(
                f"the weights by age reach {ages} rows, and a window has {longest}; give "
                "sample_weight= again"
            )
        self.host: Host = model.on_host(panel, self.lanes)
        self.awaits_stages = bool(self.host.stages)

        self.options = options = model.with_defaults(options)
        rolling = schedule.window is not None
        tolerance = default_tolerance(options.optimizer, self.dtype, rolling=rolling)
        self.limits = (
            np.asarray(options.tolerance or tolerance, self.dtype),
            np.asarray(options.max_steps or default_max_steps(options.optimizer), np.int32),
        )
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._data: dict[Any, Data] = {}
        self._sizings: dict[Any, Sizing] = {}
        self._programs: dict[Any, Program] = {}
        self._locks: dict[Any, threading.Lock] = {}

    @property
    def panel(self) -> Panel:
        return self.host.panel

    def sizing(self, kind: devices.Kind) -> Sizing:
        return Sizing(self.model, self.lane_bytes, self.lanes.chain, kind)

    def estimation(self, block: Block, sizing: Sizing) -> tuple[Program, Launch]:
        """The kernel for a block that fits one launch, and its lanes."""
        spread = sizing.spread(len(self.lanes.heads(block)))
        options = dataclasses.replace(self.options, tolerance=None, max_steps=None)
        program = Program(estimate_kernel, self.core, options, self.rows, spread)
        size = sizing.padded(block.stop - block.first, sizing.capacity)
        return self._programs.setdefault(spread, program), self._launch(block, size)

    def parameter_shapes(self) -> Params:
        """Those of one lane's estimates, found without estimating."""
        device = jax.devices()[0]
        program, lanes = self.estimation(Block(0, 1), self.sizing(devices.kind_of(device)))
        kernel = functools.partial(program.function, *program.static)
        with jax.enable_x64(self.dtype == np.float64):
            packed = jax.eval_shape(kernel, self._by_position(), lanes, *self.limits)
        return packed.packing.shapes().params

    def estimate(self, block: Block, device: Any) -> Solution:
        def launch(part: Block, sizing: Sizing) -> Packed:
            program, lanes = self.estimation(part, sizing)
            return program(device, self.data_on(device), lanes, *self.limits)

        return self._run(lambda sizing: self.lanes.split(block, sizing.capacity), launch, device)

    def apply(
        self,
        kernels: TaskKernels,
        block: Block,
        params: Params,
        device: Any,
        ahead: Mapping[str, np.ndarray] | None = None,
    ) -> PyTree:
        """`params` and `ahead` have one leading entry for each lane of the block."""

        def parts(sizing: Sizing) -> list[Block]:
            size = sizing.for_task(kernels.task)[0]
            return [Block(i, min(i + size, block.stop)) for i in range(*block, size)]

        def launch(part: Block, sizing: Sizing) -> Packed:
            capacity, batch = sizing.for_task(kernels.task)
            size = sizing.padded(part.stop - part.first, capacity)
            own = _padded(part, size) - block.first
            chosen, given = jax.tree.map(lambda x: self._cast(x[own]), (params, dict(ahead or {})))
            unpadded = self.model.joint and getattr(kernels.task, "unpadded", False)
            rows = self.longest if unpadded else self.rows
            program = Program(task_kernel, kernels.task, self.core, rows, batch, light=True)
            lanes = self._launch(part, size)._replace(ahead=given)
            program = kernels.programs.setdefault(batch, program)
            return program(device, self.data_on(device), lanes, chosen)

        return self._run(parts, launch, device)

    def _run(
        self,
        parts: Callable[[Sizing], list[Block]],
        launch: Callable[[Block, Sizing], Packed],
        device: Any,
    ) -> PyTree:
        """An accelerator that runs out of memory gets launches of half the size from then on."""
        with jax.enable_x64(self.dtype == np.float64):
            while True:
                sizing = self._sizings.get(device) or self.sizing(devices.kind_of(device))
                results = []
                try:
                    for part in parts(sizing):
                        count = part.stop - part.first
                        results.append(launch(part, sizing).first(count))
                    return concatenate(results)
                except Exception as error:
                    chains = min(-(-count // sizing.chain), sizing.most_chains)
                    can_shrink = sizing.kind.is_accelerator and chains > 1
                    if not (can_shrink and devices.is_out_of_memory(error)):
                        raise
                    self._sizings[device] = sizing._replace(most_chains=chains // 2)

    def _cast(self, array: Any) -> np.ndarray:
        array = np.asarray(array)
        return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array

    def data_on(self, device: Any) -> Data:
        with self._locks.setdefault(device, threading.Lock()):
            if device not in self._data:
                self._data[device] = jax.device_put(self._by_position(), device)
            return self._data[device]

    def _by_position(self) -> Data:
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
        if (by_age := constants.pop(BY_AGE, None)) is not None:
            by_age = np.pad(by_age, (0, self.rows))[: self.rows]
        return Data(y, {name: by_position(x) for name, x in series.items()}, constants, by_age)

    def _launch(self, block: Block, size: int) -> Launch:
        plan, count, chosen = self.lanes, block.stop - block.first, _padded(block, size)
        inputs: dict[str, np.ndarray] = {}
        if first := self.host.window_inputs(plan.window(block.first)):
            own = [first, *(self.host.window_inputs(plan.window(i)) for i in range(*block)[1:])]
            inputs = jax.tree.map(lambda *xs: self._cast(np.stack(xs))[chosen - block.first], *own)
        real = np.arange(size) < count
        return Launch(
            count=np.int32(count),
            start=plan.start[chosen],
            length=plan.length[chosen] * real,
            remaining=plan.remaining[chosen] * real,
            is_head=plan.number[chosen] % plan.chain == 0,
            inputs=inputs,
            ahead={},
        )


def _padded(block: Block, size: int) -> np.ndarray:
    """The block's lanes, and then its first over and over."""
    lanes = block.first + np.arange(size)
    return np.where(lanes < block.stop, lanes, block.first)


def concatenate(parts: list[PyTree]) -> PyTree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
