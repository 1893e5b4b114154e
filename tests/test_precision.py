import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdme as dme

from .helpers import STEPS, relative_error


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("method", [dme.DME, dme.FokkerPlanck])
def test_the_papers_cases_hold_in_float32(float32, method):
    for name in ("paper-black", "paper-blue", "paper-green", "paper-reversed"):
        case = STEPS[name]
        solution = dme.solve(
            dme.Island(), case["after"], case["ts"], case["before"], method()
        )
        assert solution.mean.dtype == np.float32
        assert relative_error(solution.mean, case["mean"]) < 1e-3


def test_what_float32_cannot_carry_is_refused(float32):
    with pytest.raises(dme.SolveError, match="jax_enable_x64"):
        dme.solve(
            dme.OrnsteinUhlenbeck(0.01),
            {"mu": 1e4 + 1, "beta": 1},
            [0, 1],
            {"mu": 1e4, "beta": 1},
        )
    with pytest.raises(dme.SolveError, match="jax_enable_x64"):
        dme.solve(dme.Island(), [0.1, 0.002, 3], [1.7e9, 1.7e9 + 10])


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxdme;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'pandas', 'matplotlib', 'typer', 'python_calamine'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
