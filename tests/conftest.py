import functools
import gc
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from jaxvol.backends import programs

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("JAXVOL_DATA", ROOT.parent / "shared" / "data"))
MAPS = Path("/proc/self/maps")

# Compiling takes most of the suite's time, and many tests need the same kernels.
# jaxvol keeps its own; JAX's cache is for the tests that call the core.
os.environ.setdefault("JAXVOL_CACHE_DIR", str(ROOT / ".cache" / "jaxvol"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAXVOL_CACHE_DIR"] + "-core")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# The test processes fill the cores, so compiling what a test may never ask for only delays them.
os.environ.setdefault("JAXVOL_COMPILE_AHEAD", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects, and the collector would walk them all again and again.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Small problems compile for far longer than they run, so XLA does not optimise them."""
    is_small = "data_dir" not in item.fixturenames and not item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", is_small)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_small)


def pytest_runtest_makereport(call):
    """JAX keeps all that it compiles, which in the end takes more mappings than Linux allows."""
    if call.duration > 1 and MAPS.exists() and MAPS.read_bytes().count(b"\n") > 30_000:
        programs._in_memory.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real market data, which is not part of the project."""
    if not DATA.is_dir():
        skip_or_fail = pytest.fail if os.environ.get("JAXVOL_REQUIRE_DATA") else pytest.skip
        skip_or_fail(f"no real market data in {DATA}; point JAXVOL_DATA at it")
    return DATA


@pytest.fixture(scope="session")
def real(data_dir):
    """real("dow29_adjclose") gives that table. It is shared between tests: copy before changing."""

    @functools.cache
    def read(name):
        (path,) = data_dir.glob(f"{name}.csv*")
        table = pd.read_csv(path)
        if "date" in table:
            table = table.set_index(pd.to_datetime(table.pop("date")))
        return table

    return read


@pytest.fixture
def x64():
    """Double precision, for tests that call the core directly."""
    with jax.enable_x64(True):
        yield
