"""`fit_each` on simulated loci: its time beside plain NumPy.

Run as: python -m benchmarks.loci [COUNT]

The loci are binomial Wright-Fisher populations, and owe nothing to jaxdme.
"""

import resource
import sys
import time

import jax
import numpy as np
from scipy import linalg, special

import jaxdme as dme

SIZE, DEPTH, TIMES = 300, 80, np.arange(0, 70, 10)
FORCES = {"s": 0.0, "u": 0.0, "v": 0.0}


def simulated(
    count,
    replicates=1,
    share_selected=0.01,
    seed=0,
    size=SIZE,
    pool=None,
    depth=DEPTH,
    times=TIMES,
    start=None,
    selection=0.1,
):
    """The starts; the selection; reads; depths.

    By default the starts have a density as 1/p from 0.01 to 0.5. Replicates share theirs.
    """
    random = np.random.default_rng(seed)
    drawn = 0.01 * 50 ** random.random(count)
    start = drawn if start is None else np.broadcast_to(start, count)
    s = np.where(random.random(count) < share_selected, selection, 0.0)
    p = np.repeat(start[:, None], replicates, axis=1)
    seen = []
    for generation in range(times[-1] + 1):
        if generation in times:
            seen.append(p if pool is None else random.binomial(pool, p) / pool)
        weight = p * np.exp(s[:, None])
        p = random.binomial(2 * size, weight / (weight + (1 - p))) / (2 * size)
    depths = random.poisson(depth, (count, replicates, len(times)))
    return start, s, random.binomial(depths, np.stack(seen, axis=-1)), depths


def as_series(reads, depths, times=TIMES, pool=None):
    series = reads.size // len(times)
    groups = np.repeat(np.arange(series), len(times))
    noise = dme.BinomialNoise(depths.ravel(), pool)
    return dme.TimeSeries(np.tile(times, series), reads.ravel(), groups, noise)


def scanned(reads, depths, size=SIZE, times=TIMES, pool=None, **options):
    data = as_series(reads, depths, times, pool)
    problem = dme.WrightFisher(size), FORCES, data, ["s"], dme.Beta()
    replicates = reads.shape[1]
    by = None if replicates == 1 else lambda series: series // replicates
    return dme.fit_each(*problem, null={"s": 0.0}, by=by, progress=False, **options)


def by_numpy(reads, depths, states=64, reach=0.3, batch=2000):
    """A chain on 64 states at 17 Chebyshev values of s, and each interpolant's maximum."""
    p = np.sin(np.linspace(0, np.pi / 2, states)) ** 2
    below, above = np.diff(p)[:-1], np.diff(p)[1:]
    inner = p[1:-1] * (1 - p[1:-1])
    nodes = np.cos(np.linspace(0, np.pi, 17))
    steps = []
    for s in reach * nodes:
        drift = s * inner
        noise = np.maximum(
            inner / (2 * SIZE), np.maximum(drift * above, -drift * below)
        )
        up = np.r_[0, (noise + drift * below) / (above * (above + below)), 0]
        down = np.r_[0, (noise - drift * above) / (below * (above + below)), 0]
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        steps.append(linalg.expm(rates * (TIMES[1] - TIMES[0])))
    start = np.gradient(p) / np.gradient(p).sum()
    logs = np.log(np.clip([p, 1 - p], 1e-300, 1))
    fine = np.linspace(-1, 1, 601)
    chebyshev = np.polynomial.chebyshev
    to_fine = chebyshev.chebvander(fine, 16) @ np.linalg.inv(
        chebyshev.chebvander(nodes, 16)
    )
    estimates, gains = [], []
    for first in range(0, len(reads), batch):
        hits, trials = (a[first : first + batch, 0].T for a in (reads, depths))
        weights = np.stack([hits, trials - hits], axis=-1) @ logs
        weights = np.exp(weights - weights.max(axis=-1, keepdims=True))
        values = []
        for step in steps:
            law, value = start, 0
            for k, weight in enumerate(weights):
                law = (law @ step if k else law) * weight
                total = law.sum(axis=1)
                law /= total[:, None]
                value += np.log(total)
            values.append(value)
        curves = to_fine @ np.array(values)
        estimates.append(reach * fine[curves.argmax(axis=0)])
        gains.append(curves.max(axis=0) - values[8])
    return np.concatenate(estimates), special.chdtrc(1, 2 * np.concatenate(gains))


def against_fit(scan, reads, depths, count=200):
    """The differences from `fit`, in its standard errors, where both have one."""
    misses = []
    for locus in np.flatnonzero(np.isfinite(scan.standard_errors["s"]))[:count]:
        data = as_series(reads[locus : locus + 1], depths[locus : locus + 1])
        fit = dme.fit(
            dme.WrightFisher(SIZE), FORCES, data, ["s"], dme.Beta(), progress=False
        )
        difference = fit.estimates["s"] - scan.estimates["s"][locus]
        misses.append(abs(difference) / fit.standard_errors["s"])
    return np.array(misses)


def main(count=100_000):
    jax.config.update("jax_enable_x64", True)
    _, _, reads, depths = simulated(count)
    start = time.perf_counter()
    scan = scanned(reads, depths)
    ours = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    jax.clear_caches()
    start = time.perf_counter()
    scanned(reads, depths, calibrate=False, adapt=False)
    plain = time.perf_counter() - start
    start = time.perf_counter()
    by_numpy(reads, depths)
    theirs = time.perf_counter() - start
    print(f"{scan}: {ours:.1f} s with compilation, and {peak:.2f} GB at the peak")
    print(f"With neither calibration nor adaptation: {plain:.1f} s")
    print(f"NumPy, with neither: {theirs:.1f} s", flush=True)
    misses = against_fit(scan, reads, depths)
    print(
        f"Of {len(misses)}, the furthest from `fit` is {misses.max():.3f} standard errors"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
