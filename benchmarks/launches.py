"""Compile for an A100 on a machine without a GPU, and count the kernels that would be launched."""

import re
import sys
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxvol.engine.devices import Kind

A100 = Kind(is_accelerator=True, memory=30 << 30)
"""JAX takes three quarters of its 40 GB."""

_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "l2_cache_size": 40 << 20,
    "memory_bandwidth": 1555 * 10**9,
    "device_memory_size": 40 << 30,
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_SCOPE = re.compile(r'(over_rows|rounds)\)*/while"')
_CALLED = re.compile(r"branch_computations=\{[^}]*|(?:_computation|to_apply)=%[\w.\-]+")
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = .*?[)}\]] ([a-z][a-z\-]*)\((.*)$")


class Loop(NamedTuple):
    trips: int | None
    """None where the data decide."""
    own: int
    """The launches of one trip, besides those of its inner loops. Every branch is counted."""
    inner: list["Loop"]
    scope: str | None = None
    """How the source marks it: 'over_rows' is a loop over time, and 'rounds' the solver's."""

    def each_trip(self, open_trips: float) -> float:
        """With `open_trips` for every inner loop whose trips the data decide."""
        return self.own + sum((x.trips or open_trips) * x.each_trip(open_trips) for x in self.inner)

    def walk(self) -> list["Loop"]:
        return [self, *(loop for x in self.inner for loop in x.walk())]


def on_a100() -> Any:
    """A sharding for which JAX compiles, and on which nothing can run."""
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    description = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }} "
        'platform_name: "CUDA" runtime_version { major: 13 } '
        "dnn_version_info { major: 9 minor: 12 }"
    )
    try:
        found = topologies.get_topology_desc(
            "a100", "cuda", target_config=description, topology="1x1x1"
        )
    except Exception as error:
        sys.exit(
            f"cannot compile for CUDA ({error}). Install jax-cuda13-plugin and jax-cuda13-pjrt at "
            f"version {jax.__version__}, and put ptxas on the path; no GPU is needed"
        )
    return jax.sharding.NamedSharding(jax.sharding.Mesh(found.devices, "x"), jax.P())


def loops_of(text: str) -> Loop:
    """A compiled program as a loop of one trip."""
    computations = dict(re.findall(r"^((?:ENTRY )?%[\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def count(names: list[str], trips: int | None) -> Loop:
        own, inner = 0, []
        for line in (line for name in names for line in computations[name].splitlines()):
            kind, rest = found.groups() if (found := _INSTRUCTION.match(line)) else ("constant", "")
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                # With a known number of trips, the condition is never computed.
                parts = re.findall(rf"(?:body{'' if known else '|condition'})=(%[\w.\-]+)", rest)
                loop = count(parts, int(known[1]) if known else None)
                inner.append(loop._replace(scope=x[1] if (x := _SCOPE.search(rest)) else None))
            elif kind in ("conditional", "call"):
                called = " ".join(_CALLED.findall(rest))
                branches = count(re.findall(r"%[\w.\-]+", called), 1)
                own, inner = own + branches.own, inner + branches.inner
            else:
                own += kind not in _FREE and not kind.endswith("-done")
        return Loop(trips, own, inner)

    return count([name for name in computations if name.startswith("ENTRY")], 1)
