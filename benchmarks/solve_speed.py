"""One DME solve beside SciPy's BDF, each at its fastest with the mean within 2e-4.

Run as: python -m benchmarks.solve_speed
"""

import functools
import itertools

import jax

import jaxdme as dme

from . import finite_volumes as fv
from .timing import warm_seconds


def fastest(function, settings):
    calls = {setting: functools.partial(function, *setting) for setting in settings}
    accurate = {k: call for k, call in calls.items() if fv.error(call()) < 2e-4}
    return min((warm_seconds(call, 0.2), k) for k, call in accurate.items())


def main():
    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def solve(forces, rtol):
        method = dme.DME("moments", rtol=rtol)
        return dme.solve(
            dme.Island(), forces, fv.TS, fv.BEFORE, method, throw=False
        ).mean

    forces = jax.numpy.array(fv.AFTER)
    ours = fastest(
        functools.partial(solve, forces), [(1e-3,), (3e-4,), (1e-4,), (1e-6,)]
    )
    theirs = fastest(
        fv.scipy_bdf,
        itertools.product((100, 150, 200, 300, 400), (1e-3, 3e-4, 1e-4, 1e-5)),
    )
    print(f"DME        {ours[0] * 1e3:7.3f} ms  (rtol) = {ours[1]}")
    print(f"SciPy BDF  {theirs[0] * 1e3:7.3f} ms  (cells, rtol) = {theirs[1]}")
    print(f"DME is {theirs[0] / ours[0]:.1f} times faster")


if __name__ == "__main__":
    main()
