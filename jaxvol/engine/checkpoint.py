"""Finished blocks on disk, so that an interrupted run can resume."""

import re
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxvol.core.estimator import Estimator
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.plan import Block
from jaxvol.engine.arrays import pack_result, read_arrays, unpack_result, write_arrays
from jaxvol.errors import name_some, warn


class Checkpoint:
    """Files are named by their lanes, so a resumed run may use another block size or device."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def for_stage(self, model: Estimator, panel: Panel, schedule: Schedule) -> "Checkpoint":
        """The blocks of a first stage, which a resumed run may ask for on other assets."""
        name = repr((model, schedule, panel.returns.shape)).encode()
        return Checkpoint(self.folder / f"stage-{panel.digest(name)[:16]}")

    def save(self, block: Block, result: Any) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        # A block that a power cut tears fails its checksums and is redone, so it is not synced.
        path = self.folder / f"{block.first}-{block.stop}.parquet"
        write_arrays(path, pack_result(*result), durable=False)

    def load(self) -> dict[Block, Any]:
        results, damaged = {}, []
        for path in self.folder.glob("*.parquet"):
            if lanes := re.fullmatch(r"(\d+)-(\d+)", path.stem):
                try:
                    results[Block(*map(int, lanes.groups()))] = unpack_result(read_arrays(path))
                except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
                    damaged.append(path.name)
                    path.unlink()
        if damaged:
            warn(f"redoing damaged blocks in {self.folder}: {name_some(damaged)}")
        return results
