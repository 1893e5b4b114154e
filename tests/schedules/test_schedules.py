import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxdme as dme

T = np.array([-3.0, 0.0, 0.4, 1.0, 2.5, 3.0, 7.0])
TIMES, VALUES = np.array([0.0, 1.0, 2.2, 3.0]), np.array([1.0, -2.0, 0.5, 4.0])
WAVE = 1 + 2 * np.sin(2 * np.pi * T / 5 + 0.3)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (dme.Step(1, 2, 5), np.where(T < 1, 2, 5)),
        (dme.PiecewiseConstant([0, 3], [1, 2, 3]), [1, 2, 2, 2, 2, 3, 3]),
        (dme.PiecewiseConstant([], [4]), np.full(7, 4)),
        (dme.PiecewiseLinear(TIMES, VALUES), np.interp(T, TIMES, VALUES)),
        (dme.Spline(TIMES, VALUES), CubicSpline(TIMES, VALUES)(np.clip(T, 0, 3))),
        (dme.Sinusoid(1, 2, 5, 0.3), WAVE),
        (dme.Periodic(dme.Step(0.5, 1, 2), 2), np.where(T % 2 < 0.5, 1, 2)),
        (dme.Function(lambda t: jnp.where(t > 1, t, 0), [1]), np.where(T >= 1, T, 0)),
        (
            2 - dme.Step(1, 2, 5) * dme.Sinusoid(1, 2, 5, 0.3) / 4,
            2 - np.where(T < 1, 2, 5) * WAVE / 4,
        ),
        (np.array([1, 2]) * dme.Step(1, 2, 5), np.outer(np.where(T < 1, 2, 5), [1, 2])),
    ],
)
def test_values(schedule, expected):
    values = eqx.filter_jit(lambda s: s(T))(schedule)
    np.testing.assert_allclose(values, expected, atol=1e-12)


def test_a_schedule_is_differentiable_in_its_fields():
    gradient = jax.grad(lambda s: s(0.25))(dme.PiecewiseLinear([0, 1], [2, 6]))
    np.testing.assert_allclose(gradient.values, [0.75, 0.25])
    np.testing.assert_allclose(gradient.times, [-3, -1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dme.PiecewiseConstant([1, 2], [1, 2]), "one more value"),
        (lambda: dme.PiecewiseLinear([0, 2, 1], [1, 2, 3]), r"times\[1\] = 2.*Sort"),
        (lambda: dme.Spline([0, 0], [1, 2]), "remove repeats"),
        (lambda: dme.Sinusoid(0, 1, 0), "period = 0"),
        (lambda: dme.Step(np.nan, 0, 1), "not a finite time"),
        (lambda: dme.Step(1, [0, 1], 1), "same shape"),
        (lambda: dme.Periodic(np.sin, 1), "Wrap a plain function"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
