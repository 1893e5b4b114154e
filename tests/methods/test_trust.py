"""A sample of the random problems of `benchmarks.trust`."""

import pytest

from benchmarks import trust

pytestmark = [pytest.mark.long, pytest.mark.optimise]


@pytest.mark.parametrize("seed", range(12))
def test_no_default_misleads(seed):
    marks = trust.mark(seed)
    assert marks.doubt < 1 / 3
    assert marks.plain < 3 and marks.jitted < 3
    assert marks.grid < 3 and not marks.grid_warned
