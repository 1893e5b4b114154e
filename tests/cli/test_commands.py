import json

import pytest

from jaxdme.cli import app, main

from ..helpers import STEPS, relative_error

OPTIMISE = True

BLACK = "island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(app, "_use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def call(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, *capsys.readouterr()

    return call


def test_models(run):
    code, out, _ = run("models")
    assert code == 0 and "r lam m" in out


def test_solve(run, tmp_path):
    code, out, _ = run(f"solve {BLACK} --format json --plot a.png")
    assert code == 0
    assert relative_error(json.loads(out)["mean"], STEPS["paper-black"]["mean"]) < 2e-4
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_nothing_is_overwritten_unasked(run, tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    code, _, err = run(f"solve {BLACK} --output a.csv")
    assert code == 2 and "--overwrite" in err
    assert (tmp_path / "a.csv").read_text() == "mine"
    assert run(f"solve {BLACK} --output a.csv --overwrite")[0] == 0
    assert (tmp_path / "a.csv").read_text().startswith("t,mean,variance")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve iland --until 1", 2, "Did you mean 'island'"),
        ("solve ou mu=0 beta=1 --until 1", 2, "needs sigma"),
        ("solve island r=0.1 lam=x m=1 --until 1", 2, "Cannot read 'x'"),
        ("solve island r=__import__('os') --until 1", 2, "no schedule '__import__'"),
        (f"solve {BLACK}".replace("m=3", "m=0.3"), 1, "moments"),
        ("fit island absent.csv r=1 lam=1 m=1", 2, "absent.csv: No such file"),
    ],
)
def test_mistakes_get_a_message(run, line, code, message):
    found, out, err = run(line)
    assert (found, out) == (code, "") and message in err


@pytest.mark.parametrize(
    ("file", "given", "start", "known", "best"),
    [
        (
            "isle_royale.csv --time year --value wolves --until 2018",
            "r=0.05 lam=0.005 m=1 gamma=1",
            "r=0.05 lam=0.005 m=1 gamma=1",
            -189.8311,
            -189.330,
        ),
        (
            "parus.csv",
            "r=0.5 lam=0.003 m=20 gamma=15",
            "r=0.5 lam=0.003 m=1 gamma=15",
            -147.8225,
            -145.234,
        ),
    ],
)
def test_fit_real_counts(run, real_data, monkeypatch, file, given, start, known, best):
    monkeypatch.chdir(real_data)
    command = f"fit island {file} --noise poisson --format json"
    for arguments, expected in [
        (f"{given} --free none", known),
        (f"{start} --free r,lam,gamma", best),
    ]:
        code, out, _ = run(f"{command} {arguments}")
        assert code == 0
        assert json.loads(out)["log_likelihood"] == pytest.approx(expected, abs=0.05)


def test_compare(run):
    code, out, err = run(f"compare {BLACK} --methods dme,grid --format json")
    assert code == 0 and "Comparing" in err
    assert json.loads(out)["mean_difference"] == pytest.approx([1.3e-4, 0], abs=3e-5)


def test_solve_with_its_error(run):
    code, out, _ = run(f"solve {BLACK} --error --plot a.svg --format json")
    table = json.loads(out)
    assert code == 0 and all(table["converged"])
    assert relative_error(table["mean"], STEPS["paper-black"]["mean"]) < 2e-6
    assert table["mean_error"][2] == pytest.approx(0.007, abs=0.001)
