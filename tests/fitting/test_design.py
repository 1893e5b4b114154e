import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdme as dme

from ..helpers import AT_ZERO, OU

FORCES = {"mu": dme.PiecewiseConstant([1, 2], [0.5, 0.5, 0.5]), "beta": 1.0}
# What each piece of mu contributes to the mean at t = 3.
SHARES = np.diff(np.exp(np.arange(-3, 1)))


def least_effort(target, **options):
    return dme.optimise_schedule(
        OU,
        FORCES,
        [0, 3],
        lambda _, forces: jnp.sum(forces["mu"].values ** 2),
        ["mu"],
        {"mu": (0, 1.2)},
        AT_ZERO,
        constraint=lambda solution: jnp.array(target) - solution.mean[-1],
        progress=False,
        **options,
    )


def test_least_effort_that_reaches_a_target():
    design = least_effort(1.0)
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


def test_an_optimum_at_which_scipy_stalls_has_converged(monkeypatch):
    minimize = optimize.minimize

    def stalling(*args, **kwargs):
        found = minimize(*args, **kwargs)
        found.update(success=False, message="Positive directional derivative")
        return found

    monkeypatch.setattr(optimize, "minimize", stalling)
    design = least_effort(1.0)
    assert design.converged and design.violation < 1e-8
    assert design.message.startswith("It converged")


@pytest.mark.parametrize(
    ("target", "iterations", "words"),
    [(2.0, 300, "Widen the bounds"), (1.0, 1, "Raise max_iterations")],
)
def test_a_design_that_has_not_converged_says_what_to_change(target, iterations, words):
    design = least_effort(target, max_iterations=iterations)
    assert not design.converged and words in design.message


@pytest.mark.long
@pytest.mark.optimise
def test_a_narrow_law_that_travels_gets_nodes_that_follow_it():
    model = dme.SDE(lambda x, mu: mu - x, lambda x: 0.003)
    problem = model, {"mu": 0.5}, [0, 2]
    fixed = dme.TransitionMatrices(follow=False)
    assert not dme.solve(*problem, dme.Point(0.0), fixed, throw=False).ok
    design = dme.optimise_schedule(
        *problem,
        lambda solution: (solution.mean[-1] - 1) ** 2,
        ["mu"],
        initial=dme.Point(0.0),
        progress=False,
    )
    assert design.converged and design.solution.method.follow
    assert design.forces["mu"] == pytest.approx(1 / (1 - np.exp(-2)), abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("role", ["objective", "constraint"])
def test_a_risk_in_either_role(role):
    walk, start = dme.SDE(lambda x, v: v, lambda x: 1.0), dme.Point(1.0)

    def risk(_, forces):
        return dme.first_passage(walk, forces, [0, 4], start, 0, throw=False).below[-1]

    def exact(v):
        root = 2 * 2**0.5
        beyond = math.erfc((1 + 4 * v) / root)
        return (beyond + math.exp(-2 * v) * math.erfc((1 - 4 * v) / root)) / 2

    roles = {
        "objective": (risk, lambda _, forces: forces["v"] - 0.8),
        "constraint": (lambda _, a: a["v"], lambda _, a: risk(_, a) - exact(0.8)),
    }
    objective, constraint = roles[role]
    problem = walk, {"v": 0.3}, [0, 4], objective, ["v"], (0, 3), start
    design = dme.optimise_schedule(*problem, constraint=constraint)
    assert design.converged
    assert float(design.forces["v"]) == pytest.approx(0.8, abs=1e-3)
    assert design.value == pytest.approx(
        exact(0.8) if role == "objective" else 0.8, abs=1e-3
    )
