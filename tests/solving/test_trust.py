"""A sample of the random problems of `benchmarks.trust`."""

import pytest

import jaxdme as dme
from benchmarks import trust
from benchmarks.problems.draw import draw
from benchmarks.problems.reference import reference

pytestmark = [pytest.mark.long, pytest.mark.optimise]


@pytest.mark.parametrize("seed", range(12))
def test_no_default_misleads(seed):
    marks = trust.mark(seed)
    assert marks.doubt < 1 / 3
    assert marks.plain < 3 and marks.jitted < 3
    assert marks.grid < 3 and not marks.grid_warned


def test_the_grid_refines_itself_more_than_once():
    """A founder's descendants need 8,192 cells, which the first estimate does not foresee."""
    case = draw(972)
    solution = dme.solve(*case.arguments(), dme.FokkerPlanck())
    assert solution.method.cells > 2048
    assert solution.variance[-1] == pytest.approx(reference(case)[0][1], rel=1e-3)
