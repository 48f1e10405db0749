"""How many lanes go into a launch and a block, and how many of them run side by side."""

from typing import NamedTuple

from jaxvol.core.estimator import Estimator, SideBySide
from jaxvol.core.plan import bucket
from jaxvol.core.windows import Spread
from jaxvol.engine.devices import Kind
from jaxvol.engine.kernels import Task

# A CPU's launches all have one size, so that one kernel serves every panel and block size.
_CPU_LANES_TOGETHER, _CPU_LANES_IN_TURN, _CPU_JOINT_LANES = 8192, 512, 8
_CPU_TASK_BATCH = 32
_RESULT_BYTES = 1 << 28

_MOST_CHAINS = 1 << 16
_MOST_SIDE_BY_SIDE = 1 << 14
_SUMMARY_BYTES = 2048
# Slots go idle one by one at the end of a launch, so each should get several chains. But a GPU
# takes no longer over this many slots than over one.
_CHAINS_FOR_EACH_SLOT, _FREE_SLOTS = 4, 512

_BLOCKS_FOR_EACH_WORKER = 4
_CLUSTER_BLOCKS_FOR_EACH_WORKER = 12
_MOST_LAUNCHES_IN_A_BLOCK = 4


class Sizing(NamedTuple):
    model: Estimator
    lane_bytes: int
    chain: int
    kind: Kind
    most_chains: int = _MOST_CHAINS
    """In an accelerator's launch. It is lowered when the device runs out of memory."""

    @property
    def _shares_passes(self) -> bool:
        return isinstance(self.model, SideBySide) and not self.model.joint

    @property
    def _fitting(self) -> int:
        """The whole windows that fit in a quarter of an accelerator's memory."""
        fitting = self.kind.memory // (4 * self.lane_bytes)
        return max(1, min(fitting, _MOST_SIDE_BY_SIDE, self.most_chains))

    @property
    def capacity(self) -> int:
        """The most lanes in one launch."""
        if self.kind.is_accelerator and self._shares_passes:
            lanes = min(self.most_chains * self.chain, self.kind.memory // (4 * _SUMMARY_BYTES))
            return max(lanes, self.chain)
        if self.kind.is_accelerator:
            return self._fitting * self.chain
        lanes = _CPU_JOINT_LANES if self.model.joint else _CPU_LANES_IN_TURN
        return max(self.model.chain, _CPU_LANES_TOGETHER if self._shares_passes else lanes)

    def padded(self, lanes: int, capacity: int) -> int:
        return min(bucket(lanes), capacity) if self.kind.is_accelerator else capacity

    def spread(self, chains: int) -> Spread:
        """For a launch of this many chains."""
        if not self.kind.is_accelerator:
            return Spread()
        chains = bucket(chains)
        slots = max(min(chains, _FREE_SLOTS), chains // _CHAINS_FOR_EACH_SLOT)
        if self.model.joint:  # Its lanes are assets, of which there may be any number.
            slots = _MOST_SIDE_BY_SIDE
        return Spread(slots, self._fitting, min(chains, self._fitting), chains, self.chain)

    def for_task(self, task: Task) -> tuple[int, int]:
        """The most lanes in a launch of this task, and how many of them run side by side."""
        result_bytes = 64 * task.result_size
        if self.kind.is_accelerator:
            own = self._replace(lane_bytes=self.lane_bytes + result_bytes)._fitting
            return own, own
        if self._shares_passes and task.shares_passes:
            return min(self.capacity, max(1, _RESULT_BYTES // result_bytes)), _CPU_TASK_BATCH
        lanes = max(1, _RESULT_BYTES // (self.lane_bytes + result_bytes))
        return min(self.capacity, _CPU_LANES_IN_TURN, lanes), 1

    def block(self, lanes: int, workers: int, on_cluster: bool) -> int:
        """`workers` counts threads on a CPU, and devices otherwise. More may join a cluster."""
        share, capacity = -(-lanes // workers), self.capacity
        quarter = -(-share // _BLOCKS_FOR_EACH_WORKER)
        if self.kind.is_accelerator:
            # Blocks are whole chains, so an even share needs one chain's worth of slack.
            return min(capacity, (quarter if on_cluster else share) + self.chain - 1)
        if on_cluster:
            # Dask spends about 20 ms on a task, a tenth of a launch, so a long run takes several.
            launches = share // (_CLUSTER_BLOCKS_FOR_EACH_WORKER * capacity)
            capacity *= min(max(launches, 1), _MOST_LAUNCHES_IN_A_BLOCK)
        elif self._shares_passes:
            # Smaller blocks would leave the solver's slots empty.
            quarter = max(quarter, min(share + self.chain - 1, Spread().slots * self.chain))
        return min(capacity, quarter)
