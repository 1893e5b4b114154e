"""A fit of a user's SDE, and then every question to it, each case in a fresh process.

Run as: python -m benchmarks.questions
"""

import resource
import subprocess
import sys
import time

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxdme as dme


def _series(drift, volatility, x, count, gap, rng):
    """By Euler's method, so that nothing of jaxdme's is compiled before the fit."""
    path = []
    for normals in rng.normal(size=(count, 50)):
        path.append(x)
        for normal in normals:
            x += drift(x) * gap / 50 + volatility(x) * np.sqrt(gap / 50) * normal
    return gap * np.arange(count), np.array(path)


def theta_logistic(rng):
    def drift(x, r=0.3, K=100.0, theta=2.0):
        return r * x * (1 - (x / K) ** theta)

    t, x = _series(drift, lambda x: 0.15 * x, 90.0, 45, 1.0, rng)
    model = dme.SDE(
        lambda x, r, K, theta: drift(x, r, K, theta),
        lambda x, sigma: sigma * x,
        domain=(0, np.inf),
        positive=("r", "K", "theta", "sigma"),
    )
    data = dme.TimeSeries(t, rng.poisson(x), noise=dme.PoissonNoise())
    forces = {"r": 0.2, "K": 80, "theta": 2, "sigma": 0.1}
    return (model, forces, data, ["r", "K", "sigma"]), 40


def cubic(rng):
    t, x = _series(lambda x: x - x**3, lambda x: 0.6, 1.0, 2000, 0.25, rng)
    model = dme.SDE(
        lambda x, a, b: a * x - b * x**3,
        lambda x, sigma: sigma,
        positive=("b", "sigma"),
    )
    data = dme.TimeSeries(t, rng.normal(x, 0.2), noise=dme.GaussianNoise(0.2))
    return (model, {"a": 0.5, "b": 0.5, "sigma": 0.5}, data), -1.7


CASES = {"theta-logistic, 45 counts": theta_logistic, "cubic, 2,000 values": cubic}


def run(name):
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")

    arguments, level = CASES[name](np.random.default_rng(0))
    later = arguments[2].t[-1] + np.arange(1.0, 21)
    start = time.perf_counter()
    fit = dme.fit(*arguments, progress=False)
    times = {"fit": time.perf_counter() - start}
    questions = {
        "residuals": fit.residuals,
        "smoothing": fit.smoothed,
        "forecast": lambda: fit.predict(later).mean,
        "plot": lambda: dme.plot.fit(fit, until=later[-1]),
        "risk": lambda: fit.first_passage(later, below=level).interval(),
    }
    for question, ask in questions.items():
        start = time.perf_counter()
        jax.block_until_ready(ask())
        times[question] = time.perf_counter() - start
    ratio = sum(times.values()) / times["fit"] - 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    parts = ", ".join(f"{k} {a:.1f} s" for k, a in times.items())
    print(f"| {name} | {parts} | {ratio:.1f} times the fit | {peak:.2f} GB |")


if __name__ == "__main__":
    if sys.argv[1:]:
        run(sys.argv[1])
    else:
        for case in CASES:
            subprocess.run([sys.executable, "-m", __spec__.name, case], check=True)
