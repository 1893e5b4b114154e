import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from jaxdme.methods.matrices.exponential import expm1


def _rates(seed, size):
    rates = size * np.random.default_rng(seed).random((6, 6))
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("size", [0, 1e-12, 0.1, 3, 1e4])
def test_against_scipy(size):
    a = _rates(0, size)
    exact = a if size < 1e-9 else linalg.expm(a) - np.eye(6)
    np.testing.assert_allclose(expm1(a), exact, rtol=1e-4)


def test_derivatives_of_both_orders_and_modes():
    a, weights = _rates(1, 1), _rates(2, 1)

    def total(exponential, scales):
        return jnp.sum(weights * exponential(a * scales[None]))

    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        ours, theirs = (
            jax.jit(derivative(lambda s, f=f: total(f, s)))(jnp.linspace(0.5, 1, 6))
            for f in (expm1, jax.scipy.linalg.expm)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_one_bad_matrix_spoils_no_other():
    batch = np.stack([_rates(0, 1), _rates(0, 1e20), np.full((6, 6), np.nan)])
    found = jax.vmap(jax.grad(lambda a: expm1(a)[0, 1]))(batch)
    exact = linalg.expm_frechet(batch[0].T, np.outer(*np.eye(6)[:2]))[1]
    np.testing.assert_allclose(found[0], exact, atol=1e-6)
    assert np.isnan(expm1(batch)[1:]).all()
