import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdme as dme
from jaxdme.fitting.scans.calibration import q_values
from jaxdme.fitting.scans.result import Scan


def scan_of(p):
    labels = np.fromiter(((f"c{i // 500}", i) for i in range(len(p))), object)
    return Scan(labels, {}, {}, p, p > 0, p, p, np.full(len(p), ""), q_values(p))


def test_the_threshold_parts_the_discoveries_from_the_rest():
    p = np.random.default_rng(0).random(2000)
    p[:40] *= 1e-3
    p[-1] = np.nan
    scan = scan_of(p)
    ax = dme.plot.manhattan(scan, fdr=0.2, ax=Figure().subplots())
    (line,) = (a for a in ax.lines if a.get_label() == "false discovery rate 0.2")
    np.testing.assert_array_equal(
        -np.log10(p) >= line.get_ydata()[0], scan.q_value <= 0.2
    )
    with pytest.raises(ValueError, match="`fdr` = 10"):
        dme.plot.manhattan(scan, fdr=10)


def test_even_p_values_lie_on_the_diagonal():
    p = np.random.default_rng(0).permutation(20_000) / 20_000 + 1 / 40_000
    points = dme.plot.qq(scan_of(np.append(p, np.nan)), ax=Figure().subplots()).lines[
        -1
    ]
    np.testing.assert_allclose(points.get_xdata(), points.get_ydata())
    assert points.get_ydata().max() == pytest.approx(np.log10(40_000))
