"""Choices that suit a device or its compiler. They change speed, and results by rounding only."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")

VERSION = jax.__version_info__[:2]
IS_TESTED = VERSION in ((0, 10), (0, 12))
"""XLA refuses an option that it does not know, so other versions get none."""

# These shorten the compilation by a fifth, and cost nothing at run time.
_USUAL = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
# XLA's older emitters take half as long, for kernels that run up to a third longer.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if VERSION == (0, 10) else {}


def cpu_options(light: bool) -> dict[str, Any]:
    """A `light` program is one that takes longer to compile than to run."""
    if not IS_TESTED:
        return {}
    if jax.config.values["jax_disable_most_optimizations"]:
        return OLDER_EMITTERS
    return _USUAL | OLDER_EMITTERS if light else _USUAL


def by_platform(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(True, *arguments)` on a CPU, and `function(False, *arguments)` elsewhere."""
    cpu, default = functools.partial(function, True), functools.partial(function, False)
    # Tracing the branch for a device that this machine lacks would double the time to compile.
    if jax.default_backend() == "cpu":
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)
