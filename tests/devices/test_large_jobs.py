"""The benchmark for a GPU, at small sizes."""

import jax
import pytest

from benchmarks import report, throughput

# With no optimisation, XLA's older emitters get some programs on a product of nodes wrong.
pytestmark = [pytest.mark.long, pytest.mark.optimise]

# A size, and the error allowed. That of paths is five standard errors.
SMALL = {"paths": (10_000, 0.05), "euler": (1000, 0.16), "scan": (2000, 0.1)}
SMALL |= {"likelihood": (200, 1e-5), "periodic": (2, 1e-4)}
SMALL |= {
    "particles": (4000, 2e-3),
    "bootstrap": (20_000, 5e-3),
    "loci": (10_000, 1e-3),
}
SMALL |= {"two": (2, 1e-4), "three": (1, 1e-4), "random": (40, 1e-4)}
SMALL |= {"network": (40, 1e-3)}


@pytest.mark.parametrize("name", throughput.JOBS)
def test_a_job_agrees_with_its_reference(name):
    size, allowed = SMALL.get(name, (3, 1e-5))
    job = throughput.JOBS[name]._replace(on_a_cpu=size, on_a_gpu=size)
    row = throughput.measured(job, jax.devices()[0], 64)
    assert "failure" not in row
    assert row["error"] < allowed
    row |= {"job": job.title, "device": "cpu", "bits": 64}
    assert job.title in report.markdown(
        {"machine": {}, "contests": {}, "throughput": [row]}
    )
