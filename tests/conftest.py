import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
os.environ["MPLBACKEND"] = "Agg"

# Tracing makes many short-lived objects, and source locations that no test reads.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (
    0,
    11,
):  # These emitters compile faster, and were then removed.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXDME_DATA", "missing"))
    if not (folder / "parus.csv").exists():
        pytest.skip("JAXDME_DATA does not name a folder of real data")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Most tests spend their time compiling. A module that computes sets OPTIMISE."""
    optimise = getattr(request.module, "OPTIMISE", False)
    jax.config.update("jax_disable_most_optimizations", not optimise)
    # Modules share compiled programs, but Linux lets a process map only 65,530 regions.
    maps = Path("/proc/self/maps")
    if optimise or not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()


@pytest.fixture
def unoptimised():
    """For a test that only compiles, in a module that sets OPTIMISE."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
