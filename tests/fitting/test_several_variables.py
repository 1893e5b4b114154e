"""Series of several variables: their likelihood, fits, and what follows a fit."""

import jax
import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from scipy import integrate, linalg, stats

import jaxdme as dme
from benchmarks.problems import predators
from jaxdme.fitting.analysis import states
from jaxdme.methods.dme.conditioning import given_any
from jaxdme.policy.likelihoods import standard_setup

from ..helpers import central_difference, linear_step

pytestmark = pytest.mark.long

LINE = (-np.inf, np.inf)
KEY = jax.random.key(0)
CHAIN = dme.SDE(
    lambda x, a, b: [1 - a * x[0] + x[1], -b * x[1] - x[0] + x[2], -x[2]],
    lambda x, s: [[0.3, 0], [0.2, s], [0, 0.5]],
    [LINE] * 3,
    positive=("a", "b", "s"),
)
USUAL = {"a": 0.7, "b": 0.4, "s": 0.6}
COUNT = 16


def series(seed):
    """The first is sometimes seen, and so is the second. The third never is."""
    rng = np.random.default_rng(seed)
    x = np.where(
        rng.random((COUNT, 3)) < [0.8, 0.5, 0], rng.normal(size=(COUNT, 3)), np.nan
    )
    x[0, 0] = 0.5
    return (
        np.cumsum(rng.exponential(0.7, COUNT)),
        x,
        10 ** rng.uniform(-3, 0, (COUNT, 3)),
    )


def joint(t, a, b, s):
    """The mean and the covariance of the stationary state at all times together."""
    slopes = np.array([[-a, 1, 0], [-1, -b, 1], [0, 0, -1]])
    noise = np.array([[0.3, 0], [0.2, s], [0, 0.5]])
    _, mean, own = linear_step(slopes, [1, 0, 0], noise @ noise.T, 200)

    def block(lag):
        return linalg.expm(slopes * lag) @ own if lag >= 0 else block(-lag).T

    return np.tile(mean, len(t)), np.block([[block(i - j) for j in t] for i in t])


def exact(t, x, sd, a, b, s):
    """What Kalman's filter and smoother give, here by one large normal law."""
    mean, covariance = joint(t, a, b, s)
    seen = ~np.isnan(x).ravel()
    of_seen = covariance[np.ix_(seen, seen)] + np.diag(np.ravel(sd + 0 * x)[seen] ** 2)
    gain = covariance[:, seen] @ linalg.inv(of_seen)
    value = stats.multivariate_normal.logpdf(x.ravel()[seen], mean[seen], of_seen)
    rest = (covariance - gain @ covariance[seen]).reshape(len(t), 3, len(t), 3)
    means = mean + gain @ (x.ravel() - mean)[seen]
    return value, means.reshape(-1, 3), np.einsum("titj->tij", rest)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.quick
def test_a_linear_models_likelihood_is_kalmans(seed):
    t, x, sd = series(seed)
    data = dme.TimeSeries(t, x, noise=dme.GaussianNoise(sd))
    assert dme.log_likelihood(CHAIN, USUAL, data) == pytest.approx(
        exact(t, x, sd, **USUAL)[0], abs=1e-6
    )


def test_its_gradient_and_groups():
    (t, x, sd), (u, y, other) = series(0), series(1)
    noise = dme.GaussianNoise(np.vstack([sd, other]))
    data = dme.TimeSeries(
        np.append(t, u), np.vstack([x, y]), np.repeat([0, 1], COUNT), noise
    )

    def ours(values):
        forces = {
            "a": dme.ByGroup({0: values[0], 1: values[1]}),
            "b": values[2],
            "s": values[3],
        }
        return dme.log_likelihood(CHAIN, forces, data)

    def theirs(values):
        return (
            exact(t, x, sd, values[0], *values[2:])[0]
            + exact(u, y, other, *values[1:])[0]
        )

    point = np.array([0.7, 1.1, 0.4, 0.6])
    np.testing.assert_allclose(
        jax.jit(jax.grad(ours))(point), central_difference(theirs, point), 1e-5
    )


def test_exact_values_are_conditional_on_the_first_row():
    t, x, _ = series(2)
    expected = exact(t, x, 0, **USUAL)[0] - exact(t[:1], x[:1], 0, **USUAL)[0]
    data = dme.TimeSeries(t, x)
    assert dme.log_likelihood(CHAIN, USUAL, data, USUAL) == pytest.approx(
        expected, abs=1e-5
    )
    with pytest.raises(ValueError, match=r"x\[0\] lacks a variable. Give `initial`"):
        dme.log_likelihood(CHAIN, USUAL, data)


@pytest.fixture(scope="module")
def fitted():
    t, x, _ = series(3)
    table = pandas.DataFrame(x, columns=["$a$", "b", "hidden"])
    noise = [dme.GaussianNoise(0.5), dme.GaussianNoise(0.3), dme.PoissonNoise()]
    return dme.fit(
        CHAIN, USUAL, dme.TimeSeries(t, table, noise=noise), ["s", "noise.0.sd"]
    )


def test_a_fit_finds_the_maximum_and_smooths_and_forecasts_as_kalman_does(fitted):
    t, x, _ = series(3)

    def theirs(s, sd, t=t, x=x):
        return exact(t, x, np.array([sd, 0.3, 0]), 0.7, 0.4, s)

    best = fitted.estimates["s"], fitted.estimates["noise.0.sd"]
    value, means, covariances = theirs(*best)
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(
        central_difference(lambda a: theirs(*a)[0], best), 0, atol=0.02
    )
    smoothed = fitted.smoothed()
    np.testing.assert_allclose(smoothed.means, means, atol=1e-6)
    np.testing.assert_allclose(smoothed.covariances, covariances, atol=1e-6)
    np.testing.assert_allclose(smoothed.variance, covariances[:, 0, 0], atol=1e-6)
    _, means, covariances = theirs(
        *best, np.append(t, t[-1] + 2), np.vstack([x, [np.nan] * 3])
    )
    forecast = fitted.predict([t[-1] + 2], uncertainty=False)
    np.testing.assert_allclose(forecast.means[0], means[-1], atol=1e-6)
    np.testing.assert_allclose(forecast.covariances[0], covariances[-1], atol=1e-6)
    residuals = fitted.residuals()
    np.testing.assert_array_equal(np.isnan(residuals), np.isnan(x))
    mean, covariance = joint(t[:1], 0.7, 0.4, best[0])
    assert residuals[0, 0] == pytest.approx(
        (0.5 - mean[0]) / np.hypot(covariance[0, 0] ** 0.5, best[1])
    )
    assert fitted.check_residuals().size == np.isfinite(x).sum()


def test_it_is_saved_and_drawn(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    again = dme.load(tmp_path / "fit.json", CHAIN)
    assert again.estimates == fitted.estimates
    assert again.data.variables == ("$a$", "b", "hidden")
    np.testing.assert_array_equal(again.data.x, fitted.data.x)
    ax = dme.plot.fit(again)
    assert [a.get_text() for a in ax.get_legend().texts] == [r"\$a\$", "b", "hidden"]
    line = dme.plot.fit(fitted, variable="hidden").lines[0]
    np.testing.assert_allclose(line.get_ydata(), fitted.smoothed().means[:, 2])
    pyplot.close("all")


@pytest.mark.optimise(True)
def test_predators_and_prey_against_a_particle_filter():
    seen = predators.counts()
    data = dme.TimeSeries(predators.TS, seen, noise=dme.PoissonNoise(), start=0)
    ours = dme.log_likelihood(
        predators.model(), predators.FORCES, data, dme.Point(predators.START)
    )
    run = predators.particle_filter(seen, 50_000, 4)
    assert ours == pytest.approx(np.mean([run(seed) for seed in range(4)]), abs=0.2)


def test_smoothing_after_a_surprise_keeps_every_variance_in_bounds():
    """The first count of predators is far too low, which later counts show."""
    seen = predators.counts()[:16]
    seen[1::2, 1] = np.nan
    seen[0, 1] = 8
    data = dme.TimeSeries(predators.TS[:16], seen, noise=dme.PoissonNoise())
    model = predators.model()
    initial = dme.Normal(np.log(seen[0]), 0.25, model.domain)
    setup = standard_setup(model, predators.FORCES, data, initial, None)
    smoothed = states.smoothed(setup, None)
    relative = np.einsum("tii->ti", smoothed.covariances) / smoothed.means**2
    filtered = states.predict(setup, data.t, None)
    share = relative / (filtered.variances / filtered.means**2)
    assert np.all((share > 0.1) & (share < 1 + 1e-6))


NOISES = [
    (dme.PoissonNoise(), np.exp, np.log, [0.0, 3.0, 1e6]),
    (dme.StudentNoise(0.01, 3.0), None, None, [0.3, 6.0, 300.0]),
]


@pytest.mark.parametrize(("noise", "to_state", "to_line", "values"), NOISES)
def test_an_update_against_quadrature(noise, to_state, to_line, values):
    def log_likelihood(value, y):
        return noise.log_prob(value, jax.numpy.exp(y) if to_state else y)

    @jax.jit
    def ours(value, suggested, mean, variance):
        return given_any(mean, variance, lambda y: log_likelihood(value, y), suggested)

    for value in values:
        suggested = to_line(max(value, 1e-300)) if to_line else value
        widths = np.sinh(np.linspace(-10, 10, 40_001)) * 1e-3
        y = np.unique(
            np.concatenate([np.linspace(-15, 20, 100_001), suggested + widths])
        )

        def theirs(prior, value=value, y=y):
            logs = log_likelihood(value, y) + stats.norm.logpdf(
                y, prior[0], prior[1] ** 0.5
            )
            joint = np.exp(logs - logs.max())
            m0, m1, m2 = (
                integrate.trapezoid(joint * (y - 1) ** n, y) for n in range(3)
            )
            return np.array(
                [
                    np.log(m0) + logs.max(),
                    m1 / m0 / 2**0.5,
                    (m2 / m0 - (m1 / m0) ** 2) / 2,
                ]
            )

        np.testing.assert_allclose(
            ours(value, suggested, 1.0, 2.0), theirs([1, 2]), 2e-3, 1e-4
        )
        slopes = jax.grad(lambda *a: ours(*a)[0], (2, 3))(value, suggested, 1.0, 2.0)
        np.testing.assert_allclose(
            slopes, central_difference(theirs, [1, 2])[0], 5e-3, 1e-4
        )


LINKS = np.array([[0, 0.02, 0.3], [0.1, 0, 0], [0.05, 0.2, 0]])
GROWTH = {"r": np.array([0.3, -0.1, 0.1]), "lam": 0.002, "m": 1.0}


@pytest.mark.parametrize("pairs", [True, False])
def test_unlinked_islands_have_the_likelihood_of_groups(pairs):
    t = np.arange(8.0)
    x = np.random.default_rng(0).poisson([150, 8, 50], (8, 3)).astype(float)
    x[2] = x[5, 1] = np.nan
    lone = dme.TimeSeries(
        np.tile(t, 3), x.T.ravel(), np.repeat([0, 1, 2], 8), dme.PoissonNoise()
    )
    forces = GROWTH | {"r": dme.ByGroup(dict(enumerate(GROWTH["r"])))}
    expected = dme.log_likelihood(dme.Island(), forces, lone, method=dme.DME("moments"))
    data = dme.TimeSeries(t, x, noise=dme.PoissonNoise())
    model = dme.Metapopulation(np.zeros((3, 3)))
    found = dme.log_likelihood(
        model, GROWTH, data, method=dme.DME("moments", pairs=pairs)
    )
    assert found == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize("noise", [dme.PoissonNoise(), None])
def test_large_linked_islands_have_the_likelihood_of_the_same_sde(noise):
    """Their laws are nearly normal, so the two filters must agree."""
    slopes = LINKS + np.diag(GROWTH["r"] - LINKS.sum(axis=0))
    same = dme.SDE(
        lambda x: slopes @ x - 2e-5 * x**2 + 1,
        variance=lambda x: x,
        domain=[(0, np.inf)] * 3,
    )
    start = dme.Point([8000.0, 3000.0, 2000.0])
    made = dme.simulate(same, {}, np.arange(12.0), KEY, start, noise)
    x = np.array(made.x)
    x[1::2, 1] = np.nan
    data = dme.TimeSeries(made.t, x, noise=noise)
    ours = dme.log_likelihood(
        dme.Metapopulation(LINKS), GROWTH | {"lam": 2e-5}, data, start
    )
    assert ours == pytest.approx(
        float(dme.log_likelihood(same, {}, data, start)), abs=0.15
    )


@pytest.mark.optimise(True)
def test_islands_are_fitted_to_their_counts_and_saved(tmp_path):
    model = dme.Metapopulation([[0, 0], [0.1, 0]])
    truth = {"r": [dme.Step(20, 0.3, 0.6), -0.2], "lam": 0.001, "m": 1.0}
    data = dme.simulate(model, truth, np.arange(48.0), KEY, noise=dme.PoissonNoise())
    guess = truth | {"r": [dme.Step(20, 0.4, 0.4), -0.2]}
    fit = dme.fit(
        dme.Metapopulation([[0, 0], [0.03, 0]]), guess, data, ["migration", "r.parts.0"]
    )
    assert fit.converged
    found, errors = fit.to_dict()["estimate"], fit.to_dict()["standard_error"]
    assert np.all(np.abs(found - [0.1, 0.3, 0.6]) < 3 * errors)
    assert np.all(errors < 0.03)
    fit.save(tmp_path / "fit.json")
    again = dme.load(tmp_path / "fit.json")
    np.testing.assert_array_equal(again.model.links, [[1, 0]])
    np.testing.assert_allclose(again.predict([60.0]).means, fit.predict([60.0]).means)
    smoothed, filtered = fit.smoothed(), fit.filtered()
    np.testing.assert_allclose(smoothed.means[-1], filtered.means[-1], 1e-6)
    assert smoothed.variance[-1] == pytest.approx(float(filtered.variance[-1]), 1e-3)
    assert np.all(smoothed.variance[:-1] < filtered.variance[:-1])


def of(x, noise=None, model=CHAIN, forces=USUAL):
    return lambda: dme.log_likelihood(
        model, forces, dme.TimeSeries([0, 1], x, noise=noise)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (of([1, 2]), r"3 variables, but x has shape \(2,\)"),
        (
            of(np.ones((2, 4)), None, dme.Metapopulation(LINKS), GROWTH),
            r"3 islands.*\(2, 4\)",
        ),
        (
            of(np.ones((2, 2)), None, dme.Island(), GROWTH | {"r": 1}),
            "has one variable",
        ),
        (of(np.ones((3, 2))), "each of the 2 times"),
        (of(np.ones((2, 3)), dme.PoissonNoise()), "variable 0 lives on"),
        (of(np.ones((2, 3)), [dme.PoissonNoise()] * 2), "2 entries for 3 variables"),
        (of(np.ones((2, 3)), dme.GaussianNoise(np.ones(4))), r"sd has shape \(4,\)"),
        (of([[1, 1, 1], [1, 1, -4]], dme.PoissonNoise()), r"x\[1, 2\] = -4 at t = 1"),
        (
            of([[1, 1, 1], [1, 0, 1]], None, dme.Metapopulation(LINKS), GROWTH),
            r"x\[1, 1\] = 0",
        ),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()
