"""The peak memory of a million paths by a thousand steps.

Run as: python -m benchmarks.ensemble_memory
"""

import resource

import jax

import jaxdme as dme

from .contests import island as fv

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    method = dme.Ensemble(jax.random.key(0), 1_000_000, dt=0.1)
    solution = dme.solve(dme.Island(), fv.AFTER, fv.TS, fv.BEFORE, method)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{int(solution.stats['num_steps'])} steps, peak {peak:.0f} MB")
