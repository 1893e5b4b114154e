"""Whole fits in fresh processes, with their compilation, beside another checkout's.

Run as: python -m benchmarks.experiments [CHECKOUT]

The data are simulated once, by Euler's rule in NumPy, and each job is timed three times.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import linalg, stats

KNOTS = np.linspace(0, 99, 20)
RATES = 0.1 + 0.06 * np.sin(KNOTS / 9) - 0.08 * np.exp(-(((KNOTS - 60) / 8) ** 2))
LAM, M = 0.002, 3.0
# Immigration in four treatments, which changes at these times; and their growth rates.
CHANGES = [8.0, 16.0]
INFLOWS = np.array([[3, 3, 3], [0.2, 3, 6], [6, 3, 0.2], [6, 0.2, 6.0]])
GROWTH = np.array([0.05, 0.1, 0.15, 0.2])
TURNS = 3


def _counts(random, n, r, m, times):
    seen = []
    for time_ in range(times):
        seen.append(random.poisson(n))
        for t in time_ + (np.arange(200) + 0.5) / 200:
            n = n + (n * (r(t) - LAM * n) + m(t)) / 200
            n = np.abs(n + np.sqrt(np.abs(n) / 200) * random.normal(size=n.shape))
    return np.stack(seen, axis=1)


def _stationary(x, r):
    logs = 2 * r * x - LAM * x**2 + (2 * M - 1) * np.log(np.maximum(x, 1e-300))
    weights = np.exp(logs - logs.max()) * np.gradient(x)
    return weights / weights.sum()


def simulated():
    random = np.random.default_rng(0)
    x = np.linspace(0, 300, 30_001)
    start = random.choice(x, 100, p=_stationary(x, RATES[0]))
    knots = _counts(
        random, start, lambda t: np.interp(t, KNOTS, RATES), lambda t: M, 100
    )
    treatment = np.arange(900) % 4
    treated = _counts(
        random,
        np.full(900, 20.0),
        lambda t: GROWTH[treatment],
        lambda t: INFLOWS[treatment, np.searchsorted(CHANGES, t)],
        25,
    )
    well = [0.0]
    for noise in random.normal(size=3000 * 50):
        well.append(
            well[-1] + (well[-1] - well[-1] ** 3) / 500 + 0.7 * noise / 500**0.5
        )
    return {"knots": knots, "treated": treated, "well": np.array(well[:-1:50])}


def on_a_fine_grid(counts, rates):
    """Crank-Nicolson on 300 and on 600 cells that are even in √n, extrapolated."""
    values = []
    for cells, steps in [(300, 20), (600, 40)]:
        x = np.linspace(0, 18, cells + 1) ** 2
        below, above = np.diff(x)[:-1], np.diff(x)[1:]
        p = np.tile(_stationary(x, rates[0])[:, None], len(counts))
        total = 0
        for time_, seen in enumerate(counts.T):
            p *= stats.poisson.pmf(seen, x[:, None])
            total += np.log(p.sum(axis=0)).sum()
            p /= p.sum(axis=0)
            for t in time_ + (np.arange(steps) + 0.5) / steps:
                n = x[1:-1]
                drift = n * (np.interp(t, KNOTS, rates) - LAM * n) + M
                up = np.r_[M / x[1], (n + drift * below) / above / (above + below), 0]
                down = np.r_[0, (n - drift * above) / below / (above + below), 0]
                bands = np.array([-down, up + down, -up]) / (2 * steps)
                bands[1] += 1
                p = 2 * linalg.solve_banded((1, 1), bands, p) - p
        values.append(total)
    return (4 * values[1] - values[0]) / 3


def _series(dme, counts):
    groups, times = counts.shape
    t, labels = np.tile(np.arange(times), groups), np.repeat(np.arange(groups), times)
    return dme.TimeSeries(t, counts.ravel(), labels, dme.PoissonNoise())


def arguments(dme, name, data):
    """Those of `fit` for a job."""
    if name == "knots":
        forces = {
            "r": dme.PiecewiseLinear(KNOTS, np.full(20, 0.05)),
            "lam": LAM,
            "m": M,
        }
        return dme.Island(), forces, _series(dme, data["knots"]), ["r"]
    if name == "wolves":
        from .contests.data import wolves

        forces = {"r": 0.05, "lam": 0.005, "m": 1.0}
        return (
            dme.Island(),
            forces,
            _series(dme, wolves()[1][None]),
            ["r", "lam", "gamma"],
        )
    if name == "cubic":
        model = dme.SDE(lambda x, a, b: a * x - b * x**3, lambda x, sigma: sigma)
        series = dme.TimeSeries(np.arange(3000) / 10, data["well"])
        return model, {"a": 0.5, "b": 0.5, "sigma": 1.0}, series
    count = int(name.split()[-1])
    by = {group: group % 4 for group in range(count)}
    inflows = {k: dme.PiecewiseConstant(CHANGES, a) for k, a in enumerate(INFLOWS)}
    r = dme.ByGroup(0.1, None if name.startswith("own") else by)
    forces = {"r": r, "lam": 0.004, "m": dme.ByGroup(inflows, by)}
    series = _series(dme, data["treated"][:count])
    return dme.Island(), forces, series, ["r", "lam", "gamma"], dme.Point(20.0)


def serve(checkout, name, file):
    sys.path.insert(0, checkout)
    import jaxdme as dme

    assert Path(dme.__file__).is_relative_to(checkout)
    given = arguments(dme, name, np.load(file))
    start = time.perf_counter()
    fit = dme.fit(*given, progress=False)
    seconds = time.perf_counter() - start
    assert fit.converged
    names = given[3] if len(given) > 3 else list(given[1])
    columns = {"estimate": fit.estimates, "standard_error": fit.standard_errors}
    table = {k: np.hstack([v[a] for a in names]).tolist() for k, v in columns.items()}
    print(json.dumps(table | {"seconds": seconds, "value": fit.log_likelihood}))


def run(checkout, name, file):
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        "--serve",
        str(checkout),
        name,
        file,
    ]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    return json.loads(done.stdout)


def compiled():
    """Beside the fastest peers, at the settings that the contests found for them."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from .contests import fit, likelihood
    from .timing import side_by_side

    calls = likelihood.ours(None), likelihood.bootstrap_filter(24_000)
    error = float(calls[0]()) - likelihood.exact()
    calls[1]()
    ours, theirs = 1e3 * np.array(side_by_side(calls, 2))
    print(
        f"Wolves' likelihood: {ours:.2f} ms, off by {error:.0e}; particles {theirs:.0f} ms"
    )
    calls = fit.ours(), fit.pymle("L-BFGS-B", 1e-9)
    assert all(fit.shortfall(call()) < 1e-3 for call in calls)
    ours, theirs = 1e3 * np.array(side_by_side(calls, 2))
    print(f"CIR fit: {ours:.0f} ms; pymle {theirs:.0f} ms")


def main(other=None):
    here = Path(__file__).resolve().parents[1]
    data = simulated()
    found = {}
    print("| Job | Seconds | The other checkout's |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/data.npz", **data)
        for name in ("knots", "wolves", "cubic", "treatments 900", "own 40", "own 160"):
            ours, theirs = [], []
            for _ in range(1 if name.startswith("own") else TURNS):
                found[name] = run(here, name, file)
                ours.append(found[name]["seconds"])
                if other:
                    theirs.append(run(Path(other).resolve(), name, file)["seconds"])
            beside = f"{np.median(theirs):.1f}" if theirs else ""
            print(f"| {name} | {np.median(ours):.1f} | {beside} |", flush=True)
    fit = found["knots"]
    miss = fit["value"] - on_a_fine_grid(data["knots"], fit["estimate"])
    print(f"The knots' log-likelihood is {miss:+.3f} from a fine grid's")
    truths = {"knots": RATES, "cubic": [1, 1, 0.7], "treatments 900": [*GROWTH, LAM, 1]}
    for name, truth in truths.items():
        misses = (np.array(found[name]["estimate"]) - truth) / found[name][
            "standard_error"
        ]
        print(
            f"{name}: at most {np.abs(misses).max():.1f} standard errors from the truth"
        )
    compiled()


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["--serve"] else main(*sys.argv[1:])
