"""`hessian` agrees with differences of `grad`, over methods, starts and schedules."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from jaxdme.methods.problem import make_problem, standard_inputs

from ..helpers import ISLAND, central_difference

pytestmark = pytest.mark.optimise

LOGISTIC = dme.SDE(
    lambda x, r, lam, m: x * (r - lam * x) + m, variance=lambda x: x, domain=(0, np.inf)
)
COUNTS = dme.TimeSeries([3, 6, 10], [35, 52, 58], noise=dme.PoissonNoise(), start=0)


def earlier_solution(x):
    forces = {"r": x / 100, "lam": 0.01, "m": 3.0}
    return dme.solve(ISLAND, forces, [0, 1], dme.Point(x), dme.DME()).final


STARTS = {
    "point": dme.Point,
    "forces": lambda x: {"r": x / 100, "lam": 0.01, "m": 3.0},
    "samples": lambda x: dme.Samples(x * jnp.array([0.7, 0.9, 1.0, 1.1, 1.3])),
    "final": earlier_solution,
}
SCHEDULES = {
    "constant": lambda r, t: r * t / 4,
    "step": lambda r, t: dme.Step(t, r, 1.3 * r),
    "wave": lambda r, t: dme.Sinusoid(r, r / 2, 2 * t),
    "function": lambda r, t: dme.Function(lambda s: r * (1 + jnp.tanh(s - t) / 3)),
}


def by(method, model=ISLAND):
    def answer(forces, start):
        solution = dme.solve(model, forces, [0, 10], start, method)
        return solution.mean[-1] + jnp.sqrt(solution.variance[-1])

    return answer


def likelihood_by(method):
    return lambda forces, start: dme.log_likelihood(
        ISLAND, forces, COUNTS, start, method, throw=False
    )


def risk(forces, start):
    passage = dme.first_passage(ISLAND, forces, [0, 5], start, above=50, throw=False)
    return passage.above[-1]


ANSWERS = {
    "DME": by(dme.DME()),
    "moments": by(dme.DME("moments")),
    "corrected": by(dme.DME(order=4)),
    "diffrax": by(dme.DME(adjoint=diffrax.DirectAdjoint())),
    "SDE": by(dme.DME("moments"), LOGISTIC),
    "grid": by(dme.FokkerPlanck()),
    "chain": by(dme.BirthDeath(200)),
    "paths": by(dme.Ensemble(jax.random.key(0), 200, dt=0.1)),
    "risk": risk,
    "filter": likelihood_by(dme.DME("moments")),
    "matrices": likelihood_by(dme.TransitionMatrices(64, domain=(0, 200))),
}
CASES = [
    "DME forces wave",
    "DME samples function",
    "DME final constant",
    "moments point wave",
    "corrected point constant",
    "diffrax point step",
    "SDE point step",
    "grid point step",
    "grid samples wave",
    "chain forces wave",
    "paths point wave",
    "risk point constant",
    "filter point step",
    "matrices point step",
]


@pytest.mark.parametrize(
    "case",
    ["DME point step", *(pytest.param(a, marks=pytest.mark.long) for a in CASES)],
)
def test_hessian_is_the_slope_of_the_gradient(case):
    answer, start, schedule = case.split()

    def value(scales):
        r, t, x = scales * jnp.array([0.3, 4.0, 20.0])
        forces = {"r": SCHEDULES[schedule](r, t), "lam": 0.005, "m": 2.0}
        return ANSWERS[answer](forces, STARTS[start](x))

    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(jax.hessian(value))
    for scales in np.random.default_rng(0).uniform(0.7, 1.3, (5, 3)):
        expected = central_difference(gradient, scales, 1e-2)
        allowed = 0.01 * np.abs(expected).max()
        np.testing.assert_allclose(hessian(scales), expected, atol=allowed)


@pytest.mark.long
def test_the_curvature_in_a_point_is_right_for_every_point():
    """Rounding in the first steps spoils only some, and more at a tight tolerance."""

    def immigration(x):
        forces, method = {"r": x / 100, "lam": 0.01, "m": 3.0}, dme.DME(rtol=1e-8)
        solution = dme.solve(ISLAND, forces, [0, 1], dme.Point(x), method, throw=False)
        return solution.effective_forces[-1, 2]

    curvature = jax.jit(jax.hessian(immigration))
    for x in np.linspace(16, 26, 40):
        expected = np.diff([immigration(x + h) for h in (-0.5, 0, 0.5)], 2)[0] / 0.5**2
        assert curvature(x) == pytest.approx(expected, abs=1e-4)


def jitted(function):
    return jax.jit(jax.hessian(function))


def in_a_scan(function):
    return jitted(lambda r: jax.lax.map(function, r[None])[0])


@pytest.mark.parametrize(
    "hessian",
    [
        jitted,
        *(pytest.param(a, marks=pytest.mark.long) for a in (jax.hessian, in_a_scan)),
    ],
)
def test_an_island_that_meets_a_wall(hessian):
    def mean(r):
        forces = {"r": r, "lam": 0.005, "m": 2.0}
        return dme.solve(ISLAND, forces, [0, 10], dme.Point(20), dme.DME()).mean[-1]

    assert hessian(mean)(0.3) == pytest.approx(200.3, rel=2e-3)


@pytest.mark.long
def test_several_variables_from_a_point():
    line = (-np.inf, np.inf)
    spring = dme.SDE(lambda x, w: [x[1], -(w**2) * x[0]], lambda x: [0, 1], [line] * 2)

    def mean(p):
        start = dme.Point(jnp.array([p[1], 0.0]))
        return dme.solve(spring, {"w": p[0]}, [0, 2], start, dme.DME()).means[-1, 0]

    p = jnp.array([1.3, 0.7])
    exact = jax.hessian(lambda p: p[1] * jnp.cos(2 * p[0]))(p)
    np.testing.assert_allclose(jax.jit(jax.hessian(mean))(p), exact, atol=1e-3)


def test_a_point_on_a_grid_of_two_variables():
    line = (-np.inf, np.inf)
    walk = dme.SDE(lambda x: 0 * x, lambda x: 1.0, [line] * 2)
    method = dme.FokkerPlanck(16, domain=[(-4, 4)] * 2)

    def cubic(x):
        problem = make_problem(*standard_inputs(walk, {}, [0, 1], dme.Point(x)))
        chain, start = method.filter(problem)
        a, b = chain.cell_states(start).T
        return jnp.sum(start.y.p * (a**2 * b + 2 * b**2))

    found = jax.jit(jax.hessian(cubic))(jnp.array([0.3, 0.7]))
    np.testing.assert_allclose(np.diag(found), [1.4, 4], rtol=1e-6)
