"""DME by `diffeqsolve`, and its equation inside a user's own system."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxdme as dme
from jaxdme.methods import tableaux
from jaxdme.methods.dme.integrator import from_name

from ...helpers import ISLAND, STEPS, central_difference, relative_error

pytestmark = pytest.mark.long

OU = dme.OrnsteinUhlenbeck(1.0)
BEFORE = np.array([0.05, 0.005, 1])
TS = np.array([0, 0.4, 0.4, 1.7, 3])


def test_the_tableaux_are_diffraxs():
    pairs = (tableaux.EXPLICIT, diffrax.Tsit5), (tableaux.IMPLICIT, diffrax.Kvaerno3)
    for ours, solver in pairs:
        below = ours.a[np.tril_indices(len(ours.a), -1)]
        np.testing.assert_allclose(below, np.concatenate(solver.tableau.a_lower), 1e-14)
        np.testing.assert_allclose(ours.a[-1], solver.tableau.b_sol, 1e-14)
        np.testing.assert_allclose(ours.error, solver.tableau.b_error, 1e-12)
        np.testing.assert_allclose(ours.c[1:], solver.tableau.c, 1e-12)
    curve = diffrax.Tsit5.interpolation_cls(
        t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7)
    )
    ours = 0.3 ** np.arange(4, 0, -1) @ tableaux.INTERPOLANT
    np.testing.assert_allclose(ours, curve.evaluate(0.3), atol=1e-13)


@pytest.mark.parametrize("solver", [diffrax.Tsit5, diffrax.Dopri8, diffrax.Kvaerno5])
def test_solvers_agree_on_the_papers_cases(solver):
    least = np.inf
    for case in STEPS.values():
        problem = ISLAND, case["after"], case["ts"], case["before"]
        if min(case["before"][2], case["after"][2]) <= 0.5:
            continue  # The paper's closure does not exist.
        found = dme.solve(*problem, dme.DME(rtol=1e-8, solver=solver()))
        own = dme.solve(*problem, dme.DME(rtol=1e-10))
        assert relative_error(found.mean, own.mean) < 1e-6
        assert relative_error(found.variance, own.variance) < 1e-5
        least = min(least, found.effective_forces[:, 2].min())
    assert 0.5 < least < 0.6, "one case slides along the wall at m = 1/2"


def _square_wave(p, method):
    mu = dme.Periodic(dme.Step(p[0], 0.0, p[1]), 1.0)
    return dme.solve(OU, {"mu": mu, "beta": p[2]}, TS, dme.Point(p[3]), method).mean


def _exact_square_wave(p):
    ons = np.minimum(np.arange(3)[:, None] + p[0], TS)
    offs = np.minimum(np.arange(1, 4)[:, None], TS)
    pulses = np.exp(-p[2] * (TS - offs)) - np.exp(-p[2] * (TS - ons))
    return p[3] * np.exp(-p[2] * TS) + p[1] * pulses.sum(axis=0)


@pytest.mark.parametrize(
    ("solver", "adjoint", "derivatives"),
    [
        (diffrax.Dopri5(), None, [jax.grad]),
        (None, diffrax.ForwardMode(), [jax.jacfwd]),
        (diffrax.Bosh3(), diffrax.DirectAdjoint(), [jax.grad, jax.jacfwd]),
        (diffrax.Kvaerno4(), diffrax.RecursiveCheckpointAdjoint(), [jax.grad]),
    ],
    ids=["default", "forward", "direct", "implicit"],
)
def test_gradients_through_jumps_under_each_adjoint(solver, adjoint, derivatives):
    method = dme.DME(rtol=1e-7, max_steps=4096, solver=solver, adjoint=adjoint)
    point = np.array([0.3, 2.0, 1.5, -1.0])
    exact = central_difference(lambda p: _exact_square_wave(p).sum(), point)
    for derivative in derivatives:
        found = derivative(lambda p: _square_wave(p, method).sum())(point)
        np.testing.assert_allclose(found, exact, 1e-4)


@pytest.mark.parametrize("solver", [diffrax.Euler, diffrax.KenCarp3])
def test_solvers_with_no_error_estimate_or_with_two_terms(solver):
    point = np.array([0.3, 2.0, 1.5, -1.0])
    found = _square_wave(point, dme.DME(rtol=1e-5, solver=solver()))
    np.testing.assert_allclose(found, _exact_square_wave(point), atol=3e-3)


def test_a_gradient_along_the_wall_and_a_failure_in_its_batch():
    case = min(STEPS.values(), key=lambda a: a["after"][1])

    def last(forces, method):
        problem = ISLAND, forces, case["ts"], case["before"]
        return dme.solve(*problem, method, throw=False).mean[len(case["ts"]) // 3]

    batch = np.array([case["after"], [0.1, -1, 3]])
    method = dme.DME(solver=diffrax.Tsit5())
    values, slopes = jax.vmap(jax.value_and_grad(last), (0, None))(batch, method)
    np.testing.assert_allclose(slopes[0], jax.grad(last)(batch[0], dme.DME()), 1e-3)
    assert np.isnan(values[1]) and not slopes[1].any()


@pytest.mark.parametrize(
    ("ts", "steps", "m", "status"),
    [
        ([0, 20, 10], 50, 3.0, dme.Status.BAD_TIMES),
        ([0, 1, 1e5], 50, 3.0, dme.Status.MAX_STEPS),
        ([0, 10, 20], 50, 0.2, dme.Status.CLOSURE_UNDEFINED),
        ([5, 5, 5], 50, 3.0, dme.Status.OK),
    ],
)
def test_failures_have_our_own_statuses(ts, steps, m, status):
    forces = {"r": 0.1, "lam": 0.002, "m": dme.Step(12.0, 3.0, m)}
    method = dme.DME(max_steps=steps, solver=diffrax.Tsit5())
    assert dme.solve(ISLAND, forces, ts, BEFORE, method, throw=False).status == status


def test_a_fit_by_diffrax_is_saved_with_its_solver(tmp_path):
    data = dme.TimeSeries(
        [0, 1, 1, 3], [0.3, 1.2, 0.9, 0.1], noise=dme.GaussianNoise(0.5)
    )
    problem = OU, {"mu": 0.0, "beta": 1.0}, data, ["mu"], None
    fit = dme.fit(*problem, dme.DME(solver=diffrax.Dopri5()))
    own = dme.fit(*problem, dme.DME())
    assert fit.estimates["mu"] == pytest.approx(own.estimates["mu"], abs=1e-4)
    fit.save(tmp_path / "fit.json")
    assert repr(dme.load(tmp_path / "fit.json").method) == "DME(solver=Dopri5())"
    with pytest.raises(ValueError, match="no solver or adjoint called 'diffeqsolve'"):
        from_name("diffeqsolve")


def test_a_resource_coupled_to_the_term():
    """For this process the mean obeys an equation of its own, which SciPy solves."""

    def field(t, state, _):
        effective, resource = state
        term = dme.ode_term(OU, {"mu": 2 * resource, "beta": 0.7})
        mean = OU.stationary(effective).mean
        return term.vf(t, effective, None), 1 - resource - 0.5 * mean * resource

    def by_the_mean(t, state):
        mean, resource = state
        return 0.7 * (2 * resource - mean), 1 - resource - 0.5 * mean * resource

    start = OU.forces(mu=0.2, beta=2.0), jnp.array(1.5)
    controller = diffrax.PIDController(1e-9, 1e-9)
    with jax.numpy_dtype_promotion("standard"):
        effective, resource = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, 2, None, start,
            stepsize_controller=controller,
        ).ys  # fmt: skip
    exact = integrate.solve_ivp(by_the_mean, (0, 2), [0.2, 1.5], rtol=1e-10, atol=1e-12)
    found = OU.stationary(effective[0]).mean, resource[0]
    np.testing.assert_allclose(found, exact.y[:, -1], 1e-7)


@pytest.mark.quick
def test_the_term_is_the_papers_equation():
    model, true, effective = (
        dme.Island(0.7),
        np.array([0.1, 0.002, 3]),
        np.array(BEFORE),
    )
    found = dme.ode_term(model, true).vf(0.0, effective, None)
    left = model.scale * model.covariance(effective) @ found
    np.testing.assert_allclose(
        left, model.mobility(effective) @ (true - effective), 1e-4
    )


def test_forward_mode_names_the_adjoint_for_a_gradient():
    def mean(mu):
        method = dme.DME(adjoint=diffrax.ForwardMode())
        forces = {"mu": mu, "beta": 1.0}
        return dme.solve(OU, forces, [0, 1], None, method, throw=False).mean[-1]

    with pytest.raises(RuntimeError, match="Leave `adjoint` out"):
        jax.eval_shape(jax.grad(mean), 1.0)


def test_mistakes():
    with pytest.raises(TypeError, match=r"write Tsit5\(\)"):
        dme.DME(solver=diffrax.Tsit5)
    with pytest.raises(TypeError, match=r"Write DME\(solver="):
        dme.DME(diffrax.Tsit5())
    with pytest.raises(ValueError, match=r"model\.forces"):
        dme.ode_term(ISLAND, BEFORE).vf(0.0, {"r": 0.1, "lam": 0.1, "m": 1.0}, None)
    with pytest.raises(TypeError, match="one of diffrax's"):
        dme.DME(solver="rk4")
    with pytest.raises(TypeError, match="not for a general"):
        dme.DME(solver=diffrax.SemiImplicitEuler())
    with pytest.raises(TypeError, match="backwards in time"):
        dme.DME(adjoint=diffrax.BacksolveAdjoint())
    with pytest.raises(ValueError, match="noise is constant"):
        dme.ode_term(dme.Island(dme.Step(1, 1, 2)), BEFORE)
    with pytest.raises(dme.SolveError, match="moments"):
        dme.ode_term(ISLAND, [0.1, 0.002, 0.2])
    with pytest.raises(ValueError, match="array of 3 numbers"):
        dme.ode_term(ISLAND, BEFORE).vf(0.0, np.ones(2), None)
    term = dme.ode_term(ISLAND, [0.1, 0.002, 0.2], throw=False)
    assert np.isnan(term.vf(0.0, np.array(BEFORE), None)).all()
