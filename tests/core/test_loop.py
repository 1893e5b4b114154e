import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdme._core.kernel import as_one_kernel
from jaxdme._core.loop import while_loop
from jaxdme._core.tape import Iteration, recall


def powers(a, count):
    """a^count and the sum of the powers, with a poisoned rejection before each step."""

    def body(carry, notes):
        i, x = carry
        counted = i % 2 == 1
        trial = x * a * jnp.sqrt(jnp.where(counted, 1.0, -a * a))
        trial = recall(notes.known, notes.values, trial)
        return Iteration((i + 1, jnp.where(counted, trial, x)), trial, counted, trial)

    (_, x), total = while_loop(
        lambda carry: carry[0] < 2 * count,
        body,
        (0, 1.0),
        jnp.zeros(()),
        max_steps=36,
        notes=jnp.zeros(()),
    )
    return x + total


def unrolled(a, count):
    return a**count + sum(a**k for k in range(1, count + 1))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.grad,
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.grad(jax.jacfwd(f)),
        lambda f: jax.grad(jax.grad(f)),
    ],
)
def test_derivatives_of_any_order_under_vmap(transform):
    a, counts = jnp.array([1.1, 0.7, 1.3]), [3, 11, 1]
    values = jax.jit(jax.vmap(transform(powers)))(a, jnp.array(counts))
    expected = [transform(unrolled)(*pair) for pair in zip(a, counts, strict=True)]
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-12)


def test_a_kernel_may_ignore_arguments_or_hold_library_calls():
    def plain(x, unused, ramp):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) + ramp, x)

    def both(x):
        ramp = jnp.arange(4.0)
        return as_one_kernel(plain, x, x + 1, ramp) + as_one_kernel(jnp.sort, x)

    x = np.array([3.0, 1.0, 2.0, 0.0])
    expected = plain(x, None, jnp.arange(4.0)) + np.sort(x)
    np.testing.assert_allclose(jax.jit(both)(x), expected, rtol=1e-14)
