import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxdme as dme


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), (0.05, 4), (0.5, 0.5), (7, 2), (300, 900)]
)
def test_against_scipy(a, b):
    law, peer = dme.Beta(a, b, (0, 3)), stats.beta(a, b, 0, 3)
    q = np.array([0.01, 0.3, 0.5, 0.99])
    x = peer.ppf(q)
    np.testing.assert_allclose(law.moments(), [peer.mean(), peer.var()])
    np.testing.assert_allclose(law.density(x), peer.pdf(x), 1e-8)
    np.testing.assert_allclose(law.cdf(x), q, atol=1e-6)
    np.testing.assert_allclose(peer.cdf(law.quantile(q)), q, atol=1e-6)
    logarithm = np.log(3) + special.digamma(a) - special.digamma(a + b)
    assert law.expect(jnp.log) == pytest.approx(logarithm, 1e-6)
    assert law.density(-1.0) == 0 and law.cdf(4.0) == 1


def test_slopes_in_a_shape():
    def both(a):
        return jnp.stack([dme.Beta(a, 2).cdf(0.3), dme.Beta(a, 2).quantile(0.3)])

    peers = [stats.beta(0.7 + h, 2) for h in (1e-5, -1e-5)]
    above, below = (np.array([a.cdf(0.3), a.ppf(0.3)]) for a in peers)
    np.testing.assert_allclose(jax.jacrev(both)(0.7), (above - below) / 2e-5, 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, dme.FokkerPlanck()])
def test_neutral_drift_from_it(method):
    """The mean stays, and the heterozygosity decays at the rate 1/2N."""
    start, ts = dme.Beta(0.6, 2), np.array([0.0, 20, 60])
    found = dme.solve(dme.WrightFisher(50), dict.fromkeys("suv", 0), ts, start, method)
    p = start.mean
    expected = p * (1 - p) - (p * (1 - p) - start.variance) * np.exp(-ts / 100)
    np.testing.assert_allclose(found.mean, p, 1e-3)
    np.testing.assert_allclose(found.variance, expected, 1e-3)


@pytest.mark.long
def test_its_shapes_are_fitted_and_saved(tmp_path):
    random = np.random.default_rng(0)
    reads = random.binomial(50, random.beta(0.7, 3, 400))
    noise = dme.BinomialNoise(50)
    data = dme.TimeSeries(np.zeros(400), reads, np.arange(400), noise)
    problem = dme.WrightFisher(500), dict.fromkeys("suv", 0), data
    fit = dme.fit(*problem, ["initial"], dme.Beta())
    shapes = [fit.estimates[f"initial.{name}"] for name in "ab"]
    peer = stats.fit(stats.betabinom, reads, [(50, 50), (0.1, 9), (0.1, 9)])
    np.testing.assert_allclose(shapes, peer.params[1:3], 0.01)
    assert fit.log_likelihood == pytest.approx(-peer.nllf(), abs=0.01)
    fit.save(tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").initial.a == shapes[0]


def test_mistakes():
    with pytest.raises(ValueError, match="Beta's a"):
        dme.Beta(0)
    with pytest.raises(ValueError, match="two finite ends"):
        dme.Beta(domain=(0, np.inf))
