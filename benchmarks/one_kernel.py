"""What compiling each loop of steps as one kernel gains, on the paper's first island.

Run as: python -m benchmarks.one_kernel
"""

import os

import jax
import numpy as np

import jaxdme as dme
from jaxdme._core import cache

from .timing import side_by_side

FORCES = np.array([0.1, 0.002, 3.0])
JOBS = {
    "DME": (dme.DME(), lambda f: f),
    "Its gradient": (dme.DME(), jax.grad),
    "The grid": (dme.FokkerPlanck(), lambda f: f),
}


def compiled(method, transform, switch):
    """The switch is read when a solve is traced, so earlier traces must go."""
    os.environ["JAXDME_ONE_KERNEL"] = switch
    cache.forget()

    def last_mean(forces):
        problem = dme.Island(), forces, np.arange(101.0), (0.05, 0.005, 1.0)
        return dme.solve(*problem, method, throw=False).mean[-1]

    program = jax.jit(transform(last_mean)).lower(FORCES).compile()
    return lambda: program(FORCES).block_until_ready()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, job in JOBS.items():
        on, off = side_by_side([compiled(*job, switch) for switch in "10"], 2)
        print(f"| {name} | {1e3 * on:.2g} ms | {1e3 * off:.2g} ms | {off / on:.1f} |")
