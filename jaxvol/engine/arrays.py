"""Named arrays in a Parquet file, and files that appear whole or not at all."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params

Arrays = dict[str, np.ndarray]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary name that becomes `path` if the writing succeeds."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], *, durable: bool = True) -> None:
    """One row, with each array flattened into a list and its shape in the file's metadata."""
    columns = {
        name: pa.LargeListArray.from_arrays([0, array.size], pa.array(np.ravel(array)))
        for name, array in arrays.items()
    }
    shapes = json.dumps({name: array.shape for name, array in arrays.items()})
    with replacing(path) as temporary, temporary.open("wb") as file:
        pq.write_table(
            pa.table(columns, metadata={"shapes": shapes}),
            file,
            use_dictionary=False,
            write_statistics=False,
            write_page_checksum=True,
        )
        if durable:
            file.flush()
            os.fsync(file.fileno())


def read_arrays(path: Path) -> Arrays:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        table = file.read(use_threads=False)
    shapes = json.loads(table.schema.metadata[b"shapes"])
    return {
        name: table[name].combine_chunks().flatten().to_numpy(False, writable=True).reshape(shape)
        for name, shape in shapes.items()
    }


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": np.asarray(array) for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def pack_result(solution: Solution, outputs: Mapping[str, np.ndarray]) -> Arrays:
    rest = {name: np.asarray(getattr(solution, name)) for name in ("status", "loglik", "steps")}
    return {**prefixed("params", solution.params), **rest, **prefixed("outputs", outputs)}


def unpack_result(arrays: Arrays) -> tuple[Solution, Arrays]:
    params = Params(**under("params", arrays))
    solution = Solution(params, arrays["status"], arrays["loglik"], arrays["steps"])  # type: ignore[arg-type]
    return solution, under("outputs", arrays)
