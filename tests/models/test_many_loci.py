"""The reduction of many loci, against the sum over every one of them and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxdme as dme
from jaxdme._core.precision import at_full_precision
from jaxdme._core.status import Status
from jaxdme._core.trees import replaced
from jaxdme.families.many.interpolation import GridSize, for_each_locus
from jaxdme.families.many.rules import MOST_EXACT, LociRules

pytestmark = pytest.mark.long

# Enough for every rule of Polygenic, and for loci to share the tables of a sample.
LOCI = 1100
KEY = jax.random.key(0)
EFFECTS = {
    "exponential": lambda random, n: random.exponential(1, n),
    "heavy": lambda random, n: random.lognormal(0, 2, n),
    "signed": lambda random, n: random.normal(size=n),
    "equal": lambda random, n: np.ones(n),
    "zeros": lambda random, n: random.exponential(1, n) * (np.arange(n) % 20 == 0),
    "few large": lambda random, n: np.r_[
        random.random(n - 8), 9 + 9 * random.random(8)
    ],
}


def effects_of(kind, seed=0, loci=LOCI):
    effects = EFFECTS[kind](np.random.default_rng(seed), loci)
    return effects / np.linalg.norm(effects)


def family_of(model, is_exact):
    """One compiled program serves both, since the last rule is the loci themselves."""
    rules = model.prepared().held_rules()
    last = jnp.int32(len(rules.rules.first) - 1)
    cheapest = jnp.where(is_exact, last, rules.cheapest)
    return model.holding(replaced(rules, cheapest=cheapest)).stationary_family()


@eqx.filter_jit
def statistics(model, eta, is_exact):
    return family_of(model, is_exact).statistics(eta, "observables", None)


def assert_as_exact(model, eta):
    found, exact = (
        jax.device_get(statistics(model, jnp.array(eta), jnp.array(is_exact)))
        for is_exact in (False, True)
    )
    assert found.status == exact.status == 0
    sd = np.sqrt(np.diag(exact.spread))
    assert abs(found.expectations[0] - exact.expectations[0]) < 1e-6 * sd[0]
    np.testing.assert_allclose(
        found.expectations[1:], exact.expectations[1:], rtol=1e-6
    )
    for name in ("response", "mobility"):
        a, b = (getattr(each, name) / sd[:, None] for each in (found, exact))
        assert np.all(np.abs(a - b) < 1e-6 * np.abs(b).max(axis=0))


@pytest.mark.optimise
@pytest.mark.parametrize("kind", EFFECTS)
def test_polygenic_over_effects_and_forces(kind):
    random = np.random.default_rng(list(EFFECTS).index(kind))
    for seed in range(6):
        directional, stabilising, variance, mutation = 10 ** random.uniform(
            [-1, -1, -1, -1], [2.3, 2, 2, 1]
        )
        stabilising = -stabilising / 300 if seed == 0 else stabilising
        eta = [directional, stabilising, variance, 0.5 + mutation]
        assert_as_exact(dme.Polygenic(effects_of(kind, seed), 100), eta)


@pytest.mark.optimise
@pytest.mark.parametrize("kind", EFFECTS)
def test_eco_evolution_over_effects_and_forces(kind):
    random = np.random.default_rng(list(EFFECTS).index(kind))
    for mainland in (0.3, random.uniform(0.25, 0.6, LOCI)):
        effects = effects_of(kind)
        lam, m, s = 10 ** random.uniform([-3.5, 0.8, -2], [-2, 1.6, 0])
        model = dme.EcoEvolution(effects / np.abs(effects).sum(), mainland)
        assert_as_exact(model, [0.6, lam, m, s])


GRIDS = GridSize(4, (12, 3), 0.25), GridSize(16, (16, 17), 1.0)


def term(effect, second, sharpness):
    return jnp.log1p((sharpness * effect) ** 2) * jnp.cosh(second / 2) + effect * second


@jax.jit
def summed(columns, sharpness):
    """The sum of `term`, the batch that its rule starts at, and whether it is resolved."""

    def attempt(rule):
        total, error = rule.sum(lambda *batch: term(*batch, sharpness))
        return (total, rule.first), jnp.abs(error / total)

    rules = LociRules(columns, GRIDS)
    (total, first), is_resolved = rules.first_accurate(attempt, jnp.array(True))
    return total, (first, is_resolved)


def columns_of(kind, is_shared, loci=LOCI):
    second = np.full(loci, 0.4) if is_shared else np.linspace(-1, 1, loci)
    return jnp.array(effects_of(kind, loci=loci)), jnp.array(second)


@pytest.mark.parametrize("kind", EFFECTS)
@pytest.mark.parametrize("is_shared", [True, False])
def test_each_locus_keeps_its_gradient(kind, is_shared):
    columns = columns_of(kind, is_shared)
    found, (first, _) = gradient_of_summed(columns, 1.0)
    exact = jax.grad(lambda a: term(*a, 1.0).sum())(columns)
    assert first == 0 or not is_shared or kind in ("heavy", "few large")
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6 * np.abs(b).max())


gradient_of_summed = jax.jit(jax.grad(summed, has_aux=True))


def test_a_batch_takes_a_rule_for_each_member_and_has_second_derivatives():
    columns = columns_of("exponential", True)
    sharpness = jnp.array([1.0, 16.0, 3000.0])
    totals, (firsts, _) = jax.vmap(summed, (None, 0))(columns, sharpness)
    assert len(set(firsts.tolist())) == 3

    def exact(sharpness):
        return term(*columns, sharpness).sum()

    np.testing.assert_allclose(totals, jax.vmap(exact)(sharpness), rtol=1e-7)
    curvature = jax.vmap(jax.hessian(lambda a: summed(columns, a)[0]))(sharpness)
    expected = jax.vmap(jax.hessian(exact))(sharpness)
    np.testing.assert_allclose(curvature, expected, rtol=1e-5)


def test_too_many_loci_to_take_one_by_one_say_when_they_are_unresolved():
    effects, second = columns_of("signed", True, MOST_EXACT + 1)
    for columns in ((effects, second), (jnp.sort(jnp.abs(effects)), second)):
        total, (_, is_resolved) = summed(columns, 1.0)
        assert is_resolved
        np.testing.assert_allclose(total, term(*columns, 1.0).sum(), rtol=1e-8)
        assert not summed(columns, 1e5)[1][1]


@pytest.mark.parametrize("sharpness", [1.0, 8.0, 3000.0])
def test_results_for_each_locus(sharpness):
    columns = columns_of("few large", False)
    found = each_term(columns, sharpness)
    np.testing.assert_allclose(found[:, 0], term(*columns, sharpness), atol=1e-8)


@jax.jit
def each_term(columns, sharpness):
    grids = GridSize(8, (12, 17), 1.0), GridSize(16, (32, 17), 1.0)
    return for_each_locus(
        lambda *numbers: term(*numbers, sharpness)[None],
        columns,
        grids,
        jnp.array(True),
    )


def polygenic_law(effects, eta):
    return dme.Polygenic(effects, 100).stationary_family().law(jnp.array(eta))


def tilted_mean(a, b, selection):
    """⟨p⟩ under exp(selection·p) p^(a−1) q^(b−1)."""
    ratio = special.hyp1f1(a + 1, a + b + 1, selection) / special.hyp1f1(
        a, a + b, selection
    )
    return a / (a + b) * ratio


@pytest.mark.parametrize("kind", ["signed", "heavy"])
def test_independent_loci_have_closed_forms(kind):
    effects = effects_of(kind)
    law = polygenic_law(effects, [20.0, 0, 0, 0.4])
    selection = 40 * effects
    means = tilted_mean(0.8, 0.8, selection)
    np.testing.assert_allclose(law.average("frequencies"), means, atol=1e-7)
    p = np.array([0.1, 0.5, 0.97])
    expected = stats.beta.pdf(p, 0.8, 0.8) * np.exp(np.outer(selection, p))
    expected /= special.hyp1f1(0.8, 1.6, selection)[:, None]
    np.testing.assert_allclose(law.locus_density(p), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "stabilising"), [("signed", 20.0), ("signed", -1.0), ("few large", 1.0)]
)
def test_the_trait_and_its_samples(kind, stabilising):
    effects = effects_of(kind)
    law = polygenic_law(effects, [3.0, stabilising, 5.0, 1.0])
    draws = np.asarray(law.sample(KEY, 2000))
    scores = (draws.mean(axis=0) - law.average("frequencies")) / stats.sem(draws)
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    z = (2 * draws - 1) @ effects
    assert stats.kstest(z, lambda x: np.asarray(law.cdf(x))).pvalue > 1e-3
    mean, variance = map(float, law.moments())
    x = mean + variance**0.5 * np.linspace(-8, 8, 2000)
    density = np.asarray(law.density(x))
    moments = [integrate.trapezoid(density * (x - mean) ** k, x) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, variance], rtol=1e-4, atol=1e-6)


def test_eco_evolution_s_loci_and_samples():
    effects = effects_of("signed") / 5
    mainland = np.random.default_rng(0).uniform(0.2, 0.7, LOCI)
    eta = np.array([0.6, 0.006, 8.0, 0.3])
    law = dme.EcoEvolution(effects, mainland).stationary_family().law(jnp.array(eta))
    n = np.arange(2.0, 600, 2)[:, None]
    a = eta[2] * mainland
    selection = eta[3] * n * effects
    loci = np.sum(np.log(special.hyp1f1(a, eta[2], selection)) - selection, axis=1)
    height = (n * (eta[0] - eta[1] * n / 2) + (eta[2] - 1) * np.log(n))[:, 0] + loci
    weights = special.softmax(height)
    np.testing.assert_allclose(law.density(n[:, 0]), weights / 2, atol=1e-8)
    means = weights @ tilted_mean(a, eta[2] - a, selection)
    np.testing.assert_allclose(law.average("frequencies"), means, atol=1e-7)
    draws = np.asarray(law.sample(KEY, 1000))
    expected = tilted_mean(a, eta[2] - a, eta[3] * draws[:, :1] * effects)
    misses = draws[:, 1:] - expected
    assert stats.kstest(misses.mean(axis=0) / stats.sem(misses), "norm").pvalue > 1e-3


@pytest.mark.optimise
def test_a_solve_of_very_many_loci_follows_the_normal_limit():
    """Tiny effects leave the trait an Ornstein-Uhlenbeck process, with a constant v."""
    size = 100
    mutation = 0.005
    strength = 0.2
    model = dme.Polygenic(effects_of("exponential", loci=2 * MOST_EXACT), size)
    before, after = ([a, strength, strength, mutation] for a in (0, 0.4))
    ts = np.array([0, 5, 20.0])
    solution = dme.solve(model, after, ts, before, dme.DME())
    v = 2 * size * mutation / (1 + 8 * size * mutation) * 2
    rate = 2 * strength * v + 2 * mutation
    mean = 0.4 * v / rate * -np.expm1(-rate * ts)
    np.testing.assert_allclose(solution.mean, mean, atol=1e-4)
    np.testing.assert_allclose(solution.variance, v / (2 * size * rate), rtol=1e-3)
    assert solution.model.held_rules() is None

    family = model.stationary_family()
    assert family.forces_of(solution.final) is not None
    traced = eqx.filter_jit(lambda family, law: family.forces_of(law))
    np.testing.assert_array_equal(traced(family, solution.final), solution.final.eta)
    other = eqx.tree_at(lambda a: a.model.effects, family, 2 * model.effects)
    assert np.isnan(traced(other, solution.final)).all()
    with pytest.raises(ValueError, match="too many for 200,000 loci"):
        solution.expect(lambda x: x[0])


def test_unresolved_loci_are_a_failure_and_not_a_number():
    loci = MOST_EXACT + 1
    # One locus is all but at the pole of the paper's closure.
    model = dme.EcoEvolution(np.full(loci, 1 / loci), np.linspace(0.125, 0.8, loci))
    family = model.stationary_family()
    found = eqx.filter_jit(family.statistics)(
        jnp.array([0.6, 0.006, 8.001, 0.06]), "observables", 16
    )
    assert found.status == Status.LOCI_UNRESOLVED.value
    assert np.isnan(found.expectations).all()


def test_a_subclass_may_add_fields():
    class Labelled(dme.Polygenic):
        weight: float

        def __init__(self, effects, weight):
            super().__init__(effects, 100)
            self.weight = weight

    model = Labelled([1.0, 0.5], 2.0)
    law = model.stationary_family().law(jnp.ones(4))
    assert model.prepared().stationary_family().forces_of(law) is not None


def test_messages_and_limits():
    mainland = np.full(900, 0.5)
    mainland[7] = 1.5
    with pytest.raises(ValueError, match=r"^mainland\[7\] = 1.5 must be strictly"):
        dme.EcoEvolution(np.ones(900), mainland)
    with pytest.raises(ValueError, match="1 to 10,000,000 loci"):
        dme.Polygenic(np.ones(10_000_001), 100)


def test_float32_is_accurate_or_says_that_it_is_not():
    effects = effects_of("exponential", loci=20_000)
    eta = [40.0, 40, 40, 1]

    @eqx.filter_jit
    @at_full_precision  # as every public call is
    def summary(model, eta):
        return model.stationary_family().summary(jnp.array(eta), 32)

    with jax.enable_x64(False):
        found = jax.device_get(summary(dme.Polygenic(effects, 100), eta))
        model = dme.EcoEvolution(effects / 20, 0.3)
        status = int(summary(model, [0.6, 0.006, 8, 0.06]).status)
    assert status == Status.PRECISION
    # The normal limit, in which each locus adds effect²/5 to the variance.
    assert found.variance == pytest.approx(1 / (5 + 80), rel=1e-4)
    assert found.mean == pytest.approx(40 / (5 + 80), rel=1e-4)
