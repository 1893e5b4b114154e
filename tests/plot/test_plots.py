import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdme as dme

from ..helpers import AT_ZERO, OU

AFTER = {"mu": 1.0, "beta": 2.0}
T = np.linspace(0, 2, 21)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def solution():
    return dme.solve(OU, AFTER, T, AT_ZERO)


def test_moments_keep_a_label_as_text(solution, ax):
    dme.plot.moments(solution, label="$x^ and $y_", ax=ax)
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 - np.exp(-2 * T), atol=1e-5)
    assert ax.get_legend().texts[0].get_text() == r"\$x^ and \$y_"


def test_densities_and_heatmap(solution, ax):
    dme.plot.densities(solution, [0, 1], ax=ax)
    for line in ax.lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(
            1, abs=2e-3
        )
    assert dme.plot.heatmap(solution, ax=ax).collections[0].get_array().shape == (
        300,
        21,
    )
    with pytest.raises(ValueError, match="not a save time"):
        dme.plot.densities(solution, [0.55], ax=ax)


def test_a_law_that_piles_up_at_zero_is_still_shown(ax):
    forces = {"r": 0.1, "lam": 0.002, "m": 0.05}
    solution = dme.solve(dme.Island(), forces, [0, 1], method=dme.DME("moments"))
    dme.plot.densities(solution, [1], ax=ax)
    x, density = ax.lines[0].get_data()
    assert density.max() > 10 * ax.get_ylim()[1]
    assert ax.get_ylim()[1] / 20 < np.interp(50, x, density) < ax.get_ylim()[1]
    ax.clear()
    assert solution.mean[0] < 3 * np.sqrt(solution.variance[0])
    dme.plot.moments(solution, band=3, ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 0


def test_the_flow_field_is_the_papers(solution, ax):
    arrows = dme.plot.effective_forces(solution, flow=AFTER, ax=ax).collections[0]
    mu, beta = arrows.X, arrows.Y
    expected = np.arctan2(2 * beta * (2 - beta), 2 * (1 - mu))
    np.testing.assert_allclose(np.arctan2(arrows.V, arrows.U), expected, atol=1e-6)


def test_schedule(ax):
    dme.plot.schedule({"mu": dme.Step(1, 2, 5), "beta": 1}, T, ax=ax)
    assert set(ax.lines[0].get_ydata()) == {2, 5} and ax.get_ylabel() == "mu"


def test_a_fitted_schedule_begins_at_the_start_of_the_data():
    noise = dme.GaussianNoise(0.3)
    data = dme.TimeSeries([2, 3, 4, 5], [0.6, 0.9, 1.3, 0.8], noise=noise, start=-1)
    model = dme.OrnsteinUhlenbeck(1.0)
    fit = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, ["mu"], dme.Point(0.0))
    (line,) = dme.plot.fitted_schedule(fit, "mu").lines
    assert [line.get_xdata()[0], line.get_xdata()[-1]] == [-1, 5]


@pytest.mark.parametrize(("noise", "first"), [(dme.GaussianNoise(0.3), -1), (None, 2)])
def test_new_populations_begin_where_the_fit_does(noise, first):
    """An exact series is conditional on its first value, whatever its `start`."""
    x = [0.6, 0.9, 1.3, 0.7, 1.0, 1.1]
    data = dme.TimeSeries([2, 3, 4] * 2, x, [0, 0, 0, 1, 1, 1], noise, start=-1)
    model = dme.OrnsteinUhlenbeck(1.0)
    fit = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, ["mu"])
    assert dme.plot.fit(fit).lines[-1].get_xdata()[0] == first
