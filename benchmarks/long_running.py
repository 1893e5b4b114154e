"""The memory of one process that keeps meeting new lengths and new models. For Linux.

Run as: python -m benchmarks.long_running
"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxdme as dme

MOST_GB = 3.0


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def report(label, start):
    maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    seconds = time.perf_counter() - start
    print(f"{label}: {seconds:.0f} s, peak {peak_gb():.2f} GB, {maps} maps", flush=True)


def main():
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    forces = {"r": 0.1, "lam": 0.002, "m": 3.0}
    for count in range(20, 520):
        problem = dme.Island(), forces, np.linspace(0, 20, count)
        dme.solve(*problem, dme.Point(20))
        dme.simulate(*problem, jax.random.key(count), dme.Point(20))
        if count % 100 == 19:
            report(f"{count - 19} lengths", start)
    for count in range(1, 101):
        model = dme.SDE(lambda x, pull=1 + count / 100: -pull * x, lambda x: 1.0)
        dme.solve(model, {}, [0, 1], dme.Point(1))
        if count % 20 == 0:
            report(f"{count} models", start)
    if peak_gb() > MOST_GB:
        sys.exit(f"The peak is over {MOST_GB} GB.")


if __name__ == "__main__":
    main()
