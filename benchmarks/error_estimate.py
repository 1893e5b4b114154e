"""How good DME's estimate of its own error is, on random steps against a refined grid.

Run as: python -m benchmarks.error_estimate
"""

import jax
import numpy as np

import jaxdme as dme

from .timing import warm_seconds

TS = np.linspace(0, 100, 51)
GRID_TOLERANCE = 1e-8


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def island(rng):
    return [
        rng.uniform(-0.1, 0.2),
        log_uniform(rng, 5e-4, 1e-2),
        log_uniform(rng, 0.05, 6),
    ]


def allele(rng):
    """For N = 50: 4Ns from −20 to 20, and 4Nu and 4Nv from 0.1 to 10."""
    return (
        np.array([rng.uniform(-20, 20), *(log_uniform(rng, 0.1, 10) for _ in "uv")])
        / 200
    )


def measure(model, before, after, cells=2048):
    """The true error, the estimate, what is left after correction, and the flag."""

    def solved(method):
        return dme.solve(model, after, TS, before, method, throw=False)

    coarse, fine = (
        solved(dme.FokkerPlanck(n, rtol=GRID_TOLERANCE)).mean
        for n in (cells // 2, cells)
    )
    exact = (4 * fine - coarse) / 3
    solution = solved(dme.DME("moments", 10, 1e-9))
    errors = solution.plain.mean - exact, solution.mean_error, solution.mean - exact
    return *(float(np.max(np.abs(e / exact))) for e in errors), bool(solution.converged)


def report(name, rows):
    true, estimate, left, converged = np.array(rows).T
    ratio, flagged = estimate / true, converged == 0
    print(
        f"{name}: {len(rows)} steps, {np.isnan(ratio).sum()} failed, {flagged.sum()} flagged"
    )
    print(
        f"  plain error: median {np.nanmedian(true):.1e}, largest {np.nanmax(true):.1e}"
    )
    print(
        f"  estimate within a factor of 2: {np.mean((ratio > 0.5) & (ratio < 2)):.1%}"
    )
    print(f"  median gain: {np.nanmedian(true / left):.0f}")
    missed = (ratio < 0.1) & ~flagged
    print(
        f"  over 10 times too small and not flagged: {missed.sum()}, of size {true[missed]}"
    )
    print(f"  made worse and not flagged: {np.sum((left > true) & ~flagged)}")


def main():
    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(0), []
    for model, draw, count in [
        (dme.Island(), island, 200),
        (dme.WrightFisher(50), allele, 100),
    ]:
        rows += [measure(model, draw(rng), draw(rng)) for _ in range(count)]
        report(type(model).__name__, rows[-count:])
    report("Both", rows)

    def seconds(order):
        method = dme.DME("moments", order)
        solve = jax.jit(
            lambda forces: (
                dme.solve(
                    dme.Island(),
                    forces,
                    np.arange(101),
                    [0.05, 0.005, 1],
                    method,
                    throw=False,
                ).mean
            )
        )
        return warm_seconds(lambda: solve(np.array([0.1, 0.002, 3])))

    plain, corrected = seconds(None), seconds(6)
    print(
        f"order=6: {corrected * 1e3:.2f} ms, {corrected / plain:.1f} times the plain solve"
    )


if __name__ == "__main__":
    main()
