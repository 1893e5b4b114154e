"""How often 95% intervals, bands and forecasts cover the truth, over simulated data sets.

Run as: python -m benchmarks.intervals [COUNT [JOB ...]]
"""

import multiprocessing
import sys
import time

import jax
import numpy as np

import jaxdme as dme

jax.config.update("jax_enable_x64", True)
TAILS = np.array([0.025, 0.975])
COUNTS = dme.PoissonNoise()


def effects(seed):
    """Thirty islands of 20 counts, whose growth rates differ."""
    truth, start = {"r.mean": 0.3, "r.sd": 0.08}, dme.Point(20)
    forces = {"r": dme.Random(*truth.values()), "lam": 0.005, "m": 1.0}
    problem = np.arange(20), jax.random.key(seed), start, COUNTS
    data = dme.simulate(dme.Island(), forces, *problem, groups=30)
    guess = forces | {"r": dme.Random(0.2, 0.05)}
    fit = dme.fit(dme.Island(), guess, data, ["r"], start, progress=False)
    ends = {name: fit.confidence_interval(name) for name in truth}
    return {name: low <= truth[name] <= high for name, (low, high) in ends.items()}


def bands(seed):
    """Two series of 33 counts under a cycle in r, which is fitted on 17 knots."""
    r, ts, start = dme.Sinusoid(0.3, 0.15, 16), np.arange(33), dme.Point(60)
    others = {"lam": 0.005, "m": 2.0}
    problem = ts, jax.random.key(seed), start, COUNTS
    data = dme.simulate(dme.Island(), {"r": r} | others, *problem, groups=2)
    guess = {"r": dme.PiecewiseLinear(ts[::2], np.full(17, 0.3))} | others
    fit = dme.fit(
        dme.Island(), guess, data, ["r"], start, roughness="auto", progress=False
    )

    def covered(simultaneous):
        band = fit.schedule_band("r", ts, simultaneous=simultaneous)
        return (band.low <= r(ts)) & (r(ts) <= band.high)

    return {
        "band, on average": covered(False).mean(),
        "simultaneous band": covered(True).all(),
    }


def _forecast(name, model, guess, free, x, outcomes, ahead):
    """The share of the true law's `outcomes` that the forecast's band holds."""
    data = dme.TimeSeries(np.arange(len(x)), x)
    fit = dme.fit(model, guess, data, free, progress=False)
    found = {}
    for label, uncertainty in (
        (name, True),
        (f"{name}, estimates taken as known", False),
    ):
        law = fit.predict([len(x) - 1 + ahead], uncertainty=uncertainty)
        low, high = np.asarray(law.quantile(TAILS))[0]
        found[label] = np.mean((low <= outcomes) & (outcomes <= high))
    return found


def growth(seed):
    """Twenty exact values of geometric Brownian motion, and twenty steps on."""
    rng = np.random.default_rng(seed)
    x = 100 * np.exp(np.cumsum(rng.normal(0.02, 0.15, 20)))
    outcomes = x[-1] * np.exp(rng.normal(0.4, 0.15 * 20**0.5, 10_000))
    guess = {"mu": 0.0, "sigma": 0.1}
    return _forecast("growth", dme.GeometricBrownian(), guess, None, x, outcomes, 20)


def relaxation(seed):
    """Thirty exact values of Ornstein-Uhlenbeck with beta = 0.1, and ten steps on."""
    rng, kept = np.random.default_rng(seed), np.exp(-0.1)
    x = [rng.normal(0, 5**0.5)]
    for _ in range(29):
        x.append(rng.normal(kept * x[-1], (5 - 5 * kept**2) ** 0.5))
    outcomes = rng.normal(kept**10 * x[-1], (5 - 5 * kept**20) ** 0.5, 10_000)
    model, guess = dme.OrnsteinUhlenbeck(1.0), {"mu": 0.0, "beta": 0.3}
    free = ["mu", "beta", "sigma"]
    return _forecast("relaxation", model, guess, free, x, outcomes, 10)


def attempted(task):
    job, seed = task
    try:
        return globals()[job](seed)
    except dme.SolveError as error:
        print(f"{job} {seed}: {error}", flush=True)
        return None


def main(count=200, *jobs):
    print("| 95% of | Covered | Of | Seconds for each |\n|---|--:|--:|--:|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for job in jobs or ("effects", "bands", "growth", "relaxation"):
            began = time.perf_counter()
            tasks = [(job, seed) for seed in range(int(count))]
            found = list(filter(None, pool.map(attempted, tasks, chunksize=2)))
            taken = (time.perf_counter() - began) / len(tasks)
            for name in found[0]:
                share = np.mean([one[name] for one in found])
                print(
                    f"| {name} | {share:.1%} | {len(found)} | {taken:.1f} |", flush=True
                )
        pool.close()
        pool.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
