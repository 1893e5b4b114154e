import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxdme as dme

TS = np.array([0.0, 1.0, 2.0])


def test_solutions_come_back_in_order_and_a_failure_stays_alone():
    def solution(forces):
        start = {"mu": 0, "beta": 1}
        return dme.solve(dme.OrnsteinUhlenbeck(1), forces, TS, start, throw=False)

    beta = np.array([1, 2, -1, 0.5, 3])
    swept = dme.sweep(solution, {"mu": [1, 2, 3, 4, 5], "beta": beta}, chunk=2)
    expected = np.arange(1, 6)[:, None] * (1 - np.exp(-np.outer(beta, TS)))
    expected[2] = np.nan
    np.testing.assert_allclose(swept.mean, expected, atol=2e-5)
    assert swept.ok.tolist() == [True, True, False, True, True]
    assert len(swept.to_dataframe()) == 15
    np.testing.assert_allclose(swept.quantile(0.5), expected, atol=1e-4)


def test_a_changed_closure_is_seen_and_an_equal_function_is_not_compiled_again(caplog):
    x = pandas.Series([1.0, 2.0, 3.0])

    def scaled(x):
        return factor * x

    for factor in (2.0, 3.0, np.array([4.0])[0], jnp.array(5.0)):
        np.testing.assert_array_equal(dme.sweep(scaled, x), float(factor) * x)
    with jax.log_compiles():
        dme.sweep(lambda x: 2.0 * x, x)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "scenarios",
    [
        [{"a": 1.0, "b": 3.0}, {"a": 2.0, "b": 4.0}],
        pandas.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}),
        {"a": np.array([1.0, 2.0]), "b": [3.0, 4.0]},
    ],
)
def test_ways_to_list_scenarios(scenarios):
    assert dme.sweep(lambda s: s["a"] * s["b"], scenarios).tolist() == [3, 8]


def test_under_transformations():
    def total(scale):
        return dme.sweep(lambda x: jnp.sin(scale * x), np.arange(5.0), chunk=2).sum()

    expected = np.sum(np.arange(5) * np.cos(0.3 * np.arange(5)))
    for slope in (jax.grad(total), jax.jit(jax.grad(total))):
        np.testing.assert_allclose(slope(0.3), expected)
    np.testing.assert_allclose(jax.jit(lambda: total(0.3))(), total(0.3))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((dme.Island(), [1.0]), {}, "function of one scenario"),
        ((jnp.sin, {"a": [1, 2], "b": [1]}), {}, "one row for each"),
        ((jnp.sin, []), {}, "at least one"),
        ((jnp.sin, 1.0), {}, "one row for each"),
        ((jnp.sin, [1.0]), {"chunk": 0}, "chunk"),
        ((jnp.sin, [1.0]), {"devices": 2}, r"jax.devices\(\)"),
        ((lambda x: jnp.full(10**7, x), np.zeros(1000)), {}, "80 GB"),
    ],
)
def test_mistakes(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dme.sweep(*arguments, **options)


def test_a_gpu_takes_few_even_chunks_that_fit_its_memory():
    default_chunk = sys.modules[dme.sweep.__module__]._default_chunk
    gpu = types.SimpleNamespace(
        platform="gpu",
        process_index=0,
        memory_stats=lambda: {"bytes_limit": 32 * 10**9},
    )
    assert default_chunk(10_000, 1000, [gpu]) == 10_000
    assert default_chunk(10_000, 1000, [gpu, gpu]) == 5000
    # An eighth of a quarter of the memory holds a thousand of these.
    assert default_chunk(2100, 10**6, [gpu]) == 700
