import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

from ..helpers import AT_ZERO, OU

FORCES = {"mu": dme.PiecewiseConstant([1, 2], [0.5, 0.5, 0.5]), "beta": 1.0}
# What each piece of mu contributes to the mean at t = 3.
SHARES = np.diff(np.exp(np.arange(-3, 1)))


def test_least_effort_that_reaches_a_target():
    design = dme.optimise_schedule(
        OU,
        FORCES,
        [0, 3],
        lambda _, forces: jnp.sum(forces["mu"].values ** 2),
        ["mu"],
        {"mu": (0, 1.2)},
        AT_ZERO,
        constraint=lambda solution: 1 - solution.mean[-1],
        progress=False,
    )
    early = SHARES[:2] * (1 - 1.2 * SHARES[2]) / np.sum(SHARES[:2] ** 2)
    assert design.converged
    np.testing.assert_allclose(design.forces["mu"].values, [*early, 1.2], atol=1e-3)


def test_an_objective_of_the_solution_alone():
    design = dme.optimise_schedule(
        OU,
        FORCES,
        [0, 3],
        lambda s: -s.mean[-1],
        bounds=(0, 2),
        initial=AT_ZERO,
        progress=False,
    )
    assert design.value == pytest.approx(-2 * SHARES.sum(), abs=1e-5)
    with pytest.raises(ValueError, match="outside its bounds"):
        dme.optimise_schedule(OU, FORCES, [0, 3], lambda s: s.mean[-1], bounds=(1, 2))
