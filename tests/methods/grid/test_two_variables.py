"""A `CoupledDiffusion` on the grid, where its stationary law is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

pytestmark = [pytest.mark.long, pytest.mark.optimise]


class Islands(dme.CoupledDiffusion):
    """Two that do not interact, so each has a gamma law of shape 2m and rate −2r."""

    force_names = ("r", "m")
    domain = ((0, jnp.inf), (0, jnp.inf))
    scale = 2.0

    def observables(self, n):
        return jnp.array([jnp.sum(n), jnp.sum(jnp.log(n))])

    def diffusion(self, n):
        return n


@pytest.mark.parametrize("m", [0.2, 0.6, 1.0])
def test_a_law_that_lies_against_the_ends_relaxes_to_the_right_mean(m):
    ts = np.array([0, 1, 5])
    method = dme.FokkerPlanck(96, tolerance=0.01)
    solution = dme.solve(Islands(), [-0.5, m], ts, [-0.25, m], method)
    exact = 4 * m * (1 + np.exp(-0.5 * ts))
    np.testing.assert_allclose(solution.mean, exact, rtol=5e-3)
    assert np.all(np.isfinite(solution.observables))
    assert solution.stats["num_steps"] < 1000
