"""How often 95% intervals cover the truth, over 200 simulated island censuses.

Run as: python -m benchmarks.coverage
"""

import jax
import numpy as np

import jaxdme as dme

TRUTH = {"r": 0.3, "lam": 0.006, "gamma": 2.0}


def main():
    jax.config.update("jax_enable_x64", True)
    model, forces = (
        dme.Island(TRUTH["gamma"]),
        {"r": TRUTH["r"], "lam": TRUTH["lam"], "m": 2.0},
    )
    start, covered = dme.Point(5), []
    for key in jax.random.split(jax.random.key(0), 200):
        data = dme.simulate(
            model, forces, np.arange(40), key, start, dme.PoissonNoise(), groups=2
        )
        fit = dme.fit(model, forces, data, list(TRUTH), start, progress=False)
        intervals = [
            fit.confidence_interval(k, kind=kind)
            for kind in ("profile", "wald")
            for k in TRUTH
        ]
        truths = 2 * list(TRUTH.values())
        covered.append(
            [low <= a <= high for a, (low, high) in zip(truths, intervals, strict=True)]
        )
    for kind, shares in zip(
        ("profile", "wald"), np.mean(covered, axis=0).reshape(2, -1), strict=True
    ):
        print(
            kind,
            *(f"{name} {share:.1%}" for name, share in zip(TRUTH, shares, strict=True)),
        )


if __name__ == "__main__":
    main()
