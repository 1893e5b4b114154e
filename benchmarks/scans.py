"""Whether a scan's p-values and sizes hold, and what several unknowns and a genome cost.

Run as: python -m benchmarks.scans [PART ...] [--count N]

The parts are levels, files, power, sizes, unknowns, genome and arm.

The loci are those of `loci`: binomial Wright-Fisher populations that owe nothing to jaxdme.
"""

import argparse
import itertools
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxdme as dme

from . import loci

CLASSES = (0.01, 0.02), (0.02, 0.05), (0.05, 0.2), (0.2, 0.5)
POOL = 40
# The true pool, and the one that the scan is told.
POOLS = {"none": (None, None), "stated": (POOL, POOL), "not stated": (POOL, None)}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def levels(count):
    """Of the neutral loci that get a p-value, the shares under 0.05 and under 0.001."""
    row(
        "Replicates",
        "Pool",
        *(f"{a} to {b}" for a, b in CLASSES),
        "Untested",
        "Measured",
    )
    for replicates, (name, (pool, told)) in itertools.product(
        (1, 3, 10), POOLS.items()
    ):
        start, _, reads, depths = loci.simulated(
            count, replicates, 0, replicates, pool=pool
        )
        scan = loci.scanned(reads, depths, pool=told)
        untested = np.mean(np.isnan(scan.p_value[start < CLASSES[0][1]]))
        shares = false_positives(scan.p_value, start)
        row(replicates, name, *shares, f"{untested:.1%} of the rarest", measured(scan))


def false_positives(p_values, start):
    is_tested = np.isfinite(p_values)
    classes = [p_values[is_tested & (start >= a) & (start < b)] for a, b in CLASSES]
    return [f"{np.mean(p < 0.05):.1%}, {np.mean(p < 0.001):.2%}" for p in classes]


def measured(scan):
    return ", ".join(f"{name} {value:.1f}" for name, value in scan.shared.items())


def write_sync(path, reads, depths, chromosomes=1):
    """Each chromosome repeats the first one's counts. A locus's position is its index."""
    pairs = np.stack([depths - reads, reads], axis=-1).reshape(len(reads), -1)
    pattern = "\t%d\tA" + "\t%d:%d:0:0:0:0" * (pairs.shape[1] // 2) + "\n"
    lines = [pattern % (i, *counts.tolist()) for i, counts in enumerate(pairs)]
    with path.open("w") as file:
        for number in range(chromosomes):
            file.writelines(f"c{number}{line}" for line in lines)


def files(count):
    """As `levels`, from a sync file: the minor allele is counted, and rare ones are left out.

    Neither the size nor the pool is given. With one base, all replicates list its sample.
    """
    heads = (f"{a} to {b}" for a, b in CLASSES)
    row("Replicates", "Pool", "min_count", "Bases", *heads, "Measured")
    cases = (1, None, 2, 1), (1, POOL, 2, 1), (1, None, 20, 1), (3, POOL, 2, 3)
    cases += (3, POOL, 40, 3), (3, None, 2, 1), (10, POOL, 2, 1)
    for replicates, pool, min_count, bases in cases:
        design = {"seed": 20 + replicates, "pool": pool}
        start, _, reads, depths = loci.simulated(count, replicates, 0, **design)
        for counts in (reads, depths):
            counts[:, bases:, 0] = counts[:, :1, 0]
        samples = np.meshgrid(loci.TIMES, range(replicates))
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*these are left out")
            write_sync(path := Path(folder, "loci.sync"), reads, depths)
            data = dme.read_sync(path, *map(np.ravel, samples), min_count=min_count)
        problem = dme.WrightFisher(1000), loci.FORCES, data, ["s"], dme.Beta()
        scan = dme.fit_each(*problem, null={"s": 0}, shared=["size"], progress=False)
        kept = [position for _, position, _ in scan.groups]
        shares = false_positives(scan.p_value, start[kept])
        row(replicates, pool, min_count, bases, *shares, measured(scan))


def cochran_mantel_haenszel(reads, depths):
    """The statistic for the first time against the last, with a stratum for each replicate."""
    hits, first, last = reads[..., 0] + reads[..., -1], depths[..., 0], depths[..., -1]
    total = first + last
    excess = np.sum(reads[..., -1] - hits * last / total, axis=1)
    variance = first * last * hits * (total - hits) / (total**2 * (total - 1.0))
    return excess**2 / np.maximum(variance.sum(axis=1), 1e-12)


def power(count):
    """With 1% of loci selected. Each test's threshold passes a true 0.1% of neutral loci."""
    row("Replicates", "Pool", "s", "Discoveries", "False", "Power", "Power of CMH")
    cases = (1, "none", 0.1), (1, "not stated", 0.1), (3, "none", 0.1)
    cases += (3, "not stated", 0.05), (10, "none", 0.03)
    for replicates, name, selection in cases:
        pool, told = POOLS[name]
        design = {"seed": 10 + replicates, "pool": pool, "selection": selection}
        _, s, reads, depths = loci.simulated(count, replicates, **design)
        scan = loci.scanned(reads, depths, pool=told)
        scores = (
            -np.nan_to_num(scan.p_value, nan=1),
            cochran_mantel_haenszel(reads, depths),
        )
        powers = [
            f"{np.mean(a[s > 0] > np.quantile(a[s == 0], 0.999)):.1%}" for a in scores
        ]
        found = s[scan.q_value < 0.1]
        row(
            replicates,
            name,
            selection,
            len(found),
            f"{np.mean(found == 0):.1%}",
            *powers,
        )


def sizes(count):
    """From a guess of 300, with 1% of loci selected."""
    row("Size", "Replicates", "Pool", "Estimate", "Error")
    for size, (replicates, name) in itertools.product(
        (50, 300, 2000), ((1, "none"), (3, "not stated"))
    ):
        pool, told = POOLS[name]
        design = {"seed": size, "size": size, "pool": pool}
        _, _, reads, depths = loci.simulated(count // replicates, replicates, **design)
        scan = loci.scanned(reads, depths, pool=told, shared=["size"], calibrate=False)
        found, error = scan.shared["size"], scan.shared_errors["size"]
        row(
            size,
            replicates,
            name,
            f"{found:.1f} ± {error:.1f}",
            f"{found / size - 1:+.1%}",
        )


def unknowns(count):
    """The default scan of a tenth as many loci, and of eight. Each time includes compiling."""
    plain, step = dme.WrightFisher(loci.SIZE), {"s": dme.Step(30, 0.0, 0.0)}
    cases = {
        "s": (plain, {}, ["s"], None),
        "a Step in s": (plain, step, ["s"], None),
        "s and dominance": (
            dme.WrightFisher(loci.SIZE, 0.5),
            {},
            ["s", "dominance"],
            {"dominance": (0, 1)},
        ),
    }
    row("Loci", "Unknowns", "Seconds", "Failed", "p < 0.05")
    for some, (name, (model, forces, free, bounds)) in itertools.product(
        (count // 10, 8), cases.items()
    ):
        jax.clear_caches()
        data = loci.as_series(*loci.simulated(some, share_selected=0)[2:])
        problem = model, loci.FORCES | forces, data, free, dme.Beta()
        start = time.perf_counter()
        scan = dme.fit_each(*problem, null={"s": 0}, bounds=bounds, progress=False)
        seconds = f"{time.perf_counter() - start:.1f}"
        share = np.mean(scan.p_value[np.isfinite(scan.p_value)] < 0.05)
        row(f"{some:,}", name, seconds, np.sum(~scan.converged), f"{share:.1%}")


def genome(count, chromosomes=100, replicates=2):
    """`jaxdme scan` from a file to a table."""
    _, _, reads, depths = loci.simulated(count, replicates)
    samples = np.meshgrid(loci.TIMES, range(replicates))
    times, replicates = (",".join(map(str, a.ravel())) for a in samples)
    with tempfile.TemporaryDirectory() as folder:
        source, table = Path(folder, "genome.sync"), Path(folder, "scan.csv")
        write_sync(source, reads, depths, chromosomes)
        command = [sys.executable, "-m", "jaxdme", "scan", "wright-fisher", source]
        command += ["--times", times, "--replicates", replicates, "--output", table]
        start = time.perf_counter()
        subprocess.run(command, check=True)
        seconds = time.perf_counter() - start
        with table.open() as file:
            rows = sum(1 for _ in file) - 1
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(
        f"{count * chromosomes:,} lines, {rows:,} rows: {seconds:.0f} s, {peak:.2f} GB"
    )


def arm(count):
    """As `genome`, for 1.07 million loci in 70 samples. Run it in a process of its own."""
    genome(count * 107 // 100, chromosomes=10, replicates=10)


def main():
    parts = levels, files, power, sizes, unknowns, genome, arm
    parts = {a.__name__: a for a in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--count", type=int, default=100_000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts:
        parts[name](arguments.count)


if __name__ == "__main__":
    main()
