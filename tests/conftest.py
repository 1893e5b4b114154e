import gc
import os
from pathlib import Path

import jax
import pytest

from jaxdme.cli import cache

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
os.environ["MPLBACKEND"] = "Agg"

# Tracing makes many short-lived objects, and source locations that no test reads.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # For subprocesses.

XLA_FLAGS = [
    # Sharing a compilation among threads adds work, and other cores have tests to run.
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
]
if jax.__version_info__ < (0, 11):
    # The older emitters compile faster, and were then removed.
    XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*XLA_FLAGS, os.environ.get("XLA_FLAGS", "")])

# These are read when a process starts, so they reach xdist's workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Huge pages make it cheaper to allocate a large array at every call.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")


def pytest_configure(config):
    """Compiled programs are kept between runs. `--cache-clear` forgets them."""
    if not hasattr(config, "cache"):
        return
    folder = config.cache.mkdir("compiled")
    if not hasattr(config, "workerinput"):
        cache.trim(folder, 2**30)
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)  # For subprocesses.
    # A worker may find an entry that another is still writing, and then compiles it too.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent")


# The quick tests of these files run each method, and each kind of fit.
FOR_A_NEW_DEVICE = (
    "methods/matrices/test_solve.py",
    "methods/matrices/test_cycles.py",
    "methods/matrices/test_product.py",
    "methods/dme/test_dme_derivatives.py",
    "methods/ensemble/test_ensemble.py",
    "methods/ensemble/test_particles.py",
    "likelihoods/shared/test_likelihood.py",
    "solving/test_first_passage.py",
    "solving/test_sweep.py",
    "fitting/search/test_fit.py",
    "fitting/scans/test_fit_each.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marks = {mark.name for mark in item.iter_markers()}
        is_quick = "quick" in marks or "long" not in marks
        if is_quick and item.path.as_posix().endswith(FOR_A_NEW_DEVICE):
            item.add_marker("gpu")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests spend their time compiling, so only marked ones get optimised code.

    JAX reuses a program however it was compiled, so a mark goes on its first user.
    """
    mark = item.get_closest_marker("optimise")
    optimise = mark is not None and all(mark.args)
    jax.config.update("jax_disable_most_optimizations", not optimise)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXDME_DATA", "missing"))
    if not (folder / "parus.csv").exists():
        pytest.skip("JAXDME_DATA does not name a folder of real data")
    return folder


@pytest.fixture(autouse=True)
def _room_for_a_test():
    """The tests' own `jit`s keep their programs, and Linux allows 65,530 memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
