"""One model on one panel: runs any block of its lanes on any device."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvol.backends import threads
from jaxvol.backends.programs import Program, describe, is_built_in
from jaxvol.core.capabilities import AnyWidth, Direct
from jaxvol.core.estimator import Solution, observed_cells, plan_for
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Block, bucket
from jaxvol.core.tunable import with_arrays_as
from jaxvol.core.windows import BY_AGE
from jaxvol.engine import devices
from jaxvol.engine.kernels import Data, Launch, Packed, Task, estimate_kernel, task_kernel
from jaxvol.engine.padding import at_width, padded_assets, padded_rows, widened
from jaxvol.engine.sizing import Sizing
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options, default_max_steps, default_tolerance

# For a per-asset model, then for a joint one.
_FEWEST_POSITIONS = (1 << 17, 1 << 10)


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
        self.width = len(panel.assets) if model.joint else 1
        """The assets of a lane, with any padding."""
        if model.joint:
            self.rows = padded_rows(longest) if is_built_in(type(model)) else longest
        if isinstance(model, AnyWidth) and is_built_in(type(model)):
            self.width = padded_assets(self.width)
        self.lane_bytes = model.lane_bytes(self.rows, self.width)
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
        size = sizing.padded(block.stop - block.first, sizing.capacity)
        return self._estimator(block, sizing), self._launch(block, size)

    def _estimator(self, block: Block, sizing: Sizing) -> Program:
        spread = sizing.spread(len(self.lanes.heads(block)))
        options = dataclasses.replace(self.options, tolerance=None, max_steps=None)
        if is_built_in(type(self.model)) and not isinstance(self.model, Direct):
            options = dataclasses.replace(options, horizons=(1,))
        program = Program(estimate_kernel, self.core, options, self.rows, spread)
        return self._programs.setdefault(spread, program)

    def expect(self, tasks: Sequence[Task], block: Block, device: Any, *, soon: bool) -> None:
        """If the estimation must be compiled, have these tasks compiled beside it.

        With `soon` the estimation itself begins to compile now, ahead of its turn. A user's code is
        left to the thread that calls it.
        """
        sizing = self.sizing(devices.kind_of(device))
        block = self.lanes.split(block, sizing.capacity)[0]
        program = self._estimator(block, sizing)
        if describe(program.static) is None:
            return

        def estimation() -> None:
            size = sizing.padded(block.stop - block.first, sizing.capacity)
            lanes = self._launch(Block(block.first, block.first + 1), size)
            with jax.enable_x64(self.dtype == np.float64):
                program.prepare(device, self.data_on(device), lanes, *self.limits)

        def following(one: Params) -> None:
            params = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), one)
            for task in (x for x in tasks if describe(x) is not None):
                if threads.is_ending():
                    return
                capacity = sizing.for_task(task)[0]
                size = sizing.padded(min(block.stop - block.first, capacity), capacity)
                first = Block(block.first, block.first + 1)
                with jax.enable_x64(self.dtype == np.float64):
                    own, arrays = self._task(TaskKernels(task), first, size, sizing, params, {})
                    own.prepare(device, self.data_on(device, self._width_for(task)), *arrays)

        def on_trace(packed: Packed) -> None:
            program.on_trace = None
            threads.ahead(functools.partial(following, packed.packing.shapes().params))

        program.on_trace = on_trace
        if soon:
            threads.ahead(estimation)

    def parameter_shapes(self) -> Params:
        """Those of one lane's estimates, found without estimating."""
        device = jax.devices()[0]
        program, lanes = self.estimation(Block(0, 1), self.sizing(devices.kind_of(device)))
        kernel = functools.partial(program.function, *program.static)
        with jax.enable_x64(self.dtype == np.float64):
            packed = jax.eval_shape(kernel, self._by_position(self.width), lanes, *self.limits)
        params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), packed.packing.shapes().params)
        return self._at_width(params, len(self.panel.assets))

    def estimate(self, block: Block, device: Any) -> Solution:
        def launch(part: Block, sizing: Sizing) -> Packed:
            program, lanes = self.estimation(part, sizing)
            return program(device, self.data_on(device), lanes, *self.limits)

        found = self._run(lambda sizing: self.lanes.split(block, sizing.capacity), launch, device)
        return found._replace(params=self._at_width(found.params, len(self.panel.assets)))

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
            size = sizing.padded(part.stop - part.first, sizing.for_task(kernels.task)[0])
            own = slice(part.first - block.first, part.stop - block.first)
            given = jax.tree.map(lambda x: x[own], (params, dict(ahead or {})))
            program, arrays = self._task(kernels, part, size, sizing, *given)
            return program(device, self.data_on(device, width), *arrays)

        width, assets = self._width_for(kernels.task), len(self.panel.assets)
        found = self._run(parts, launch, device)
        return found if width == assets else self._at_width(found, assets)

    def _task(
        self,
        kernels: TaskKernels,
        part: Block,
        size: int,
        sizing: Sizing,
        params: Params,
        ahead: dict[str, np.ndarray],
    ) -> tuple[Program, tuple[Launch, Params]]:
        """The kernel for a launch of `size` lanes, and what it takes after the data."""
        task, own = kernels.task, _padded(part, size) - part.first
        params = self._at_width(params, self._width_for(task))
        params, ahead = jax.tree.map(lambda x: self._cast(x[own]), (params, ahead))
        rows = self.longest if self.model.joint and task.unpadded else self.rows
        batch = sizing.for_task(task)[1]
        program = Program(task_kernel, task, self.core, rows, batch, light=True)
        lanes = self._launch(part, size)._replace(ahead=ahead)
        return kernels.programs.setdefault(batch, program), (lanes, params)

    def _width_for(self, task: Task) -> int:
        is_exact = self.model.joint and not task.any_width
        return len(self.panel.assets) if is_exact else self.width

    def _at_width(self, tree: PyTree, width: int) -> PyTree:
        is_padded = self.model.joint and self.width > len(self.panel.assets)
        return at_width(tree, width, self.model._by_asset) if is_padded else tree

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

    def data_on(self, device: Any, width: int | None = None) -> Data:
        key = (device, width or self.width)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._data:
                self._data[key] = jax.device_put(self._by_position(key[1]), device)
            return self._data[key]

    def _by_position(self, width: int) -> Data:
        series = dict(self.panel.series)
        if self.model.joint:
            series["mask"] = observed_cells(self.model, self.panel)
        # Few sizes, so that another panel reuses the kernel; the slack lets any window be cut.
        size = len(self.lanes.row_of) + self.rows
        size = max(1 << (size - 1).bit_length(), _FEWEST_POSITIONS[self.model.joint])

        def by_position(array: np.ndarray) -> np.ndarray:
            line = self._cast(self.lanes.line_up(array))
            if width > len(self.panel.assets):
                line = widened(line, width, axis=1)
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
