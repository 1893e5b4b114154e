"""Data that are traced get the likelihood that they would if their numbers were known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from jaxdme.likelihoods.evaluate import evaluate
from jaxdme.likelihoods.setup import setup_without_method
from jaxdme.likelihoods.shared.traced import for_traced_data

ISLAND, START = dme.Island(), dme.Point(20)
FORCES = {"r": 0.3, "lam": 0.005, "m": 1.0}
EVEN = np.arange(1.0, 9)
UNEVEN = np.array([0.5, 1, 2.2, 3, 4, 6, 6.5, 8])
X = np.array([22.0, 31, 35, 30, 44, 51, 47, 58])
GAPPY = np.where(np.isin(np.arange(8), [0, 3]), np.nan, X)
COUNTS, HALVES = dme.PoissonNoise(), np.arange(8) // 5
LONG = pytest.mark.long

CASES = {
    "counts": (FORCES, dme.TimeSeries(EVEN, X, noise=COUNTS, start=0)),
    "uneven": (FORCES, dme.TimeSeries(UNEVEN, X, noise=COUNTS, start=0)),
    "missing": (FORCES, dme.TimeSeries(EVEN, GAPPY, noise=COUNTS)),
    "exact": (FORCES, dme.TimeSeries(EVEN, GAPPY, HALVES)),
    "lognormal": (FORCES, dme.TimeSeries(EVEN, X, noise=dme.LogNormalNoise(0.2))),
    "by group": (
        FORCES | {"r": dme.ByGroup({0: 0.3, 1: 0.5})},
        dme.TimeSeries(EVEN, X, HALVES, COUNTS),
    ),
    "schedule": (
        FORCES | {"r": dme.Step(3.5, 0.3, 0.4)},
        dme.TimeSeries(EVEN, X, HALVES, COUNTS),
    ),
}


def by_the_first_nodes(forces, data):
    """With no fallback, so that it is these nodes that are tested."""
    setup = setup_without_method(ISLAND, forces, data, START)
    return evaluate(setup._replace(method=for_traced_data(setup)[0]))


@pytest.mark.parametrize(
    "case", [a if a == "counts" else pytest.param(a, marks=LONG) for a in CASES]
)
def test_data_as_an_argument(case):
    forces, data = CASES[case]
    expected = dme.log_likelihood(ISLAND, forces, data, START, per_group=True)
    found = jax.jit(lambda data: by_the_first_nodes(forces, data))(data)
    np.testing.assert_allclose(found.terms[: len(expected)], expected, atol=0.002)


@LONG
@pytest.mark.parametrize("noise", [COUNTS, None])
def test_a_batch_of_values_at_known_times(noise):
    xs = np.stack([X, X[::-1], np.where(EVEN > 5, np.nan, X)])

    def series(x):
        return dme.TimeSeries(UNEVEN, x, noise=noise)

    found = jax.vmap(lambda x: by_the_first_nodes(FORCES, series(x)).value)(xs)
    expected = [dme.log_likelihood(ISLAND, FORCES, series(x), START) for x in xs]
    np.testing.assert_allclose(found, expected, atol=0.005)


@LONG
def test_the_default_gives_way_if_the_nodes_are_too_few():
    def of(r, x):
        data = dme.TimeSeries(EVEN, x, noise=COUNTS)
        return dme.log_likelihood(ISLAND, FORCES | {"r": r, "lam": 1e-5}, data, START)

    slope = jax.jit(jax.value_and_grad(of))
    for r in 0.15, 0.9:
        x = jnp.round(20 * jnp.exp(r * (EVEN - 1)))
        value, gradient = slope(r, x)
        assert float(value) == pytest.approx(float(of(r, x)), abs=0.02)
        difference = (of(r + 0.01, x) - of(r - 0.01, x)) / 0.02
        assert float(gradient) == pytest.approx(float(difference), rel=0.05, abs=0.3)


def test_each_group_has_the_term_that_it_would_alone():
    data = dme.TimeSeries(EVEN, X, ["b"] * 5 + ["a"] * 3, COUNTS)
    terms = dme.log_likelihood(ISLAND, FORCES, data, START, per_group=True)
    parts = [
        dme.TimeSeries(EVEN[i], X[i], noise=COUNTS) for i in (HALVES < 1, HALVES > 0)
    ]
    alone = [dme.log_likelihood(ISLAND, FORCES, a, START) for a in parts]
    np.testing.assert_allclose(terms, alone, atol=0.005)


@LONG
def test_the_gradient_in_exact_values_and_their_times():
    def of(t, x):
        return by_the_first_nodes(FORCES, dme.TimeSeries(t, x)).value

    value, along = jax.jit(of), 1e-4 * np.eye(8)[3]
    in_t, in_x = jax.jit(jax.grad(of, (0, 1)))(EVEN, X)
    differences = [
        value(EVEN + along, X) - value(EVEN - along, X),
        value(EVEN, X + along) - value(EVEN, X - along),
    ]
    np.testing.assert_allclose([in_t[3], in_x[3]], np.divide(differences, 2e-4), 0.01)


@LONG
@pytest.mark.parametrize("kind", ["counts", "exact", "grid", "two variables"])
def test_the_gradient_of_a_batch_of_series(kind):
    """A branch that differs within a batch could not be run backwards."""
    model, start, noise, xs = ISLAND, START, COUNTS, np.stack([X, GAPPY])
    method = {"grid": dme.FokkerPlanck(128), "two variables": dme.DME()}.get(kind)
    if kind == "exact":
        noise = None
    if kind == "two variables":
        model, start = dme.Metapopulation([[0, 0.1], [0.1, 0]]), dme.Point([20, 20])
        xs, method = np.stack([xs, xs[::-1]], axis=-1), dme.DME("moments")

    def of(r, x):
        data = dme.TimeSeries(EVEN, x, noise=noise)
        return dme.log_likelihood(
            model, FORCES | {"r": r}, data, start, method, throw=False
        )

    rs = jnp.array([0.3, 0.35])
    found = jax.jit(jax.grad(lambda rs: jax.vmap(of)(rs, xs).sum()))(rs)
    expected = [
        (of(r + 1e-3, x) - of(r - 1e-3, x)) / 2e-3 for r, x in zip(rs, xs, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=0.05)
