import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

from ...helpers import ISLAND, OU, STEPS, central_difference, random_islands

pytestmark = pytest.mark.long


def total(forces, rtol):
    method = dme.DME("moments", rtol=rtol)
    ts = np.linspace(0, 100, 21)
    solution = dme.solve(ISLAND, forces[3:], ts, forces[:3], method, throw=False)
    return jnp.sum(solution.mean) + jnp.sum(solution.variance) / 10, solution


totals = jax.jit(jax.vmap(total))
island_step = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))


@pytest.fixture(scope="module")
def random_steps():
    rng = np.random.default_rng(0)
    forces = np.concatenate(
        [random_islands(rng, 500), random_islands(rng, 500)], axis=1
    )
    forces[0] = STEPS["paper-green"]["before"] + STEPS["paper-green"]["after"]
    forces[1] = [0.05, 0.005, 5, 0.05, 0.005, 0.51]
    return forces


@pytest.mark.optimise
def test_random_steps_finish_with_finite_gradients(random_steps):
    (values, solutions), gradients = island_step(random_steps, np.full(500, 1e-6))
    assert solutions.ok.all()
    assert np.isfinite(values).all() and np.isfinite(gradients).all()


@pytest.mark.optimise
def test_gradients_match_differences_at_walls_too(random_steps):
    rtol = np.full(500, 1e-10)
    (_, solutions), gradients = island_step(random_steps, rtol)
    closest = np.min(solutions.effective_forces[:, :, 1:], axis=1) / random_steps[:, 4:]
    assert (closest < 1e-2).sum(axis=0).min() >= 5, "both walls must be reached"
    moves = 1e-5 * random_steps * np.random.default_rng(1).normal(size=(500, 6))
    up, _ = totals(random_steps + moves, rtol)
    down, _ = totals(random_steps - moves, rtol)
    terms = np.asarray(gradients) * moves
    errors = np.abs(terms.sum(axis=1) - (up - down) / 2) / np.abs(terms).sum(axis=1)
    assert np.max(errors) < 1e-3


def test_the_papers_closure_across_its_wall():
    def mean(forces):
        method = dme.DME(rtol=1e-10)
        solution = dme.solve(ISLAND, forces[3:], [0, 1.5, 6], forces[:3], method)
        return solution.mean[1:], solution.effective_forces[1, 2]

    jacobian = jax.jit(jax.jacfwd(lambda f: (mean(f)[0], mean(f)), has_aux=True))
    green = np.array(STEPS["paper-green"]["before"] + STEPS["paper-green"]["after"])
    found, (_, migration) = jacobian(green)
    assert 0.5 < migration < 0.53, "m* is sliding along the wall at gamma/2"
    expected = central_difference(lambda f: jacobian(f)[1][0], green)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    falls, (values, _) = jacobian(np.array([0.05, 0.005, 5, 0.05, 0.005, 0.51]))
    assert np.isfinite(falls).all() and np.isfinite(values).all()


@jax.jit
def mean_after_jumps(times, ts):
    def mean(times):
        mu = dme.Step(times[0], 0, 1) + dme.Step(times[1], 0, 3)
        return dme.solve(OU, {"mu": mu, "beta": 1}, ts, method=dme.DME(rtol=1e-9)).mean[
            -1
        ]

    return jax.value_and_grad(mean)(times)


@pytest.mark.parametrize("ts", [[0, 0.3, 1.7, 2], [0, 0.5, 1, 2], [0, 1, 1, 2]])
@pytest.mark.quick
def test_gradient_in_a_jump_time(ts):
    value, gradient = mean_after_jumps(np.array([1.0, 9.0]), np.array(ts, float))
    assert value == pytest.approx(0.632121, abs=1e-6)
    np.testing.assert_allclose(gradient, [-0.367879, 0], atol=1e-6)


def test_jumps_that_coincide_keep_their_own_gradients():
    _, gradient = mean_after_jumps(np.array([1.0, 1.0]), np.array([0, 0.5, 1, 2]))
    np.testing.assert_allclose(gradient, -np.exp(-1) * np.array([1, 3]), atol=1e-6)


def test_hessian():
    def solved(p):
        forces = {
            "mu": dme.Function(lambda t: jnp.where(t < p[0], 0, p[1]), [p[0]]),
            "beta": p[2],
        }
        return dme.solve(OU, forces, [0, 2], method=dme.DME(rtol=1e-10)).mean[1]

    def exact(p):
        return p[1] * (1 - jnp.exp(-p[2] * (2 - p[0])))

    p = jnp.array([0.7, 1.5, 0.8])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(solved))(p), jax.jit(jax.hessian(exact))(p), atol=1e-6
    )
