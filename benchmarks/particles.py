"""The likelihood of predators and prey in small numbers, beside other particle filters.

Each filter gets the fewest steps whose bias is under 0.05, and then the particles for a
standard deviation of 0.05. pypomp joins in if it is installed. With `fits`, ten such series
are fitted by nodes and by particles instead.

Run as: python -m benchmarks.particles [fits]
"""

import functools
import importlib.util
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxdme as dme

from .problems import several
from .timing import seconds, side_by_side

SPREAD = 0.05
PILOT = 2000


def step(x, normal, h):
    """Strang's splitting of Heun's rule for the drift and Milstein's for the noise."""

    def flow(x):
        slope = jnp.stack(several.few_predators_drift(x, **several.FEW))
        ahead = jnp.stack(several.few_predators_drift(x + h / 2 * slope, **several.FEW))
        return jnp.abs(x + h / 4 * (slope + ahead))

    x, z = flow(x), normal.astype(x.dtype)
    return flow(jnp.abs(x + jnp.sqrt(h * x) * z + h / 4 * (z**2 - 1)))


def plain_filter(data, particles, steps):
    """A bootstrap filter: systematic resampling with no search, and single-precision normals."""

    def gap(x, entry):
        count, key = entry
        first, second = jax.random.split(key)
        for normal in jax.random.normal(second, (steps, 2, particles), jnp.float32):
            x = step(x, normal, 1 / steps)
        terms = count[:, None] * jnp.log(x) - x
        logs = terms[0] + terms[1]
        running = jnp.cumsum(jnp.exp(logs - logs.max()))
        ends = (running / running[-1] * particles + jax.random.uniform(first)).astype(
            int
        )
        chosen = jnp.cumsum(jnp.zeros(particles, int).at[ends].add(1, mode="drop"))
        constant = jax.scipy.special.gammaln(count + 1).sum()
        return x[:, chosen], jnp.log(running[-1] / particles) + logs.max() - constant

    @jax.jit
    def run(key):
        start = jnp.tile(jnp.array(several.FEW_AT_FIRST)[:, None], (1, particles))
        keys = jax.random.split(key, len(data.t))
        return jax.lax.scan(gap, start, (jnp.asarray(data.x), keys))[1].sum()

    return lambda seed=0: run(jax.random.key(seed))


def pypomp_filter(data, particles, steps):
    import pandas
    import pypomp

    names = ["prey", "hunters"]

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, several.FEW_AT_FIRST, strict=True))

    def rproc(X_, theta_, key, covars, t, dt):
        x = jnp.stack([X_[a] for a in names])
        return dict(
            zip(
                names,
                step(x, jax.random.normal(key, (2,), jnp.float32), dt),
                strict=True,
            )
        )

    def dmeas(Y_, X_, theta_, covars, t):
        return sum(jax.scipy.stats.poisson.logpmf(Y_[a], X_[a]) for a in names)

    counts = pandas.DataFrame(np.asarray(data.x), np.asarray(data.t), names)
    unused = pypomp.PompParameters({"unused": 0.0})
    model = pypomp.Pomp(
        counts, unused, names, 0.0, rinit, rproc, dmeas=dmeas, nstep=steps
    )

    def run(seed=0):
        model.pfilter(particles, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    return run


def our_filter(data, particles, steps):
    model = several.few_predators()

    @jax.jit
    def run(key):
        method = dme.Ensemble(key, particles, dt=1 / steps)
        return dme.log_likelihood(
            model, several.FEW, data, dme.Point(several.FEW_AT_FIRST), method
        )

    return lambda seed=0: run(jax.random.key(seed))


def tuned(make, data, truth):
    for steps in (1, 2, 4, 8):
        small = make(data, PILOT, steps)
        values = np.array([small(seed) for seed in range(200)])
        if abs(special.logsumexp(values) - np.log(len(values)) - truth) < SPREAD:
            break
    particles = int(PILOT * (values.std(ddof=1) / SPREAD) ** 2)
    return f"{particles:,} particles, {steps} steps a year", make(
        data, particles, steps
    )


def race():
    model, data = several.few_predators(), several.few_predators_counts()
    fine = dme.TransitionMatrices(64, domain=[(0, 150), (0, 100)])
    truth = float(
        dme.log_likelihood(
            model, several.FEW, data, dme.Point(several.FEW_AT_FIRST), fine
        )
    )
    forces = jnp.array(list(several.FEW.values()))

    def jitted(method):
        value = jax.jit(
            lambda a: dme.log_likelihood(
                model, a, data, dme.Point(several.FEW_AT_FIRST), method, throw=False
            )
        )
        return functools.partial(value, forces)

    entrants = {
        "Default, in a plain call": lambda: dme.log_likelihood(
            model, forces, data, dme.Point(several.FEW_AT_FIRST)
        ),
        "Default, under `jit`": jitted(None),
        "32 × 24 nodes, with a `domain`": jitted(
            dme.TransitionMatrices((32, 24), domain=[(0, 110), (0, 70)])
        ),
        "`DME()`": jitted(dme.DME(rtol=1e-3)),
    }
    filters = {"`Ensemble`": our_filter, "Bootstrap filter in JAX": plain_filter}
    if importlib.util.find_spec("pypomp"):
        filters["pypomp"] = pypomp_filter
    for name, make in filters.items():
        settings, run = tuned(make, data, truth)
        entrants[f"{name}, {settings}"] = run
    first = [seconds(call) for call in entrants.values()]
    warm = side_by_side(list(entrants.values()), 3)
    print(f"On 64 × 64 nodes: {truth:.4f}")
    print("| Likelihood | Error | Warm, ms | First, s |\n|---|---|---|---|")
    for (name, call), cold, taken in zip(entrants.items(), first, warm, strict=True):
        print(f"| {name} | {call() - truth:+.4f} | {1e3 * taken:.1f} | {cold:.1f} |")


def fits():
    model, free = several.few_predators(), ["r", "attack", "death"]
    nodes = dme.TransitionMatrices((40, 32), domain=[(0, 140), (0, 90)])
    print(
        "| Seed | Largest difference, in standard errors | Ratios of standard errors | Seconds |"
    )
    for seed in range(10):
        data, found, taken = several.few_predators_counts(seed), [], []
        for method in nodes, dme.Ensemble(jax.random.key(seed), 1000):
            began = time.perf_counter()
            fit = dme.fit(
                model,
                several.FEW,
                data,
                free,
                dme.Point(several.FEW_AT_FIRST),
                method,
                progress=False,
            )
            found.append(fit.to_dict())
            taken.append(f"{time.perf_counter() - began:.0f}")
        exact, rough = found
        gaps = np.abs(rough["estimate"] - exact["estimate"]) / exact["standard_error"]
        ratios = (rough["standard_error"] / exact["standard_error"]).round(2)
        print(
            f"| {seed} | {gaps.max():.2f} | {ratios} | {', '.join(taken)} |", flush=True
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fits() if sys.argv[1:] == ["fits"] else race()
