"""Tables in which replicates list one base sample, and from which rare alleles were filtered."""

import numpy as np
import pytest

import jaxdme as dme
from benchmarks import loci

from .test_calibration import SHORT, assert_uniform

pytestmark = [pytest.mark.long, pytest.mark.optimise]


@pytest.mark.parametrize("bases", [[0] * 6, [0, 0, 0, 3, 3, 3]])
def test_a_base_sample_that_is_listed_for_several_replicates(bases):
    start = np.random.default_rng(0).uniform(0.1, 0.9, 4000)
    design = {"pool": 40, "times": SHORT}
    _, _, reads, depths = loci.simulated(4000, 6, 0, start=start, **design)
    for counts in (reads, depths):
        counts[..., 0] = counts[:, bases, 0]
    scan = loci.scanned(reads, depths, **design)
    assert_uniform(scan.p_value)
    gains = scan.log_likelihood - scan.null_log_likelihood
    assert np.mean(2 * gains > 3.84) > 0.12


def test_a_base_sample_in_a_table_that_lacks_some_replicates():
    start = np.random.default_rng(0).uniform(0.1, 0.9, 4000)
    _, _, reads, depths = loci.simulated(4000, 6, 0, pool=40, times=SHORT, start=start)
    for counts in (reads, depths):
        counts[..., 0] = counts[:, :1, 0]
    series = np.flatnonzero(np.random.default_rng(1).random(4000 * 6) < 0.9)
    reads, depths = (a.reshape(-1, 3)[series] for a in (reads, depths))
    data = loci.as_series(reads, depths, SHORT, pool=40)
    problem = dme.WrightFisher(loci.SIZE), loci.FORCES, data, ["s"], dme.Beta()
    scan = dme.fit_each(*problem, null={"s": 0}, by=lambda i: series[i] // 6)
    assert_uniform(scan.p_value)


def test_loci_that_passed_a_filter_on_their_reads():
    """A scan that ignores the filter finds false hits among the rare ones, and too large a size."""
    start, _, reads, depths = loci.simulated(20_000, 1, 0)
    passes = np.minimum(reads.sum(axis=(1, 2)), (depths - reads).sum(axis=(1, 2))) >= 20
    scan = loci.scanned(reads[passes], depths[passes], 1000, shared=["size"])
    assert scan.shared == {"size": pytest.approx(loci.SIZE, rel=0.05)}
    assert_uniform(scan.p_value)
    assert np.mean(scan.p_value[start[passes] < 0.05] < 0.05) < 0.075
