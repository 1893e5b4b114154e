"""`jaxdme fit` with several columns as one state."""

import csv
import json

import jax
import numpy as np
import pytest

from jaxdme.cli import app, main

pytestmark = pytest.mark.long


def test_two_columns_and_a_hidden_variable_are_fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(app, "_use_compilation_cache", lambda: None)
    source = "dme.SDE(lambda x, a: a - x, lambda x: 1, [(-np.inf, np.inf)] * 3)"
    (tmp_path / "own.py").write_text(
        f"import numpy as np, jaxdme as dme\nm = {source}\n"
    )
    x = np.asarray(jax.random.normal(jax.random.key(0), (6, 2))) + 3
    rows = "".join(f"{50 * i},{a},{b}\n" for i, (a, b) in enumerate(x))
    (tmp_path / "seen.csv").write_text(f"t,=a,b\n{rows}")
    words = "fit own.py:m seen.csv a=1 --time t --variables b++=a --noise gaussian:0.5"
    with pytest.raises(SystemExit) as stop:
        main([*words.split(), "--residuals", "r.csv", "--output", "fit.json"])
    assert stop.value.code == 0
    # The rows are so far apart that they are independent.
    estimate = json.loads((tmp_path / "fit.json").read_text())["estimates"]["a"]
    assert estimate == pytest.approx(x.mean(), abs=1e-3)
    with open(tmp_path / "r.csv") as file:
        first, hidden, last, *_ = csv.DictReader(file)
    assert [a["variable"] for a in (first, hidden, last)] == ["b", "variable 1", "'=a"]
    assert float(first["residual"]) == pytest.approx(
        (x[0, 1] - estimate) / 0.75**0.5, 1e-4
    )


def test_the_risk_of_one_variable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(app, "_use_compilation_cache", lambda: None)
    source = "dme.SDE(lambda x: 0 * x, lambda x: [1, 1, 1, 2], [(-np.inf, np.inf)] * 4)"
    (tmp_path / "own.py").write_text(
        f"import numpy as np, jaxdme as dme\nm = {source}\n"
    )
    words = (
        "risk own.py:m --initial [0,0,0,0] --variable 3 --below -2 --until 1 --saves 2"
    )
    with pytest.raises(SystemExit) as stop:
        main([*words.split(), "--output", "risk.json"])
    assert stop.value.code == 0
    # By reflection, it is twice the chance of ending one standard deviation down.
    below = json.loads((tmp_path / "risk.json").read_text())["below"]
    assert below[-1] == pytest.approx(0.3173, abs=0.006)
