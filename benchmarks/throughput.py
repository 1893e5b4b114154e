"""The large jobs that a GPU is for, and a small one that it is not.

Each runs in both precisions, and its answer is held against a reference. Beside a GPU, the
same machine's CPU does each in float64, most of them at a smaller size.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdme as dme

from . import large_models, loci
from .contests import island, paths, periodic
from .contests.island import AFTER, BEFORE, TS
from .timing import seconds

TURNS = 3
_COUNTS = np.random.default_rng(0).poisson(69, (100, 25))
_CHECKED_LOCI = 2000
# In a unit of time, for the bias that the contest of paths allows. Ours needs one.
_EULER_STEPS = 60


class Job(NamedTuple):
    """`prepare(size)` gives a call, and `error` takes what that call returns."""

    title: str
    prepare: Callable[[int], Callable[[], Any]]
    error: Callable[[Any], float]
    on_a_cpu: int
    on_a_gpu: int


def _last_mean(forces, by_dme=False):
    # It is made here, since JAX fails on one array that it has seen in both precisions.
    method = dme.DME() if by_dme else None
    return dme.solve(dme.Island(), forces, TS, BEFORE, method, throw=False).mean[-1]


def _periodic_mean(forces):
    lam = dme.Sinusoid(periodic.LAM, forces[1], periodic.PERIOD)
    problem = dme.Island(), {"r": forces[0], "lam": lam, "m": forces[2]}, periodic.TS
    return dme.solve(*problem, BEFORE, throw=False).mean


def _swept(function, last=AFTER):
    """The last scenario has a reference. A failure in any other spoils it."""

    def prepare(count):
        forces = np.outer(np.linspace(1.05, 1, count + 1)[1:], last)

        def call():
            results = dme.sweep(function, forces, progress=False)
            return results[-1] + 0 * results.sum()

        return call

    return prepare


def _exact_last_mean(forces):
    def measure(centres, start, step):
        return centres @ functools.reduce(lambda p, _: step @ p, TS[1:], start)

    return island.extrapolated(measure, forces)


def _slope_in_r(function):
    step = np.array([1e-5, 0, 0])
    return (function(AFTER + step) - function(AFTER - step)) / (2 * step[0])


def _against(reference):
    reference = functools.cache(reference)
    return lambda found: abs(float(found) / reference() - 1)


_mean_error = _against(lambda: island.exact_mean()[-1])
_slope_error = _against(lambda: _slope_in_r(_exact_last_mean))


def _solves(title, by_dme, *sizes):
    function = functools.partial(_last_mean, by_dme=by_dme)
    return Job(title, _swept(function), _mean_error, *sizes)


def _gradients(title, by_dme, *sizes):
    def slope(forces):
        return jax.grad(_last_mean)(forces, by_dme)[0]

    return Job(title, _swept(slope), _slope_error, *sizes)


def _paths(count):
    @jax.jit
    def means(forces, key):
        method = dme.Ensemble(key, count, dt=1)
        return dme.solve(dme.Island(), forces, TS, BEFORE, method, throw=False).mean

    return functools.partial(means, np.array(AFTER), jax.random.key(0))


def _euler(count):
    solve = paths.diffrax_euler(_EULER_STEPS, count)
    return lambda: solve()[0]


def _likelihood(count):
    """The same hundred series many times over, which the library does not notice."""
    copies = count // len(_COUNTS)
    data = large_models.series(np.tile(_COUNTS, (copies, 1)), dme.PoissonNoise())
    slopes = jax.jit(
        jax.grad(
            lambda a: dme.log_likelihood(dme.Island(), a, data, BEFORE, throw=False)
        )
    )
    return lambda: slopes(np.array(AFTER))[0] / copies


def _exact_likelihood(forces):
    """Without the terms that do not depend on the forces."""

    def measure(centres, p, step):
        counts = _COUNTS.T[:, :, None]
        weights = np.exp(counts * np.log(centres / counts) + counts - centres)
        return large_models.chain_likelihoods(p, step, weights).sum()

    return island.extrapolated(measure, forces)


def _scan(count):
    _, _, reads, depths = loci.simulated(count)
    plain = {"calibrate": False, "adapt": False}
    return lambda: (loci.scanned(reads, depths, **plain), reads, depths)


def _scan_error(found):
    """The median distance from NumPy's estimates, in standard errors."""
    scan, reads, depths = found
    last = np.s_[-_CHECKED_LOCI:]
    distances = np.abs(
        scan.estimates["s"][last] - loci.by_numpy(reads[last], depths[last])[0]
    )
    errors = scan.standard_errors["s"][last]
    return np.median((distances / errors)[~np.isinf(errors)])


def _one_solve(_):
    return functools.partial(jax.jit(_last_mean), np.array(AFTER))


def _large(title, prepare, *sizes):
    return Job(title, prepare, large_models.error, *sizes)


JOBS = {
    "solves": _solves("A sweep of default solves", False, 2048, 16_384),
    "gradients": _gradients("A sweep of default gradients", False, 1024, 8192),
    "periodic": Job(
        "A sweep of default solves under a cycle",
        _swept(_periodic_mean, (periodic.R, periodic.AMPLITUDE, periodic.M)),
        periodic.error,
        64,
        1024,
    ),
    "dme": _solves("A sweep of `DME()` solves", True, 8192, 131_072),
    "dme-gradients": _gradients("A sweep of `DME()` gradients", True, 2048, 32_768),
    "paths": Job("Paths of 100 steps", _paths, island.error, 200_000, 10_000_000),
    "euler": Job(
        "Paths of 6,000 steps, by Euler in diffrax",
        _euler,
        island.error,
        20_000,
        2_000_000,
    ),
    "likelihood": Job(
        "A likelihood's gradient, by series of 25 counts",
        _likelihood,
        _against(lambda: _slope_in_r(_exact_likelihood)),
        5000,
        50_000,
    ),
    "particles": _large(
        "A particle filter of 40 counts, by particles",
        large_models.guided_filter,
        20_000,
        1_000_000,
    ),
    "bootstrap": _large(
        "The same by a bootstrap filter in plain JAX",
        large_models.bootstrap_filter,
        20_000,
        1_000_000,
    ),
    "two": _large(
        "A sweep of two variables on nodes",
        functools.partial(large_models.on_nodes, 2),
        64,
        4096,
    ),
    "three": _large(
        "A sweep of three variables on nodes",
        functools.partial(large_models.on_nodes, 3),
        2,
        128,
    ),
    "random": _large(
        "A fit with a random effect, by series", large_models.random_effects, 200, 2000
    ),
    "network": _large(
        "A network's gradient, by series of 25 values",
        large_models.network,
        2000,
        50_000,
    ),
    "loci": _large("A polygenic trait, by loci", large_models.polygenic, 10**6, 10**6),
    "scan": Job("A scan of loci", _scan, _scan_error, 100_000, 100_000),
    "one": Job("One default solve, under `jit`", _one_solve, _mean_error, 1, 1),
}


def run(names):
    """Yields a row for each job, device and precision."""
    own, cpu = jax.devices()[0], jax.devices("cpu")[0]
    for name in names:
        for device, bits in dict.fromkeys([(own, 64), (own, 32), (cpu, 64)]):
            about = {"job": JOBS[name].title, "device": device.platform, "bits": bits}
            yield about | measured(JOBS[name], device, bits)


def measured(job, device, bits):
    """A failure goes into the report, which is of most use just then."""
    size = job.on_a_cpu if device.platform == "cpu" else job.on_a_gpu
    try:
        with jax.enable_x64(bits == 64), jax.default_device(device):
            call = job.prepare(size)
            first = seconds(call)
            answer = jax.block_until_ready(call())
            warm = np.median([seconds(call) for _ in range(TURNS)])
    except Exception as error:
        return {"size": size, "failure": f"{type(error).__name__}: {error}"[:300]}
    times = {"first_seconds": first, "seconds": float(warm)}
    return {"size": size, "error": float(job.error(answer))} | times
