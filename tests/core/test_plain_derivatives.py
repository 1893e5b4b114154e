import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

from ..helpers import OU

pytestmark = [pytest.mark.long, pytest.mark.optimise]


def _final_mean(p):
    forces = {"mu": p[0], "beta": p[1]}
    start = {"mu": 0.0, "beta": 1.0}
    return dme.solve(OU, forces, [0.0, 0.7, 1.1, 2.0], start, method=dme.DME()).mean[-1]


def _exact_mean(p):
    return p[0] * (1 - jnp.exp(-2 * p[1]))


def _along_one(function):
    return lambda p: jax.jvp(function, (p,), (jnp.array([0.3, 1.0]),))[1]


@pytest.mark.parametrize(
    "transform",
    [jax.grad, _along_one, jax.jacrev, lambda f: _along_one(jax.grad(f))],
    ids=["grad", "jvp", "jacrev", "second"],
)
def test_derivatives_outside_jit(transform):
    point = jnp.array([1.5, 0.8])
    exact = transform(_exact_mean)(point)
    np.testing.assert_allclose(transform(_final_mean)(point), exact, 1e-4)
