"""First and warm times beside those of another checkout, such as the last release.

Run as: python -m benchmarks.against CHECKOUT [JOB ...]

Each job runs in two fresh processes, one for each checkout, which take turns. The jobs
are this checkout's, and use only the released interface. In a job that is "tuned", each
checkout takes the fastest of its settings that meets the contest's tolerance.
"""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

from .timing import seconds, side_by_side

TURNS = 9
# By then a checked solve is about to be optimised.
MANY_CALLS = 500


def jobs():
    import jax

    import jaxdme as dme

    from .contests import data, fit, gradient, island, likelihood, solve
    from .contests.island import AFTER, BEFORE, TS

    def slopes():
        both = jax.jit(jax.value_and_grad(gradient.average_size))
        return lambda: both(gradient.RATES, 1e-3)

    def many_slopes():
        def mean(forces):
            method = dme.DME("moments", rtol=3e-4, nodes=16)
            return dme.solve(
                dme.Island(), forces, TS, BEFORE, method, throw=False
            ).mean[10]

        forces = np.outer(np.linspace(1, 1.05, solve.BATCH), AFTER)
        both = jax.jit(jax.vmap(jax.value_and_grad(mean)))
        return lambda: both(forces)

    def paths():
        method = dme.Ensemble(jax.random.key(0), 10_000, dt=1 / 3)
        return lambda: dme.solve(dme.Island(), AFTER, TS, BEFORE, method).mean

    def wolves(method=None):
        counts = data.wolves()[1]
        series = dme.TimeSeries(
            np.arange(len(counts)), counts, noise=dme.PoissonNoise()
        )
        forces = {"r": 0.05, "lam": 0.005, "m": 1.0}
        return lambda: dme.fit(
            dme.Island(), forces, series, method=method, progress=False
        )

    def after_many_calls(call):
        for _ in range(MANY_CALLS):
            call()
        return call

    def tuned(prepare, is_accurate, counts):
        # A grid may doubt an answer that is within the contest's tolerance.
        warnings.simplefilter("ignore", RuntimeWarning)
        calls = [
            prepare(dme.FokkerPlanck(cells, rtol=rtol))
            for cells in counts
            for rtol in (1e-2, 3e-3, 1e-3)
        ]
        calls = [call for call in calls if is_accurate(call())]
        fastest = calls[np.argmin(side_by_side(calls, 1))]
        jax.clear_caches()
        return fastest

    return {
        "solve": lambda: solve.under_jit(dme.DME("moments", rtol=3e-4, nodes=16)),
        "plain": solve.plain_call,
        "default": lambda: solve.plain_call(checked=True),
        "default-later": lambda: after_many_calls(solve.plain_call(checked=True)),
        "sweep": lambda: solve.swept(3e-4, 16),
        "vmap": lambda: solve.vmapped(3e-4, 16),
        "grid": lambda: solve.under_jit(dme.FokkerPlanck(200, rtol=1e-3)),
        "tuned-grid": lambda: tuned(
            solve.under_jit,
            lambda mean: island.error(mean) < island.TOLERANCE,
            (40, 48, 64, 150, 175, 200),
        ),
        "gradient": slopes,
        "vmap-gradient": many_slopes,
        "paths": paths,
        "likelihood": lambda: likelihood.ours(dme.DME("moments", rtol=1e-4)),
        "grid-likelihood": lambda: likelihood.ours(dme.FokkerPlanck(32, rtol=1e-3)),
        "tuned-grid-likelihood": lambda: tuned(
            likelihood.ours,
            lambda value: abs(value - likelihood.exact()) < likelihood.TOLERANCE,
            (32, 48),
        ),
        "cir-fit": fit.ours,
        "wolves-fit": lambda: wolves(dme.DME("moments", rtol=1e-4)),
        "default-wolves-fit": wolves,
    }


def serve(checkout, name):
    """Print a time for each line that is read. The first includes compilation."""
    sys.path.insert(0, checkout)
    call = jobs()[name]()
    assert Path(sys.modules["jaxdme"].__file__).is_relative_to(checkout)
    print("ready", flush=True)
    for turn, _ in enumerate(sys.stdin):
        print(side_by_side([call], 0.15)[0] if turn else seconds(call), flush=True)


def race(checkouts, name):
    """The times of each checkout, by turn."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", __spec__.name, "--serve", str(checkout), name],
            env=os.environ | {"JAX_ENABLE_X64": "1"},
            **options,
        )
        for checkout in checkouts
    ]

    def ask(worker):
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for worker in workers:
        worker.stdout.readline()
    times = np.array([[ask(worker) for worker in workers] for _ in range(TURNS + 1)])
    for worker in workers:
        worker.communicate()
    return times


def main(other, *names):
    checkouts = Path(__file__).resolve().parents[1], Path(other).resolve()
    print(
        "| Job | First, s | Other's | Warm, ms | Other's | Warm ratio |\n"
        "|---|---|---|---|---|---|"
    )
    for name in names or jobs():
        first, *warm = race(checkouts, name)
        figures = *first, *(1e3 * np.median(warm, axis=0))
        ratio = np.median([ours / theirs for ours, theirs in warm])
        print("|", name, *(f"| {a:.3g}" for a in (*figures, ratio)), "|", flush=True)


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1] == "--serve" else main(*sys.argv[1:])
