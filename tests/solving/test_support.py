"""A method that does not support a model never answers for it."""

import jax
import pytest

import jaxdme as dme

from ..helpers import AT_ZERO, OU

START = dme.Point(0.0)
NOISY = dme.TimeSeries([0, 1, 2], [0.1, 0.4, -0.2], noise=dme.StudentNoise(0.5, 4))
EXACT = dme.TimeSeries([0, 1, 2], [0.1, 0.4, -0.2])
CUBIC = dme.SDE(lambda x: -(x**3), lambda x: 1.0)
CALLS = {
    "solve": lambda method: dme.solve(OU, AT_ZERO, [0, 1], START, method),
    "passage": lambda method: dme.first_passage(
        OU, AT_ZERO, [0, 1], START, -1, None, method
    ),
    "noisy": lambda method: dme.log_likelihood(OU, AT_ZERO, NOISY, START, method),
    "exact": lambda method: dme.log_likelihood(CUBIC, {}, EXACT, None, method),
    "fit": lambda method: dme.fit(OU, AT_ZERO, NOISY, ["mu"], START, method),
}


def refuse(monkeypatch, *kinds):
    for kind in kinds:
        monkeypatch.setattr(kind, "why_unsupported", lambda *_: "It has jumps.")


@pytest.mark.parametrize(
    "method", [None, dme.DME(), dme.TransitionMatrices()], ids=repr
)
@pytest.mark.parametrize("call", CALLS)
def test_a_refusal_is_raised(call, method, monkeypatch):
    refuse(
        monkeypatch, dme.DME, dme.TransitionMatrices, dme.PathIntegral, dme.FokkerPlanck
    )
    with pytest.raises(TypeError, match="It has jumps"):
        CALLS[call](method)
    with pytest.raises(TypeError, match="It has jumps"):
        jax.eval_shape(lambda: CALLS[call](method))


def test_the_default_passes_over_a_method_that_refuses(monkeypatch):
    assert isinstance(CALLS["solve"](None).method, dme.DME)
    refuse(monkeypatch, dme.DME)
    assert isinstance(CALLS["solve"](None).method, dme.TransitionMatrices)
