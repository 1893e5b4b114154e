"""The default for several variables, on problems that no law of one peak can hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from benchmarks.problems import communities, several
from jaxdme.processes.linear import is_linear

pytestmark = [pytest.mark.long, pytest.mark.optimise]

SIR = several.epidemic(), {"b": 1.8, "g": 0.48}
FIRST_CASE = dme.Point([762.0, 1.0])
LINE = dme.Metapopulation(0.02 * (np.eye(3, k=1) + np.eye(3, k=-1)))
TRAIT = dme.Polygenic(np.linspace(0.05, 0.3, 20), size=100)
SELECTION = {
    "directional": 0.1,
    "stabilising": 0.05,
    "variance": 0.05,
    "mutation": 0.005,
}


@pytest.mark.quick
def test_influenza_in_a_boarding_school():
    value, error = dme.log_likelihood(
        *SIR, several.cases(several.IN_BED), FIRST_CASE, with_error=True
    )
    assert 0 < error < 0.15
    assert value == pytest.approx(-61.8, abs=0.3)


def test_an_epidemic_to_its_last_case():
    data = several.cases([*several.IN_BED, 5, 2, 0, 1, 0, 0, 0, 0])
    forces = SIR[1] | {"size": several.SCHOOL}
    problem = communities.draw(2)._replace(
        start=np.array([762.0, 1]),
        gap=1.0,
        drift=lambda x: communities.epidemic(x, **forces),
        kick=lambda rng, x, h: communities.of_events(rng, x, h, forces),
        is_seen=np.array([False, True]),
    )
    truth = communities.particle_filter(
        problem, data, 200_000, np.random.default_rng(0)
    )
    assert dme.log_likelihood(*SIR, data, FIRST_CASE) == pytest.approx(truth, abs=0.4)


def test_dme_says_why_it_cannot_follow_an_epidemic():
    with pytest.raises(dme.SolveError, match=r"variable 1 gets to 0.*Ensemble"):
        dme.log_likelihood(*SIR, several.cases(several.IN_BED), FIRST_CASE, dme.DME())


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_separate_islands_with_counts_of_zero(transform):
    counts = np.array([[4, 7, 3, 0, 0, 1, 5, 9], [1, 0, 0, 2, 6, 11, 8, 7.0]]).T
    forces, t = jnp.array([0.2, 0.03, 0.3]), np.arange(8.0)

    def value(model, x, start, forces):
        data = dme.TimeSeries(t, x, noise=dme.PoissonNoise())
        return dme.log_likelihood(model, forces, data, dme.Point(start))

    model = several.islands()
    found = transform(lambda a: value(model, counts, [3.0, 3.0], a))(forces)
    truth = sum(value(dme.Island(), x, 3.0, forces) for x in counts.T)
    assert found == pytest.approx(float(truth), abs=0.01)


def test_a_switch_beside_an_unseen_variable_is_fitted_as_if_alone():
    alone = dme.SDE(lambda x, a: a * (x - x**3), lambda x, s: s, positive=("a", "s"))
    forces, noise = {"a": 2.0, "s": 0.7}, dme.GaussianNoise(0.3)
    data = dme.simulate(
        alone, forces, 2.0 * np.arange(100), jax.random.key(1), dme.Point(1.0), noise
    )
    exact = dme.fit(alone, forces, data, initial=dme.Point(1.0))
    both = dme.TimeSeries(
        data.t, np.column_stack([data.x, np.nan * data.x]), noise=noise
    )
    fit = dme.fit(several.switch(), forces, both, initial=dme.Point([1.0, 0.0]))
    assert fit.converged
    for name, error in exact.standard_errors.items():
        assert fit.estimates[name] == pytest.approx(
            exact.estimates[name], abs=error / 4
        )


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_hestons_variance(transform):
    model = several.heston()

    def moments(start):
        solution = dme.solve(model, {}, [0, 1.0], dme.Point(start))
        return solution.means[-1, 1], solution.variances[-1, 1]

    variance = 0.04 * 0.3**2 / 4 * -np.expm1(-4)
    np.testing.assert_allclose(
        transform(moments)(jnp.array([0, 0.04])), [0.04, variance], rtol=1e-4
    )


def test_three_linked_islands_that_may_all_die_out():
    solution = dme.solve(
        LINE, {"r": 0.1, "lam": 0.01, "m": 0.0}, [0, 50.0], dme.Point([5.0] * 3)
    )
    assert solution.cdf(1.0)[-1] == pytest.approx(0.368, abs=0.015)
    assert solution.mean[-1] == pytest.approx(
        10.8, abs=0.05 * float(solution.variance[-1]) ** 0.5
    )


def test_loci_that_start_far_apart():
    solution = dme.solve(TRAIT, SELECTION, [0, 20.0], dme.Point([0.9, 0.1] * 10))
    np.testing.assert_allclose(
        solution.means[-1, np.array([0, 1, 19])], [0.84, 0.19, 0.23], atol=0.01
    )


@pytest.mark.parametrize("p", [0.5, 0.1])
def test_loci_that_start_alike(p):
    """Euler's steps, written out."""
    solution = dme.solve(TRAIT, SELECTION, [0, 20.0], dme.Point([p] * 20))
    rng, x, h, effects = (
        np.random.default_rng(0),
        np.full((10_000, 20), p),
        0.1,
        np.array(TRAIT.effects),
    )
    for _ in range(200):
        pq, slope = x * (1 - x), 0.1 - 0.1 * (2 * x - 1) @ effects
        drift = slope[:, None] * effects * pq + (0.005 - 0.05 * effects**2 * pq) * (
            1 - 2 * x
        )
        x = np.clip(
            x + h * drift + np.sqrt(h * pq / 200) * rng.normal(size=x.shape), 0, 1
        )
    assert np.max(np.abs(solution.means[-1] - x.mean(0)) / x.std(0)) < 0.05


def test_eco_evolution_starts_from_a_point():
    model, forces = (
        dme.EcoEvolution([1.0] * 4, 0.5),
        {"r": 1.0, "lam": 0.01, "m": 2.0, "s": 0.2},
    )
    problem = model, forces, [0, 5.0], dme.Point([30.0, 0.9, 0.1, 0.5, 0.5])
    paths = dme.solve(*problem, dme.Ensemble(jax.random.key(1), 50_000))
    misses = np.abs(dme.solve(*problem).means[-1] - paths.means[-1])
    assert np.max(misses / np.sqrt(paths.variances[-1])) < 0.05


def test_under_jit_a_rejected_answer_fails_and_spoils_no_neighbour():
    line = dme.Metapopulation(0.02 * (np.eye(4, k=1) + np.eye(4, k=-1)))

    def solved(m):
        forces = {"r": 0.1, "lam": 0.01, "m": m}
        return dme.solve(line, forces, [0, 30.0], dme.Point([5.0] * 4), throw=False)

    found = jax.jit(jax.vmap(solved))(jnp.array([0.0, 8.0]))
    assert found.ok.tolist() == [False, True]
    assert np.isnan(found.mean[0, -1])
    assert found.mean[1, -1] == pytest.approx(solved(8.0).mean[-1])
    assert "DME()" in found.message
    assert "Ensemble" in found.message


def test_under_jit_a_rejected_likelihood_is_minus_infinity():
    data = several.cases(several.IN_BED)
    value = jax.jit(lambda a: dme.log_likelihood(SIR[0], a, data, FIRST_CASE))
    assert value(SIR[1]) == -np.inf


def test_a_million_loci_are_checked_on_a_sample():
    loci = 1_000_000
    effects = np.random.default_rng(0).exponential(0.6 / loci**0.5, loci)
    model, before = dme.Polygenic(effects, size=100), SELECTION | {"directional": 0.0}
    solution = dme.solve(model, SELECTION, [0, 10.0], before)
    assert isinstance(solution.method, dme.DME)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("drift", "volatility", "low", "expected"),
    [
        (lambda x, a: [a * x[1] + 1, -x[0]], lambda x: [0, 1], -np.inf, True),
        (lambda x, a: -a * x * jnp.log(x[::-1]), lambda x: 0.3 * x, 0, True),
        (lambda x, a: -a * jnp.minimum(x, 50), lambda x: 1, -np.inf, False),
        (lambda x, a: -a * x, lambda x: 1, 0, False),
        (lambda x, a: -a * x, lambda x: x[0], -np.inf, False),
    ],
)
def test_which_processes_are_linear(drift, volatility, low, expected):
    assert is_linear(dme.SDE(drift, volatility, [(low, np.inf)] * 2)) == expected
