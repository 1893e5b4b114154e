"""A 20-knot r(t) from 100 series of 100 counts, timed with its compilation.

Run as: python -m benchmarks.hidden_schedule
"""

import time

import jax
import numpy as np

import jaxdme as dme

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    knots = np.linspace(0, 99, 20)
    truth = 0.1 + 0.06 * np.sin(knots / 9) - 0.08 * np.exp(-(((knots - 60) / 8) ** 2))
    forces = {"r": dme.PiecewiseLinear(knots, truth), "lam": 0.002, "m": 3.0}
    data = dme.simulate(
        dme.Island(),
        forces,
        np.arange(100),
        jax.random.key(0),
        noise=dme.PoissonNoise(),
        groups=100,
    )

    start = time.perf_counter()
    guess = forces | {"r": dme.PiecewiseLinear(knots, np.full(20, 0.05))}
    fit = dme.fit(dme.Island(), guess, data, ["r"], progress=False)
    band = fit.schedule_band("r", knots)
    inside = np.sum((band.low <= truth) & (truth <= band.high))
    print(f"{time.perf_counter() - start:.0f} s, converged: {fit.converged}")
    print(f"{inside} of 20 knots inside their 95% band")
    misses = np.abs(band.value - truth) / fit.standard_errors["r"]
    print(f"largest miss: {misses.max():.1f} standard errors")
