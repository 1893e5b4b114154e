import functools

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
@pytest.mark.parametrize("copies", [1, 20, 100])
def test_derivatives_of_any_order_under_vmap(transform, copies):
    """A larger batch records its steps again."""
    a, counts = jnp.array([1.1, 0.7, 1.3]), [3, 11, 1]
    batch = np.tile(a, copies), np.tile(counts, copies)
    values = jax.jit(jax.vmap(transform(powers)))(*batch)
    expected = [transform(unrolled)(*pair) for pair in zip(a, counts, strict=True)]
    np.testing.assert_allclose(
        values, np.tile(expected, copies), rtol=1e-12, atol=1e-12
    )


@pytest.mark.parametrize("shape", [(300,), (2, 300), (300, 2)])
@pytest.mark.parametrize("transform", [jax.grad, jax.hessian])
def test_derivatives_of_a_sum_over_a_large_batch(transform, shape):
    counts = np.random.default_rng(0).choice([2, 9], shape)

    def total(a):
        each = functools.partial(powers, a)
        for _ in shape:
            each = jax.vmap(each)
        return jnp.sum(each(counts))

    expected = sum(
        int(np.sum(counts == k)) * transform(unrolled)(0.9, k) for k in (2, 9)
    )
    np.testing.assert_allclose(jax.jit(transform(total))(0.9), expected, rtol=1e-12)


def test_a_kernel_may_ignore_arguments_or_hold_library_calls():
    def plain(x, unused, ramp):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) + ramp, x)

    def both(x):
        ramp = jnp.arange(4.0)
        return as_one_kernel(plain, x, x + 1, ramp) + as_one_kernel(jnp.sort, x)

    x = np.array([3.0, 1.0, 2.0, 0.0])
    expected = plain(x, None, jnp.arange(4.0)) + np.sort(x)
    np.testing.assert_allclose(jax.jit(both)(x), expected, rtol=1e-14)
