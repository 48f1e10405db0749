"""Where and in what precision the work is done."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxvol.backends import threads
from jaxvol.backends.machine import memory_bytes, usable_cores
from jaxvol.checks import one_of, whole_number
from jaxvol.errors import InputError

_INSTALL_HINTS = {
    "gpu": "install jaxvol with its cuda extra, pip install '.[cuda]' or '.[cuda12]', on a "
    "machine with an NVIDIA GPU, or choose device='cpu' (--device cpu)"
}

Device: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"


@dataclass(frozen=True)
class Compute:
    device: Any = None
    """None, "cpu", "gpu", "gpu:1", a `jax.Device` or a list of them."""
    dtype: str = "float64"
    block_size: int | None = None
    workers: int | None = None
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        threads.claim_jax()
        try:
            name = np.dtype(self.dtype).name
        except TypeError:
            name = self.dtype
        object.__setattr__(self, "dtype", one_of("dtype", name, ("float64", "float32")))
        for option in ("block_size", "workers"):
            if getattr(self, option) is not None:
                whole_number(option, getattr(self, option))
        if self.client is None:
            find_devices(self.device)
        elif self.workers is not None:
            raise InputError("workers= counts local threads; with client= the cluster decides")

    def for_light_work(self) -> "Compute":
        """For tasks on finished estimates, which may come when a cluster is long gone."""
        return self if self.client is None else Compute(dtype=self.dtype, progress=self.progress)

    def thread_devices(self) -> list[Any]:
        """One device for each worker thread.

        XLA runs a CPU loop on one core, so each core gets a thread. An accelerator gets two, so
        that one prepares a block while the other waits for its own.
        """
        devices = find_devices(self.device)
        default = usable_cores() if devices[0].platform == "cpu" else 2 * len(devices)
        count = self.workers or max(default, len(devices))
        return [devices[i % len(devices)] for i in range(count)]


def find_devices(device: Any) -> list[Any]:
    if device is None or device == "auto":
        return jax.local_devices()
    if isinstance(device, list | tuple) and device:
        return [found for each in device for found in find_devices(each)]
    if isinstance(device, jax.Device):
        return [device]
    kind, _, number = str(device).lower().replace("cuda", "gpu").partition(":")
    one_of("device", kind, ("cpu", "gpu", "tpu"))
    try:
        devices = jax.local_devices(backend=kind)
    except RuntimeError:
        hint = _INSTALL_HINTS.get(kind, "choose another device")
        raise InputError(f"JAX sees no {kind.upper()}: {hint}") from None
    if number and not (number.isdigit() and int(number) < len(devices)):
        raise InputError(f"there is no device {device!r}; JAX sees {len(devices)} of that kind")
    return [devices[int(number)]] if number else devices


class Kind(NamedTuple):
    """What the scheduler needs to know of a device, which may be on another machine."""

    is_accelerator: bool
    memory: int


def kind_of(device: Any) -> Kind:
    return Kind(device.platform != "cpu", memory_of(device))


def memory_of(device: Any) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit") or memory_bytes())


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
