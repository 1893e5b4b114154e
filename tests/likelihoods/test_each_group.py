"""Every likelihood gives a value for each group, and a fit's laws on nodes are Kalman's."""

import equinox as eqx
import numpy as np
import pytest

import jaxdme as dme
from jaxdme.likelihoods.evaluate import prepared
from jaxdme.policy.likelihoods import standard_setup
from tests.helpers import OU, kalman

FORCES = {"mu": 0.2, "beta": 1.0}
METHODS = {
    "shared": dme.TransitionMatrices(64),
    "filter": dme.TransitionMatrices(follow=False),
    "DME": dme.DME("moments"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_each_group_has_its_own_value(name):
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [6, 3, 5])
    t, y = (
        np.concatenate([np.arange(a) for a in (6.0, 3.0, 5.0)]),
        rng.normal(0, 0.7, 14),
    )
    data = dme.TimeSeries(t, y, group, dme.GaussianNoise(0.4))
    likelihood, setup = prepared(standard_setup(OU, FORCES, data, None, METHODS[name]))
    found = eqx.filter_jit(likelihood.of_groups)(setup)
    right = [kalman(t[group == i], y[group == i], 0.2, 1, 1, 0.4)[0] for i in range(3)]
    np.testing.assert_allclose(found.value[:3], right, atol=2e-3)
    assert not found.status.any() and not found.value[3:].any()


@pytest.mark.long
def test_the_laws_after_a_fit_on_nodes():
    rng = np.random.default_rng(1)
    t, y = np.arange(20.0), rng.normal(0, 0.8, 20)
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(0.4))
    fit = dme.fit(OU, FORCES, data, ["mu"], method=dme.TransitionMatrices())
    _, filtered, smoothed = kalman(t, y, fit.estimates["mu"], 1, 1, 0.4)
    for found, right in [(fit.filtered(), filtered), (fit.smoothed(), smoothed)]:
        np.testing.assert_allclose(np.c_[found.mean, found.variance], right, atol=1e-4)
