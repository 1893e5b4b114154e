"""The log-likelihood of 60 Poisson counts of an island, against particle filters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxdme as dme

from ..contest import Contest, Entrant
from . import data, island
from .island import BEFORE, every

NAME, COUNTS = data.wolves()
TOLERANCE, EULER_STEPS, PILOT = 0.05, 4, 1000
QUANTILES = island.start_quantiles()


@functools.cache
def exact():
    def filtered(centres, p, step):
        total = 0.0
        for count in COUNTS:
            joint = p * stats.poisson.pmf(count, centres)
            total, p = total + np.log(joint.sum()), step @ joint / joint.sum()
        return total

    return island.extrapolated(filtered, BEFORE)


def ours(method):
    series = dme.TimeSeries(np.arange(len(COUNTS)), COUNTS, noise=dme.PoissonNoise())
    value = jax.jit(
        lambda a: dme.log_likelihood(dme.Island(), a, series, method=method)
    )
    return functools.partial(value, jnp.array(BEFORE))


def _euler(n, normal, h):
    r, lam, m = BEFORE
    return jnp.abs(n + h * (n * (r - lam * n) + m) + jnp.sqrt(h * n) * normal)


def bootstrap_filter(particles):
    """Systematic resampling without a search, and single-precision normals."""

    def year(n, entry):
        count, key = entry
        log_weights = count * jnp.log(n) - n
        top = log_weights.max()
        running = jnp.cumsum(jnp.exp(log_weights - top))
        first, second = jax.random.split(key)
        ends = (running / running[-1] * particles + jax.random.uniform(first)).astype(
            int
        )
        n = n[jnp.cumsum(jnp.zeros(particles, int).at[ends].add(1, mode="drop"))]
        for normal in jax.random.normal(second, (EULER_STEPS, particles), jnp.float32):
            n = _euler(n, normal, 1 / EULER_STEPS)
        constant = jax.scipy.special.gammaln(count + 1)
        return n, jnp.log(running[-1] / particles) + top - constant

    @jax.jit
    def run(key):
        first, *_ = keys = jax.random.split(key, len(COUNTS) + 1)
        start = jnp.interp(jax.random.uniform(first, (particles,)), *QUANTILES)
        return jax.lax.scan(year, start, (COUNTS, keys[1:]))[1].sum()

    return lambda seed=0: run(jax.random.key(seed))


def pypomp_filter(particles):
    import pandas
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"n": jnp.interp(jax.random.uniform(key), *QUANTILES)}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"n": _euler(X_["n"], jax.random.normal(key, dtype=jnp.float32), dt)}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["count"], X_["n"])

    # The start is stationary, so it may as well be a year before the first count.
    model = pypomp.Pomp(
        pandas.DataFrame({"count": COUNTS}, index=np.arange(1.0, len(COUNTS) + 1)),
        pypomp.PompParameters({"unused": 0.0}),
        ["n"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=EULER_STEPS,
    )

    def run(seed=0):
        model.pfilter(particles, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    return run


def _particles(prepare):
    """The standard deviation of 200 small runs, scaled by one over √particles."""

    @functools.cache
    def pilot():
        run = prepare(PILOT)
        values = np.array([run(seed) for seed in range(200)])
        if abs(np.log(np.mean(np.exp(values - exact())))) > 0.2:
            raise RuntimeError(f"The filter gives {values.mean()}, not {exact()}.")
        return values.std(ddof=1)

    def settings():
        enough = int(np.ceil(PILOT * (pilot() / TOLERANCE) ** 2))
        return [{"particles": enough // k} for k in (16, 4, 1)]

    return Entrant(
        prepare, settings, lambda _, particles: pilot() * np.sqrt(PILOT / particles)
    )


def contest():
    def error(value, **_):
        return abs(float(value) - exact())

    entrants = {
        "default": Entrant(lambda: ours(None), every(), error),
        "DME": Entrant(
            lambda rtol: ours(dme.DME("moments", rtol=rtol)),
            every(rtol=(1e-2, 1e-4)),
            error,
        ),
        "FokkerPlanck": Entrant(
            lambda **s: ours(dme.FokkerPlanck(**s, tolerance=TOLERANCE / 10)),
            every(cells=(40, 48, 64), rtol=(1e-2, 1e-3)),
            error,
        ),
        "pypomp": _particles(pypomp_filter),
        "bootstrap filter in JAX": _particles(bootstrap_filter),
    }
    ratios = [
        ("default", "pypomp", 200),
        ("default", "bootstrap filter in JAX", 200),
        ("DME", "pypomp", 20),
        ("DME", "bootstrap filter in JAX", 20),
        ("DME", "FokkerPlanck", None),
    ]
    measure = "error, or a particle filter's standard deviation"
    return Contest(f"Log-likelihood of {NAME}", measure, TOLERANCE, entrants, ratios)
