import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdme as dme

from ..helpers import AT_ZERO, OU

pytestmark = pytest.mark.long


@pytest.mark.parametrize("seed", range(20))
def test_the_negative_binomial_keeps_its_digits(seed):
    rng = np.random.default_rng(seed)
    k, mean = 10 ** rng.uniform(-2, [12, 9])
    y = rng.negative_binomial(k, k / (k + mean)) + 0.5 * (seed % 2)
    found = dme.NegativeBinomialNoise(k, 0.25).log_prob(float(y), 4 * mean)
    with mpmath.workdps(50):
        k, mean, y = map(mpmath.mpf, (k, mean, y))
        exact = mpmath.loggamma(y + k) - mpmath.loggamma(k) - mpmath.loggamma(y + 1)
        exact += k * mpmath.log(k / (k + mean)) + y * mpmath.log(mean / (k + mean))
    assert found == pytest.approx(float(exact), abs=1e-8)


def test_nothing_is_counted_in_an_empty_population():
    found = dme.NegativeBinomialNoise(2).log_prob(np.array([0, 3.0]), np.zeros(2))
    assert list(found) == [0, -np.inf]


@pytest.mark.parametrize("df", [0.5, 4, 25, 1e12])
def test_students_density(df):
    y = np.array([-40, 0, 3.0])
    found = dme.StudentNoise(2, df).log_prob(y, np.ones(3))
    np.testing.assert_allclose(found, stats.t.logpdf(y, df, 1, 2), atol=1e-7)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (dme.NegativeBinomialNoise(3, 0.5), stats.nbinom(3, 3 / 13)),
        (dme.StudentNoise(2, 5), stats.t(5, 20, 2)),
    ],
)
def test_draws_and_moments(noise, law):
    draws = np.asarray(noise.sample(jax.random.key(0), jnp.full(40_000, 20.0)))
    for y in law.ppf([0.05, 0.5, 0.95]):
        assert np.mean(draws <= y) == pytest.approx(law.cdf(y), abs=0.01)
    assert noise.observed_moments(20.0, 0.0) == pytest.approx(law.stats())


@pytest.mark.parametrize(("y", "sd"), [(0.5, 0.5), (0.5, 0.01), (30, 0.1), (4, 0.1)])
def test_one_observation_with_heavy_tails(y, sd):
    def joint(x):
        return stats.norm.pdf(x, 0, np.sqrt(0.5)) * stats.t.pdf(y, 3, x, sd)

    exact = integrate.quad(joint, -9, 31, points=[0, y], epsabs=0, limit=200)[0]
    data = dme.TimeSeries([0], [y], noise=dme.StudentNoise(sd, 3))
    found = dme.log_likelihood(OU, AT_ZERO, data, method=dme.FokkerPlanck())
    assert found == pytest.approx(np.log(exact), abs=0.01)
    assert abs(dme.log_likelihood(OU, AT_ZERO, data) - found) < 0.05


def test_bad_settings_and_counts():
    with pytest.raises(ValueError, match="dispersion"):
        dme.NegativeBinomialNoise(0)
    with pytest.raises(ValueError, match="df"):
        dme.StudentNoise(1, -1)
    with pytest.raises(ValueError, match="zero or more"):
        dme.TimeSeries([0, 1], [3, -1], noise=dme.NegativeBinomialNoise(2))
