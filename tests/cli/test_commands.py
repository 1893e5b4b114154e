import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxdme as dme
from benchmarks import loci
from jaxdme.cli import cache

from ..helpers import STEPS, ou_path, relative_error

BLACK = "island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100"


def test_models(run):
    code, out, _ = run("models")
    assert code == 0 and "r lam m" in out


def test_solve(run, tmp_path):
    code, out, _ = run(f"solve {BLACK} --format json --plot a.png")
    assert code == 0
    assert relative_error(json.loads(out)["mean"], STEPS["paper-black"]["mean"]) < 2e-4
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("m", [3, 0.4, 0])
@pytest.mark.long
def test_the_method_that_was_chosen_is_named(run, m):
    line = f"solve island r=0.1 lam=0.002 m={m} --initial 40 --until 1 --format json"
    code, out, err = run(line)
    assert code == 0 and err.startswith("Method: TransitionMatrices(")
    assert ("effective_r" in out) == (m > 0)
    assert json.loads(out)["mean"][-1] == pytest.approx(40.75 + 0.96 * m, abs=0.05)
    assert run(line, "--quiet")[2] == ""


def test_a_bare_likelihood_names_its_method(run, tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n0,0\n1,0\n")
    code, out, err = run("fit ou a.csv mu=0 beta=1 sigma=1 --free none")
    assert (code, err) == (0, "Method: <the closed form>\n") and "-0.4997" in out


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
        (f"solve {BLACK} --method dme".replace("m=3", "m=0.3"), 1, "moments"),
        ("fit island absent.csv r=1 lam=1 m=1", 2, "absent.csv: No such file"),
    ],
)
def test_mistakes_get_a_message(run, line, code, message):
    found, out, err = run(line)
    assert (found, out) == (code, "") and message in err


@pytest.mark.optimise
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
@pytest.mark.long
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


@pytest.mark.long
def test_solve_with_its_error(run):
    code, out, _ = run(f"solve {BLACK} --error --plot a.svg --format json")
    table = json.loads(out)
    assert code == 0 and all(table["converged"])
    assert relative_error(table["mean"], STEPS["paper-black"]["mean"]) < 2e-6
    assert table["mean_error"][2] == pytest.approx(0.007, abs=0.001)


OU_FIT = "fit ou a.csv mu=0 beta=1 sigma=1 --time t --value x"


@pytest.fixture
def census(tmp_path):
    t = np.arange(30) / 2
    with (tmp_path / "a.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["site", "t", "x"])
        for seed, site in enumerate(["=1+1", "$x^", "$a_$\x1b[2J"]):
            x = ou_path(np.random.default_rng(seed), t, 1.0, 1.0, 1.0)
            writer.writerows((site, *row) for row in zip(t, x, strict=True))


def test_group_names_stay_text_and_the_fit_is_saved(run, census, tmp_path):
    outputs = "--residuals r.csv --plot a.svg --save a.json --format json --quiet"
    code, out, _ = run(f"{OU_FIT} --group site {outputs}")
    assert code == 0
    with (tmp_path / "r.csv").open() as file:
        groups = {row["group"] for row in csv.DictReader(file)}
    assert groups == {"'=1+1", "$x^", "$a_$\\x1b[2J"}
    assert "<!-- $x^ -->" in (tmp_path / "a.svg").read_text()
    assert dme.load(tmp_path / "a.json").estimates == json.loads(out)["estimates"]
    code, _, err = run(f"{OU_FIT} --group site --output a.csv --overwrite")
    assert code == 2 and "is the data" in err


def test_a_covariate_from_a_file_and_a_model_from_python(run, tmp_path):
    (tmp_path / "warm, wet.csv").write_text("day;heat\n0;0\n10;2,5\n")
    (tmp_path / "mine.py").write_text(
        "import jaxdme\nmodel = jaxdme.OrnsteinUhlenbeck(1)"
    )
    mu = "mu=Response(read_schedule('warm, wet.csv', 'day', 1), 0, 4)"
    code, out, _ = run("solve mine.py:model beta=1 --until 2 --format json", mu)
    assert code == 0
    assert json.loads(out)["mean"][-1] == pytest.approx(1 + np.exp(-2), abs=1e-5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return typo", "line 6: NameError"),
        ("return (", "line 6: '(' was never closed"),
    ],
)
def test_an_error_in_a_users_file_names_its_line(run, tmp_path, body, message):
    path = tmp_path / "broken.py"
    path.write_text(
        "import jaxdme\nclass Mine(jaxdme.Diffusion):\n"
        "    force_names, domain = ('a',), (0, 1)\n"
        "    def diffusion(self, x): return 1\n"
        f"    def observables(self, x):\n        {body}\n"
    )
    code, _, err = run("solve --until 1", f"{path}:Mine", "a=1")
    assert code == 2 and message in err


def write_files(folder, **sources):
    folder.mkdir()
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)


def test_a_users_file_imports_its_neighbours(run, tmp_path):
    write_files(
        tmp_path / "study",
        mine="import jaxdme, site_values\n"
        "model = jaxdme.OrnsteinUhlenbeck(site_values.SIGMA)\nmu = site_values.MU",
        site_values="SIGMA = 2.0\nMU = 3.0",
    )
    line = "solve study/mine.py:model mu=study/mine.py:mu beta=1 --until 2"
    code, out, _ = run(line, "--format", "json")
    assert code == 0
    assert json.loads(out)["mean"][-1] == pytest.approx(3)
    assert json.loads(out)["variance"][-1] == pytest.approx(2)

    write_files(
        tmp_path / "other", b="from site_values import MU", site_values="MU = 5"
    )
    code, _, err = run("solve study/mine.py:model mu=other/b.py:MU beta=1 --until 2")
    assert code == 2 and "a module called site_values" in err


def test_a_users_file_runs_as_a_module_and_leaves_nothing_behind(run, tmp_path):
    (tmp_path / "own.py").write_text(
        "import dataclasses, pathlib, jaxdme\n"
        "@dataclasses.dataclass\n"
        "class Rates: sigma: 'float'\n"
        "assert pathlib.Path(__file__).name == 'own.py'\n"
        "model = jaxdme.OrnsteinUhlenbeck(sigma=Rates(3.0).sigma)\n"
        "if __name__ == '__main__': raise SystemExit(7)\n"
    )
    code, _, err = run("solve own.py:model mu=0 beta=1 --until 1")
    assert code == 0, err
    assert not (tmp_path / "__pycache__").exists()


@pytest.mark.parametrize("mistake", ["typo", "("])
def test_an_error_in_a_neighbour_names_its_line(run, tmp_path, mistake):
    write_files(tmp_path / "study", mine="import faulty", faulty=f"\nx = {mistake}")
    code, _, err = run("solve study/mine.py:model --until 1")
    assert code == 2 and "faulty.py, line 2" in err


def test_progress_in_a_file_is_whole_lines(run, monkeypatch):
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    code, out, _ = run(f"compare {BLACK} --methods dme,grid")
    assert code == 0 and "\r" not in out
    table = [line for line in out.splitlines() if not line.startswith("Comparing")]
    assert table[0].split() == ["t", "mean", "(dme)", "mean", "(grid)"]


def test_the_cache_heals_and_is_limited(tmp_path):
    """In a process of its own, since JAX opens its cache once."""
    script = """
import os, pathlib, jax
from jaxdme.cli import app, main

@app.app.command()
def work():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.clear_caches()
    for x in (1.0, 1):
        jax.jit(jax.lax.neg)(x)

def run():
    try:
        main(["work"])
    except SystemExit as stop:
        assert stop.code == 0
    return sorted(pathlib.Path("jaxdme").iterdir())

damaged, sound = run()
written = sound.stat().st_mtime_ns
for length in (100, 0):
    os.truncate(damaged, length)
    assert run() == [damaged, sound]
    assert damaged.stat().st_size > 100 and sound.stat().st_mtime_ns == written
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(damaged.stat().st_size * 3 // 2)
assert len(run()) == 1
"""
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"cache" not in done.stderr


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for name, used in [("a-0-cache", 3), ("b-0-cache", 1), ("c-0-cache", 2), ("d", 0)]:
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, 0))
    cache.trim(tmp_path, 25)
    assert sorted(os.listdir(tmp_path)) == ["a-0-cache", "c-0-cache", "d"]


@pytest.mark.long
def test_risk(run, tmp_path):
    line = (
        "risk gbm mu=0.025 sigma=0.5 --initial 7.389056 --below 1 --until 20 --saves 3"
    )
    code, out, _ = run(line, "--format", "json", "--plot", "a.png")
    found = json.loads(out)
    assert code == 0 and (tmp_path / "a.png").exists()
    assert found["below"] == pytest.approx([0, 0.406637, 0.682366], rel=1e-3)
    assert found["mean_time"] == pytest.approx(20, rel=1e-4)
    code, _, err = run("risk gbm mu=0 sigma=1 --initial 1 --until 1")
    assert code == 2 and "--below" in err


@pytest.mark.long
def test_the_risk_after_a_fit_of_an_sde(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxdme as dme\nwalk = dme.SDE(lambda x, v: v, lambda x: 0.5)"
    )
    (tmp_path / "a.csv").write_text("t,x\n0,12\n40,7\n100,2\n")
    assert run("fit mine.py:walk a.csv v=0 --free v --save fit.json")[0] == 0
    code, _, err = run("risk fit.json --below 0 --until 110")
    assert code == 2 and "--code file.py:name" in err
    line = "risk fit.json --code mine.py:walk --below 0 --until 110 --format json"
    code, out, _ = run(line)
    found = {name: np.ravel(a)[-1] for name, a in json.loads(out).items()}
    assert code == 0 and found["below"] == pytest.approx(0.406637, rel=2e-3)
    assert 0.2 < found["low"] < 0.3 and 0.55 < found["high"] < 0.65
    # With no drift it is 2 Φ(−2 / (0.5 √10)), which rests on no estimate.
    code, out, _ = run(line, "v=0")
    found = [json.loads(out)[name][-1] for name in ("low", "below", "high")]
    assert code == 0 and found == pytest.approx([0.205903] * 3, rel=2e-3)


def test_scan_of_a_sync_file(run, tmp_path):
    (tmp_path / "a.sync").write_text(
        "=2L\t10\tA\t50:40:0:0:0:0\t48:44:0:0:0:0\t51:41:0:0:0:0\t52:39:0:0:0:0\n"
        "$X$\t7\tA\t70:20:0:0:0:0\t10:80:0:0:0:0\t72:21:0:0:0:0\t15:77:0:0:0:0\n"
    )
    line = "scan wright-fisher a.sync size=300 --times 0,20,0,20 --replicates a,a,b,b"
    code, _, err = run(f"{line} --output a.csv --plot a.svg")
    assert code == 0 and "all converged" in err
    first, second = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [first[a] for a in ("chromosome", "position", "allele")] == [
        "'=2L",
        "10",
        "T",
    ]
    rise = np.log(157 / 25) - np.log(41 / 142)
    assert float(second["s"]) == pytest.approx(rise / 20, rel=0.05)
    assert float(second["p_value"]) < 1e-8 and float(first["p_value"]) > 0.5
    assert "$X$" in (tmp_path / "a.svg").read_text()


def test_scan_estimates_the_size_and_streams_a_large_file(run, tmp_path, monkeypatch):
    _, _, reads, depths = loci.simulated(1500, size=120, pool=60, start=0.3)
    cells = np.char.mod("%d:", depths - reads) + np.char.mod("%d:0:0:0:0", reads)
    lines = [f"c{i // 500} {i} A {' '.join(a[0])}\n" for i, a in enumerate(cells)]
    (tmp_path / "a.sync").write_text("".join(lines))
    line = (
        "scan wright-fisher a.sync --times 0,10,20,30,40,50,60 --pool 60 --format csv"
    )
    code, whole, err = run(line)
    assert code == 0 and 110 < float(err.split("size = ")[1].split()[0]) < 130
    monkeypatch.setattr("jaxdme.io.sync._MOST_ROWS", 0)
    monkeypatch.setattr("jaxdme.fitting.scans.fit_each._ROWS_AT_ONCE", 5250)
    monkeypatch.setattr("jaxdme.cli.output._ROWS_AT_ONCE", 400)
    code, parts, _ = run(f"{line} --plot a.png")
    assert code == 0
    whole, parts = (list(csv.DictReader(a.splitlines())) for a in (whole, parts))
    assert [a["position"] for a in parts] == list(map(str, range(1500)))
    for name, atol in (("s", 1e-3), ("p_value", 0.03)):
        found, expected = ([float(a[name]) for a in b] for b in (parts, whole))
        assert np.quantile(np.abs(np.subtract(found, expected)), 0.99) < atol
    (tmp_path / "a.sync").write_text(lines[0])
    code, _, err = run(line)
    assert code == 2 and "Give size=VALUE" in err


def test_scan_and_fit_of_a_table_with_treatments(run, tmp_path):
    x = np.random.default_rng(0).normal([[0], [0], [2], [2]], 1, (4, 9))
    rows = [f"{'ab'[g // 2]},{g},{t},{x[g, t]}" for g, t in np.ndindex(x.shape)]
    (tmp_path / "a.csv").write_text("\n".join(["food,id,t,x", *rows]))
    means = x[:, 1:].reshape(2, -1).mean(axis=1)
    common = "ou a.csv beta=20 sigma=6 --free mu --time t --value x --format json"
    code, out, _ = run(f"fit {common} mu=ByGroup(0.5,by=food) --group id+food")
    assert code == 0
    assert json.loads(out)["estimates"]["mu[b]"] == pytest.approx(means[1], abs=1e-3)
    code, out, _ = run(f"scan {common} mu=0.5 --group food --replicates id")
    assert code == 0 and json.loads(out)["food"] == ["a", "b"]
    np.testing.assert_allclose(json.loads(out)["mu"], means, atol=0.01)
    code, _, err = run(f"fit {common} mu=ByGroup(0.5,by=food) --group id")
    assert code != 0 and "--group id+food" in err


def test_scan_reads_a_table_as_fit_does(run, tmp_path):
    rows = [f"{g},2020-01-0{t},{t % 3}" for g in "ab" for t in range(1, 6)]
    (tmp_path / "a.csv").write_text("\n".join(["id,day,x", *rows]))
    line = (
        "scan ou a.csv mu=0 beta=20 sigma=6 --free mu --time day --value x --group id"
    )
    code, _, err = run(line)
    assert code == 2 and "--time-unit days" in err
    code, out, _ = run(f"{line} --time-unit days --format json")
    assert code == 0 and json.loads(out)["mu"] == pytest.approx([1.25] * 2, abs=0.01)


@pytest.mark.filterwarnings("always:Some groups")
def test_scan_of_counts_with_an_option_forgotten(run, tmp_path):
    rows = [
        "pos,line,t,reads,depth",
        "7,A,0,9,40",
        "7,A,9,20,40",
        "7,B,0,8,40",
        "7,B,9,5,40",
    ]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    line = "scan wright-fisher a.csv size=100 --time t --value reads --group pos"
    code, _, err = run(f"{line} --replicates line")
    assert code == 2 and "give --trials" in err
    code, _, err = run(f"{line} --trials depth")
    assert code == 0 and "name that column with --replicates" in err
