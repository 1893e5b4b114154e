"""The likelihood of 60 counts of predators and prey, beside other filters.

Run as: python -m benchmarks.interacting

cd-dynamax joins in if it is installed. It has only normal noise, so it gets the logarithms of
the counts, each with the variance that Poisson's law gives it.
"""

import functools
import importlib.util
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdme as dme

from .problems import predators
from .timing import seconds, side_by_side

TOLERANCE = 0.2
PILOT = 2000


def ours(seen, method):
    data = dme.TimeSeries(predators.TS, seen, noise=dme.PoissonNoise(), start=0)
    rest = data, dme.Point(predators.START), method
    model = predators.model()
    value = jax.jit(lambda forces: dme.log_likelihood(model, forces, *rest))
    return functools.partial(value, jnp.array(list(predators.FORCES.values())))


def fastest_particles(seen, truth):
    """The fewest steps whose bias is within the tolerance, and the particles for that spread."""
    for steps in (1, 2, 4):
        large = predators.particle_filter(seen, 200_000, steps)
        if abs(np.mean([large(seed) for seed in range(4)]) - truth) < TOLERANCE:
            break
    small = predators.particle_filter(seen, PILOT, steps)
    spread = np.std([small(seed) for seed in range(300)], ddof=1)
    particles = int(PILOT * (spread / TOLERANCE) ** 2)
    name = f"{particles:,} particles, {steps} steps in a gap"
    return {name: predators.particle_filter(seen, particles, steps)}


class _Function(NamedTuple):
    f: object


def by_cd_dynamax(seen):
    import cd_dynamax as cd
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import (
        cdnlgssm_utils as parts,
    )

    def constant(value):
        return _Function(lambda *_, **__: jnp.asarray(value))

    variance = predators.FORCES["sigma"] ** 2
    # It starts at an observation, so a first row that says nothing stands at the time zero.
    logs = np.vstack([np.log(predators.START), np.log(seen)])
    times = np.append(0, predators.TS)[:, None]

    def noise(y=None, u=None, t=None):
        return jnp.diag(u)

    inputs = np.vstack([np.ones(2), 1 / seen])
    parameters = cd.ParamsCDNLGSSM(
        parts.ParamsLGSSMInitial(constant(logs[0]), constant(1e-12 * np.eye(2))),
        parts.ParamsCDNLGSSMDynamics(
            _Function(lambda y, *_, **__: predators.in_logs(y)),
            constant(np.eye(2)),
            constant(variance * np.eye(2)),
            2.0,
        ),
        parts.ParamsCDNLGSSMEmissions(
            _Function(lambda y, *_, **__: y), _Function(noise)
        ),
    )
    # From the density of the logarithms to that of the counts, without the first row.
    constants = np.log(2 * np.pi) - np.log(seen).sum()

    def entrant(settings):
        one_step = {"dt0": predators.GAP, "max_steps": 4}
        chosen = settings(diffeqsolve_settings=one_step)

        @jax.jit
        def run(logs):
            found = cd.cdnlgssm_filter(
                parameters, logs, times, chosen, jnp.asarray(inputs), warn=False
            )
            return found.marginal_loglik + constants

        return functools.partial(run, logs)

    return {
        "cd-dynamax, extended": entrant(cd.EKFHyperParams),
        "cd-dynamax, unscented": entrant(cd.UKFHyperParams),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    seen = predators.counts()
    large = predators.particle_filter(seen, 500_000, 8)
    values = [large(seed) for seed in range(6)]
    truth = np.mean(values)
    print(
        f"Three million particles: {truth:.3f} ± {np.std(values, ddof=1) / 6**0.5:.3f}"
    )
    entrants = {
        "DME(rtol=1e-3)": ours(seen, dme.DME(rtol=1e-3)),
    }
    entrants |= fastest_particles(seen, truth)
    if importlib.util.find_spec("cd_dynamax"):
        entrants |= by_cd_dynamax(seen)
    first = [seconds(call) for call in entrants.values()]
    warm = side_by_side(list(entrants.values()), 3)
    print("| Filter | Error | Warm, ms | Over DME's | First, s |")
    for (name, call), cold, time in zip(entrants.items(), first, warm, strict=True):
        figures = f"{call() - truth:+.3f} | {1e3 * time:.2f} | {time / warm[0]:.1f}"
        print(f"| {name} | {figures} | {cold:.1f} |")
    print(
        "DME's error on other data:",
        *(f"{error_for(seed):+.2f}" for seed in range(1, 11)),
    )


def error_for(seed):
    seen = predators.counts(seed)
    data = dme.TimeSeries(predators.TS, seen, noise=dme.PoissonNoise(), start=0)
    problem = predators.model(), predators.FORCES, data, dme.Point(predators.START)
    return (
        dme.log_likelihood(*problem, dme.DME())
        - predators.particle_filter(seen, 400_000, 4)()
    )


if __name__ == "__main__":
    main()
